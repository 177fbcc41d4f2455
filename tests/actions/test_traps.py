"""Inputs that invite a wrong number without a warning."""

import math

import numpy as np
import pytest
import torch
from scipy import fft, linalg, sparse, special
from scipy.sparse import linalg as sparse_linalg

from bench import elements, hard_actions, physics
from cases import action, vector_error
from phimat import phi_elementwise, phi_multiply


def lindblad(n):
    """As X + Xᴴ, which is right for Hermitian ρ alone; and the matrix that is meant."""
    a, one = np.diag(np.sqrt(np.arange(1.0, n)), 1), np.eye(n)
    G = -1j * (a.T @ a + 2 * (a + a.T)) - 0.25 * a.T @ a

    def function(v):
        X = G @ v.reshape(n, n) + 0.25 * a @ v.reshape(n, n) @ a.T
        return (X + X.conj().T).ravel()

    return function, np.kron(G, one) + np.kron(one, G.conj()) + 0.5 * np.kron(a, a)


@pytest.mark.parametrize("n", [4, 8, 14])
def test_a_function_that_is_linear_over_the_reals(n):
    (function, A), start = lindblad(n), np.eye(n * n, dtype=complex)
    assert vector_error(phi_multiply(function, start[0], 3.0), linalg.expm(3 * A)[:, 0]) < 1e-10
    for w, t in (start[1], 1.0), (start[0], 1j):  # a coherence, and a complex time
        with pytest.raises(ValueError, match="over the real numbers only"):
            phi_multiply(function, w, t)


L = physics.laplacian(40)
NOT_LINEAR = {
    "affine": (lambda v: L @ v + 1, r"A\(0\) is not 0"),
    "faintly affine": (lambda v: 1e9 * (L @ v) + 1e-9, r"A\(0\) is not 0"),
    "cubic": (lambda v: L @ v - v**3, "not linear"),
    "clipped below": (lambda v: L @ np.maximum(v.real, 0), "not linear"),
    "clipped above": (lambda v: L @ np.minimum(v.real, 1), "not linear"),
    "normalised": (lambda v: L @ v / np.linalg.norm(v), "not linear"),
    "odd on unit vectors": (
        lambda v: 1e9 * (L @ v) * (1 + (np.count_nonzero(v) == 1)),
        "not linear",
    ),
}


@pytest.mark.parametrize("name", NOT_LINEAR)
@pytest.mark.parametrize("dtype", [float, np.complex64])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_function_that_is_not_linear(name, dtype):
    function, message = NOT_LINEAR[name]
    with pytest.raises(ValueError, match=message):
        phi_multiply(function, np.linspace(1, 3, 40, dtype=dtype))


def test_a_function_that_is_nearly_linear(rng):
    w, y = rng.standard_normal((2, 40))

    def by_differences(v):
        h = 1e-7 / float(np.linalg.norm(v))
        return (np.sin(y + h * v) - np.sin(y)) / h

    assert vector_error(phi_multiply(by_differences, w, tol=1e-5), np.exp(np.cos(y)) * w) < 2e-5
    with pytest.warns(RuntimeWarning, match="only to a few digits"):
        phi_multiply(lambda v: L @ v + 1e-6 * v * v, w)


@pytest.mark.parametrize(("tol", "size"), [(1e-2, 1e-9), (1e-4, 1e-6)])
def test_small_modes_that_grow(rng, tol, size):
    """Spinodal decomposition, from a uniform state with a little noise."""
    m, t = 64, 0.045
    D = (physics.laplacian(m) + sparse.coo_array(([1.0, 1.0], ([0, m - 1], [0, m - 1])))) * m**2
    Delta, mu = sparse.kronsum(D, D), -4 * m**2 * np.sin(np.pi * np.arange(m) / (2 * m)) ** 2
    A, z = sparse.csr_array(-Delta - Delta @ Delta / 2048), np.add.outer(mu, mu)
    w = 1 + size * rng.standard_normal((m, m))
    exact = fft.idctn(np.exp(t * (-z - z * z / 2048)) * fft.dctn(w)).ravel()
    for operator in A, A.__matmul__:
        assert vector_error(phi_multiply(operator, w.ravel(), t, tol=tol), exact) < 2 * tol


@pytest.mark.parametrize("z", [20, 20 + 30j, 20 + 100j])
@pytest.mark.parametrize("norm", [1.0, 1e7])
def test_one_hidden_mode_that_grows(z, norm):
    mode = physics.rotations(np.array([z.imag]), 1e-7, -z.real)
    case = physics.heat((3100,), norm).beside(mode)
    for operator in [case.A, case.A.__matmul__][: 1 + (norm == 1)]:
        assert case.error(phi_multiply(operator, case.w, tol=1e-3)) < 2e-3


@pytest.mark.parametrize("frequency", [30.0, 100.0, pytest.param(1e3, marks=pytest.mark.slow)])
def test_a_small_wave_beside_stiff_modes_is_not_damped(frequency):
    case = physics.heat((3100,), 1e7).beside(physics.rotations(np.array([frequency]), 1e-4))
    assert case.error(phi_multiply(case.A, case.w, tol=1e-7)) < 2e-7


def positive_series(A, v, t, terms=900):
    shift, term = max(-A.diagonal().min(), 0), v.astype(np.longdouble)
    B, total = t * (A + shift * sparse.eye_array(len(v))).astype(np.longdouble), term
    for k in range(1, terms):
        total = total + (term := B @ term / k)
    return (total * np.exp(np.longdouble(-shift * t))).astype(float)


def graphs():
    lollipop = elements.band(350, 1, 0, 1).toarray()
    lollipop[:50, :50] = 1 - np.eye(50)
    yield sparse.csr_array(lollipop), np.ones(350), 1.0
    W = sparse.kronsum(*[elements.band(20, 1, 0, 1)] * 2)
    root = sparse.diags_array(W.sum(axis=0) ** -0.5)
    yield root @ W @ root - sparse.eye_array(400), np.eye(400)[0], 8.0
    yield W, np.eye(400)[0], 0.01
    # A hub, whose disc is far wider than the spectrum, with a tail
    links = sparse.coo_array(
        (np.ones(3200), (np.r_[[0] * 3100, 3100:3200], np.arange(1, 3201))), (3201,) * 2
    )
    yield links + links.T, np.ones(3201), 1.0
    yield 100 * physics.laplacian(3100) - sparse.eye_array(3100), np.eye(1, 3100)[0], 2.0


@pytest.mark.parametrize(("A", "v", "t"), list(graphs()))
def test_every_entry_for_a_graph(A, v, t):
    exact = positive_series(A, v, t)
    large = exact > 1e-100 * exact.max()
    for u in phi_multiply(A, v, t), phi_multiply(-A, v, -t):
        assert np.abs(u[large] / exact[large] - 1).max() < 1e-6
        assert u.min() >= 0


@pytest.mark.parametrize(("t", "tol"), [(1.0, 1e-6), (1e3, None), (1e6, 1e-4)])
def test_no_negative_entry_beyond_that(t, tol):
    assert phi_multiply(physics.laplacian(50_000), np.eye(1, 50_000)[0], t, tol=tol).min() >= 0


@pytest.mark.parametrize("n", range(8, 30))
@pytest.mark.parametrize("last", [0.3, 3.0, 70.0])
def test_entries_as_far_off_as_a_series_is_long(n, last):
    A, v, times = physics.laplacian(n), np.eye(n)[0], last * np.array([3e-5, 5e-4, 3e-3, 1])
    for t, u in zip(times, phi_multiply(A, v, times), strict=True):
        exact = positive_series(A, v, t)
        np.testing.assert_allclose(u, exact, rtol=1e-6, atol=1e-100)


@pytest.mark.parametrize(("n", "rate"), [(20, 2.0**15), (50, 2.0**11)])
@pytest.mark.parametrize("wave", [1, 2, 5])
def test_a_solution_that_is_only_the_rounding_of_w(impatient, n, rate, wave):
    ring = physics.laplacian(n) + sparse.diags_array(
        [1.0, 1.0], offsets=[1 - n, n - 1], shape=(n, n)
    )
    w = np.sin(2 * np.pi * wave * np.arange(n) / n)
    with pytest.warns(RuntimeWarning, match="above 2·tol"):
        u = phi_multiply(16 * rate * ring, w, tol=1e-5)
    assert np.abs(u).max() < 1e-14  # what is left is right beside w, if not beside itself


@pytest.mark.parametrize("n", [1, 200, 3100])
@pytest.mark.parametrize("form", ["sparse", "function"])
def test_a_decay_that_alone_spans_the_range(rng, n, form):
    """e⁻¹²⁰⁰ underflows, and e⁻¹²⁰⁰·10³⁰⁰ does not."""
    A, t = physics.laplacian(n) - 1200 * sparse.eye_array(n), np.array([1.1, 0.1, 1.0, 3.0])
    A, w = A if form == "sparse" else A.__matmul__, rng.standard_normal(n)
    modes = np.exp(t[:, None] * physics.eigenvalues(n)) * physics.sines(w)
    exact = fft.dst(modes.astype(float), 1, norm="ortho")
    u = phi_multiply(A, 1e300 * w, t)
    sizes = np.exp(math.log(1e300) - 1200 * t[:3, None])
    assert vector_error(u[:3] / sizes, exact[:3]).max() < 1e-11
    assert not u[3].any()
    forced = phi_multiply(A, [1e300 * w, 1e-218 * w]) - phi_multiply(A, [None, 1e-218 * w])
    assert vector_error(forced / sizes[2], exact[2]) < 1e-10


def test_the_tails_of_a_drift_with_detailed_balance():
    A, v, t, tol = hard_actions.fokker_planck(m=16)
    exact = positive_series(A, v, t / 4000)
    u = phi_multiply(A, v, [t / 4000, t], tol=tol)
    assert np.abs(u[0] / exact - 1).max() < 1e-6
    assert math.fsum(u[1]) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("n", [2, 3100])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_slope_in_time_once_settled(n, dtype):
    A = sparse.kron(sparse.eye_array(n // 2), [[-50.0, 1], [0, -60]]).tocoo()
    places = torch.tensor(np.stack(A.coords), dtype=torch.int64)
    M = torch.sparse_coo_tensor(places, torch.tensor(A.data, dtype=dtype), check_invariants=True)
    t, ones = torch.tensor([1.0, 0.01], dtype=dtype, requires_grad=True), np.ones(n)
    phi_multiply(M, [ones, ones], t).sum().backward()
    block = A.tocsr()[:2, :2].toarray()
    exact = [n / 2 * action(block, [block.sum(axis=1) + 1], s).sum() for s in t.tolist()]
    np.testing.assert_allclose(t.grad, exact, rtol=1e-6 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
def test_lu_without_memory(monkeypatch, impatient, error):
    def splu(*args, **options):
        raise error

    monkeypatch.setattr(sparse_linalg, "splu", splu)
    case = physics.heat((3100,), 1e5)
    assert case.error(phi_multiply(case.A, case.w)) < 1e-10
    with pytest.raises(RuntimeError, match="out of memory") as said:
        phi_multiply(case.A, case.w, 1e9)
    assert "singular" not in str(said.value)
    assert "double precision" not in str(said.value)


def test_products_without_scipys_private_loops(monkeypatch):
    monkeypatch.setattr("phimat_backends._scipy._LOOPS", ("gone",))
    case = physics.heat((40, 40), 100.0, 2)
    assert case.error(phi_multiply(case.A, case.w)) < 1e-14


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="long double is double here")
def test_the_echo_on_a_matched_line():
    """It is 1e-7 of the pulse, and double precision leaves too little of it."""
    A, v, t, _ = hard_actions.transmission_line(200, 8e-8)
    exact, B = v.astype(np.longdouble), A.astype(np.longdouble) * (np.longdouble(t) / 2000)
    for _ in range(2000):
        term = exact
        for k in range(1, 26):
            exact = exact + (term := B @ term / k)
    assert vector_error(phi_multiply(A, v, t, tol=1e-10), exact.astype(float)) < 2e-10


@pytest.mark.parametrize(
    ("drive", "method"), [(0.2, "window"), (1.2, "window"), (12.0, "chebyshev")]
)
def test_a_state_that_climbs_a_tall_ladder(methods, drive, method):
    """A driven oscillator stays coherent, and swings up to the level 4·drive² and back."""
    a, t = hard_actions.lowering(3100), 6.0 if drive < 10 else 3.0
    H = a.T @ a + drive * (a + a.T)
    u = phi_multiply(-1j * H, np.eye(1, 3100)[0], t, tol=1e-8)
    alpha, k = drive * (np.exp(-1j * t) - 1), np.arange(3100)
    logs = k * np.log(alpha) - special.gammaln(k + 1) / 2 - abs(alpha) ** 2 / 2
    assert vector_error(u, np.exp(logs + 1j * drive**2 * (t - np.sin(t)))) < 2e-8
    assert methods()[-1] == method


@pytest.mark.parametrize("norm", [1e6, 1e9])
@pytest.mark.parametrize("p", [4, 8, 16, 30])
def test_a_high_power_of_time_as_the_only_source(norm, p):
    case = physics.heat((3100,), norm)
    F = phi_elementwise(case.A[0, 1] * physics.eigenvalues(3100), p)
    exact = physics.sines(F * physics.sines(case.w[0])).astype(float)
    assert vector_error(phi_multiply(case.A, [*[None] * p, *case.w]), exact) < 1e-13 * 1.25**p


def exchange(rate):
    """Two states that share their content equally after a time of 1/rate."""
    return rate * np.array([[-1.0, 1], [1, -1]])


@pytest.mark.parametrize("form", [sparse.csr_array, sparse_linalg.aslinearoperator])
def test_a_fast_exchange_over_a_long_time(form):
    u = phi_multiply(form(exchange(1e3)), [1.0, 0], 1e4, tol=1e-8)
    assert vector_error(u, np.array([0.5, 0.5])) < 2e-8


@pytest.mark.parametrize("form", [sparse.csr_array, sparse_linalg.aslinearoperator])
@pytest.mark.parametrize(("rate", "t"), [(1e3, 1e16), (4e3, 2e16), (1e3, 2e16), (1e6, 1e16)])
@pytest.mark.filterwarnings("error")
def test_an_exchange_that_rounding_spoils_is_reported(form, rate, t):
    """One ulp in a rate changes this result by a factor of e¹⁰⁰⁰."""
    with pytest.raises((RuntimeWarning, RuntimeError), match=r"estimated relative error|no way"):
        phi_multiply(form(exchange(rate)), [1.0, 0], t, tol=1e-8)


@pytest.mark.parametrize("t", [3e8, 1e10, 1e11])
def test_a_function_does_not_repeat_its_rounding_errors_from_a_unit_vector(t):
    """The two runs that estimate the error begin with the same basis."""
    A = np.array([[-170.0, 3], [170, -3]])
    u = phi_multiply(lambda v: A @ v, [1.0, 0], t, tol=1e-8)
    assert vector_error(u, np.array([3, 170]) / 173) < 2e-8
