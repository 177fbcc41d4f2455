"""The promise of docs/actions.md, on problems from physics with answers in closed form."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import fft, sparse, special

from bench import physics
from bench.physics import KINDS, YEAR
from cases import vector_error
from phimat import phi_multiply

N = 3200  # too large ever to be made dense
RATES = ["outflow", "master equation", "young master equation", "decay chain", "fed decay chain"]


@cache
def make(kind, n=N):
    return KINDS[kind](n)


def solve(case, tol=None):
    return phi_multiply(case.A, case.w, case.t, tol=tol)


def entrywise_error(case, u, floor=1e-90):
    large = np.abs(case.exact) > floor
    assert (u >= 0).all()
    return np.abs(u[large] / case.exact[large] - 1).max()


@pytest.mark.parametrize("n", [160, N])
@pytest.mark.parametrize("kind", KINDS)
def test_default_accuracy(kind, n):
    case = make(kind, n)
    assert case.error(u := solve(case)) < 1e-9
    assert kind not in RATES or entrywise_error(case, u) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_shuffled_in_other_units_to_a_tolerance(rng, kind):
    case = make(kind).in_units(2.0 ** rng.integers(-20, 20, N)).shuffled(rng)
    assert case.error(u := solve(case, 1e-6)) < 2e-6
    assert kind not in RATES or entrywise_error(case, u) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_single_precision(kind):
    case = make(kind).single()
    assert (u := solve(case)).dtype == np.float32
    assert case.error(u) < 2e-7
    assert kind not in RATES or entrywise_error(case, u, 1e-35) < 1e-6


@pytest.mark.parametrize(
    "kind", ["sound wave", "forced penalty rows", "forced heat", "outflow", "decay chain"]
)
def test_a_hundred_thousand_unknowns(kind):
    case = KINDS[kind](100_000)
    assert case.error(u := solve(case)) < 1e-11
    assert kind not in RATES or entrywise_error(case, u) < 1e-10


@pytest.mark.parametrize("n", [15, 128, 129, N])
@pytest.mark.parametrize("t", [1e-3, 1e3, 5 * YEAR, 1e9 * YEAR])
def test_every_nuclide_at_every_size(rng, n, t):
    case = physics.uranium(n, t).shuffled(rng)
    assert entrywise_error(case, solve(case), 1e-250) < 1e-9


def test_every_nuclide_at_many_times():
    case, t = physics.uranium(15), np.geomspace(1e-6, 1e18, 25)
    exact = np.array([physics.bateman(-case.A.diagonal(), time) for time in t])
    np.testing.assert_allclose(phi_multiply(case.A, case.w, t), exact, rtol=1e-9)


def test_the_tails_of_a_symmetric_walk():
    A = physics.laplacian(N) + sparse.coo_array(([1.0, 1.0], ([0, N - 1], [0, N - 1])))
    u = phi_multiply(A, np.eye(1, N, N // 2)[0], 5.0)
    np.testing.assert_allclose(u[N // 2 :][:150], special.ive(np.arange(150), 10.0), rtol=1e-11)


@pytest.mark.parametrize("shape", [(3600,), (60, 60), (15, 15, 15)])
@pytest.mark.parametrize("norm", [1e4, 1e8, 1e12])
def test_stiff_diffusion_at_many_times(shape, norm):
    case = physics.heat(shape, norm, p=1)
    u = phi_multiply(case.A, case.w, [2.0**-10, 1.0, 0.5])
    assert case.error(u[1]) < 1e-11
    early = physics.heat(shape, norm * 2.0**-10, p=1)
    scaled = phi_multiply(case.A, [case.w[0], 2.0**10 * case.w[1]], [2.0**-10, 1.0])
    assert early.error(scaled[0]) < 1e-11


def test_a_plate_whose_discs_are_far_out():
    n, rate = N, 2.0**36
    w = physics.short(np.random.default_rng(0).standard_normal(n))
    exact = physics.sines(np.exp(-rate * physics.eigenvalues(n) ** 2) * physics.sines(w))
    case = physics.Case(
        -rate * physics.laplacian(n) @ physics.laplacian(n), [w], 1.0, exact.astype(float)
    )
    assert case.error(solve(case)) < 1e-11


@pytest.mark.parametrize("size", [1.0, 1e-5])
def test_fast_oscillators_survive_beside_stiff_modes(rng, size):
    fast = physics.rotations(np.array([1e7, 3e7]), size)
    case = physics.heat((N,), 1e7).beside(fast).shuffled(rng)
    assert case.error(solve(case)) < 1e-8


def linked(case):
    """With a link from the first state to the last, too weak to matter."""
    n = len(case.exact)
    return case._replace(A=case.A + sparse.coo_array(([1e-30], ([n - 1], [0])), (n, n)))


@pytest.mark.parametrize("size", [1.0, 1e-5])
def test_fast_oscillators_that_are_lost_are_warned_of(impatient, size):
    case = linked(physics.heat((N,), 1e7).beside(physics.rotations(np.array([1e7]), size)))
    with pytest.warns(RuntimeWarning, match="estimated relative error") as said:
        error = case.error(solve(case))
    assert float(str(said[0].message).split(" is ")[1].split(",")[0]) > error / 10
    assert said[0].filename == __file__


def test_fast_oscillators_that_have_died_are_no_alarm():
    fast = physics.rotations(np.array([1e7]), decay=1e6)
    case = linked(physics.heat((N,), 1e7).beside(fast))
    assert case.error(solve(case)) < 1e-11


def test_a_ripple_on_a_ring_survives():
    # Every disc lies in the left half-plane, and coarse rational steps agree on a flat ring.
    case = physics.ring(N, 2.0**15, 8)
    assert case.error(solve(case, 1e-3)) < 2e-3


DOUBLE, SINGLE = (1e-6, False), (None, True)  # tol, and whether in single precision
HARD = ["damped rod", "penalty rows", "outflow", "master equation", "decay chain"]
LARGE = [(kind, N, *precision) for kind in HARD for precision in (DOUBLE, SINGLE)]
WITHIN_REACH = [("decay chain", N, *DOUBLE)]


def as_function(kind, n, single):
    case = make(kind, n).single() if single else make(kind, n)
    return case._replace(A=case.A.tocsr().__matmul__)


@pytest.mark.parametrize(
    ("kind", "n", "tol", "single"),
    [(kind, 160, tol, single) for kind, _, tol, single in LARGE] + WITHIN_REACH,
)
def test_a_hard_function_is_right_if_it_is_small(impatient, kind, n, tol, single):
    case = as_function(kind, n, single)
    assert case.error(solve(case, tol)) < 2 * (tol or 2.0**-12)


@pytest.mark.parametrize(
    ("kind", "n", "tol", "single"), [x for x in LARGE if x not in WITHIN_REACH]
)
def test_a_large_one_is_refused_or_warned_of(impatient, kind, n, tol, single):
    with pytest.raises((RuntimeError, RuntimeWarning), match="pass A as a sparse matrix"):
        solve(as_function(kind, n, single), tol)


def test_a_mode_that_is_not_reached_cannot_overflow():
    A = np.array([[-1.0, 5.0], [0.0, 800.0]])
    for form in sparse.csr_array, np.asarray, lambda A: A.__matmul__:
        np.testing.assert_allclose(phi_multiply(form(A), [1.0, 0.0]), [np.exp(-1), 0], rtol=1e-14)


def test_what_cannot_be_had_is_said(impatient):
    case = make("forced heat")
    with pytest.warns(RuntimeWarning, match="above 2·tol"):
        solve(case.single(), tol=1e-12)
    waves = sparse.diags_array([1.0, -1.0], offsets=[-1, 1], shape=(N, N))
    with pytest.raises(RuntimeError, match=r"take too long.*use a shorter t"):
        phi_multiply(waves, case.w[0], 1e9)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("sound wave", "chebyshev"),
        ("forced heat", "shift-invert"),
        ("outflow", "taylor"),
        ("decay chain", "pade"),
    ],
)
def test_the_log_names_the_method(caplog, methods, kind, method):
    solve(make(kind))
    assert "estimated costs" in caplog.text
    assert methods()[-1] == method


def test_reference_cases():
    folder = Path(__file__).parents[3] / "shared" / "reference"
    if not (folder / "burnup.npz").exists():
        pytest.skip("other people's data, which is not in the repository")
    A, data = sparse.load_npz(folder / "burnup.npz"), np.load(folder / "burnup.npz")
    assert (
        vector_error(phi_multiply(A, data["start"], data["times"]), data["answers"]).max() < 1e-11
    )
    answers = np.load(folder / "action_answers.npz")
    for make_case in runpy.run_path(folder / "action_cases.py")["CASES"]:
        A, w, t, tol = make_case()
        error = vector_error(phi_multiply(A, w, t, tol=tol), answers[make_case.__name__])
        assert error < (2 * tol if tol else 1e-8), make_case.__name__


@pytest.mark.parametrize("turn", [1, 1j])
def test_early_times_keep_their_digits_beside_late_ones(rng, turn):
    n, times = 4000, np.geomspace(1e-3, 300, 25)
    w = rng.standard_normal(n)
    modes = np.exp(turn * times[:, None] * physics.eigenvalues(n)) * physics.sines(w)
    exact = fft.dst(modes, 1, norm="ortho")
    u = phi_multiply(turn * physics.laplacian(n), w, times)
    errors = np.linalg.norm(u - exact, axis=1) / np.linalg.norm(u, axis=1)
    assert (errors < 2e-15 * (2 + times)).all()
