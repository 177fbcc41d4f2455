"""Prepared operators and mass matrices."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
import torch
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from bench import elements, physics
from cases import action, vector_error
from phimat import Prepared, expm_multiply, phi_elementwise, phi_multiply, prepare
from phimat_backends import NUMPY

SMALL = np.array([[-3.0, 1, 0], [2, -4, 1], [0, 0.5, -1]])
MASS = np.array([[4.0, 1, 0], [1, 4, 1], [0, 1, 4]]) / 4
FORMS = {
    "dense": np.array,
    "list": np.ndarray.tolist,
    "csr": sparse.csr_array,
    "coo": sparse.coo_matrix,
    "LinearOperator": aslinearoperator,
    "function": lambda A: A.copy().__matmul__,
    "tensor": torch.tensor,
    "sparse tensor": lambda A: torch.tensor(A).to_sparse(),
    "bcoo": BCOO.fromdense,
}


def with_mass(A, M, w, t):
    """In ball arithmetic, but for the solves with M."""
    A, M = (X.toarray() if sparse.issparse(X) else X for X in (A, M))
    w = [v if not j or v is None else linalg.solve(M, v) for j, v in enumerate(w)]
    return action(linalg.solve(M, A), w, t)


def by_modes(A, M, w, t):
    z, V = linalg.eigh(A.toarray(), M.toarray())
    F, w = phi_elementwise(t * z, range(len(w))), [M @ w[0], *w[1:]]
    return V @ sum(t**j * F[j] * (v @ V) for j, v in enumerate(w))


@pytest.fixture
def factorised(monkeypatch):
    made, factorize = [], type(NUMPY).factorize
    monkeypatch.setattr(type(NUMPY), "factorize", lambda *args: made.append(1) or factorize(*args))
    return made


@pytest.mark.parametrize("mass", [None, MASS, sparse.csc_array(MASS)], ids=["none", "dense", "csc"])
@pytest.mark.parametrize("form", FORMS)
def test_any_single_matrix(rng, form, mass):
    A, w = FORMS[form](SMALL), rng.standard_normal((3, 3))
    ready, M = prepare(A, mass=mass), np.eye(3) if mass is None else MASS
    assert type(ready) is Prepared
    for copy in ready, pickle.loads(pickle.dumps(ready)):
        u = phi_multiply(copy, w, 0.7)
        assert type(u) is type(phi_multiply(A, w))
        assert vector_error(np.asarray(u), with_mass(SMALL, M, w, 0.7)) < 1e-14
    X = np.asarray(expm_multiply(ready, w.T, 0, 2, 3))
    assert vector_error(X[2].T, with_mass(SMALL, M, [w], 2.0)).max() < 1e-14


@pytest.mark.parametrize("form", ["dense", "csr", "coo", "LinearOperator", "tensor"])
@pytest.mark.parametrize("has_mass", [False, True])
def test_later_changes_do_not_reach_it(form, has_mass):
    A, M = FORMS[form](SMALL.copy()), sparse.csr_array(MASS)
    ready = prepare(A, mass=M if has_mass else None)
    (A.data if form in ("csr", "coo") else A.A if form == "LinearOperator" else A)[...] = 0
    M.data[...] = 1
    exact = with_mass(SMALL, MASS if has_mass else np.eye(3), [np.ones(3)], 1.0)
    assert vector_error(np.asarray(phi_multiply(ready, np.ones(3))), exact) < 1e-14


def test_precision_is_that_of_the_plain_call():
    w = np.ones(3, np.float32)
    for A in sparse.csr_array(SMALL, dtype="f"), sparse.eye_array(3, dtype=int), SMALL.tolist():
        assert phi_multiply(prepare(A), w).dtype == phi_multiply(A, w).dtype == np.float32
    assert phi_multiply(prepare(SMALL.astype("f"), mass=MASS), w).dtype == float
    assert phi_multiply(prepare(SMALL, mass=MASS + 1j * np.eye(3)), w).dtype == complex


def test_steps_share_factors_and_bits_do_not_depend_on_them(rng, factorised):
    A, w = elements.convection_diffusion(60, 5.0), rng.standard_normal((4, 3600))
    times, ready = 0.3 * (1 + 0.3 * np.cos(np.arange(8))), prepare(A)
    step = lambda A, t: phi_multiply(A, w, t, tol=1e-8)  # noqa: E731
    results = [step(ready, t) for t in times]
    assert 0 < len(factorised) <= 4
    assert vector_error(results[3], phi_multiply(A, w, times[3])) < 2e-8
    step(ready, 0.01)
    with ThreadPoolExecutor(4) as pool:
        again = list(pool.map(step, [ready] * 4 + [prepare(A)] * 4, times))
    np.testing.assert_array_equal(again, results)
    assert len(pickle.dumps(ready)) == len(pickle.dumps(prepare(A)))


def test_the_four_latest_factors_are_cached(factorised):
    ready, times = prepare(physics.laplacian(4000)), 1e5 * 8.0 ** np.arange(7)

    def new_factors(t):
        before = len(factorised)
        phi_multiply(ready, [None, np.ones(4000)], t, tol=1e-3)
        return len(factorised) - before

    assert [new_factors(t) for t in times] == [1] * 7
    assert [new_factors(t) for t in times[:1:-1]] == [0, 0, 0, 0, 1]


@pytest.mark.parametrize("kind", ["forced rod", "forced penalty rows", "outflow", "decay chain"])
def test_the_promise_holds_after_other_calls(rng, kind):
    case = physics.KINDS[kind](400)
    ready = prepare(case.A)
    for share, tol in (1e-3, 1e-3), (0.3, None):
        phi_multiply(ready, rng.standard_normal(400), share * case.t, tol=tol)
    assert case.error(phi_multiply(ready, case.w, case.t)) < 1e-10


@pytest.mark.parametrize("grading", [1, 3])
@pytest.mark.parametrize("t", [1e-9, 1e-5, 0.1, 10.0])
@pytest.mark.parametrize("p", [0, 3])
def test_heat_by_linear_elements(rng, grading, t, p):
    A, M = elements.line(np.linspace(0.1, 1.1, 302) ** grading)
    w = rng.standard_normal((p + 1, 300))
    exact, ready = by_modes(A, M, w, t), prepare(A, mass=M)
    assert vector_error(phi_multiply(ready, w, t), exact) < 1e-9 * max(t, 1)  # that of `eigh`
    assert vector_error(phi_multiply(ready, w, t, tol=1e-5), exact) < 2e-5


def test_a_large_rod_keeps_its_slow_modes(methods, rng):
    n, h = 2**14 - 1, 2.0**-14
    A, M = physics.laplacian(n) / h, h * elements.band(n, 1, 4, 1)
    z, w = physics.eigenvalues(n), rng.standard_normal(n)
    exact = physics.sines(np.exp(z / h**2 / (6 + z)) * physics.sines(w)).astype(float)
    assert vector_error(phi_multiply(prepare(A, mass=M), w), exact) < 1e-13
    assert methods() == ["shift-invert"]


def structure(n, damping):
    """A steel rod in SI units, as M·x″ = Kx + damping·Kx′ in first-order form."""
    K, M = elements.line(np.linspace(0, 1, n + 2))
    one, K = sparse.eye_array(n), 2e7 * K
    return sparse.block_array([[None, one], [K, damping * K]]), sparse.block_diag([one, 0.8 * M])


LINE = np.linspace(0, 1, 26)
PENCILS = {
    "convection": (*elements.line(LINE, 30.0), 0.05),
    "streamline weights": (elements.line(LINE, 30.0)[0], elements.band(24, 2, 6, 1) / 200, 0.05),
    "Schrödinger": (1j * elements.line(LINE)[0], elements.line(LINE)[1], 0.05),
    "imaginary time": (*elements.line(LINE), 0.05j),
    "backward": (-elements.line(LINE)[0], elements.line(LINE)[1], -2.0),
    "negative mass": (-elements.line(LINE)[0], -elements.line(LINE)[1], 0.3),
    "lumped": (elements.line(LINE)[0], sparse.diags_array(np.geomspace(1e-6, 1, 24)), 0.3),
    "no diagonal": (-sparse.eye_array(24).tocsr()[::-1], sparse.eye_array(24).tocsr()[::-1], 3.0),
    "growth": (elements.line(LINE)[0] + 60 * elements.line(LINE)[1], elements.line(LINE)[1], 0.5),
    "waves": (*structure(12, 0.0), 1e-3),
    "damped waves": (*structure(12, 1e-5), 1e-2),
}


@pytest.mark.parametrize("name", PENCILS)
def test_other_mass_matrices(rng, name):
    (A, M, t), w = PENCILS[name], rng.standard_normal((3, 24))
    u = phi_multiply(prepare(A, mass=M), w, [t, t / 40])
    assert vector_error(u, np.array([with_mass(A, M, w, s) for s in (t, t / 40)])).max() < 1e-10


@pytest.mark.parametrize(
    ("mass", "kind", "message"),
    [
        (np.diag([1.0, 0, 1]), ValueError, "singular"),
        (sparse.csr_array(np.ones((3, 3))), ValueError, "singular"),
        (0.1 * np.arange(9.0).reshape(3, 3), ValueError, "singular"),
        (np.diag([1.0, np.nan, 1]), ValueError, "NaN"),
        (np.eye(4), ValueError, "order 4"),
        (np.ones((2, 3, 3)), ValueError, "one matrix"),
        (lambda v: v, TypeError, "function"),
        (torch.eye(3, requires_grad=True), TypeError, "gradient"),
    ],
)
def test_bad_mass_matrices(mass, kind, message):
    with pytest.raises(kind, match=message):
        prepare(SMALL, mass=mass)


@pytest.mark.parametrize("mass", [None, MASS + np.eye(3, k=1)], ids=["none", "skewed"])
def test_gradients_in_w_and_t(rng, mass):
    ready = prepare(sparse.csr_array(SMALL), mass=mass)
    w, t, M = (
        rng.standard_normal((3, 3)),
        np.array([0.3, 0.0, 2.0]),
        np.eye(3) if mass is None else mass,
    )
    leaves = [torch.tensor(x, requires_grad=True) for x in (w, t)]
    assert torch.autograd.gradcheck(lambda w, t: phi_multiply(ready, w, t), leaves, fast_mode=True)
    slope = jax.jit(jax.grad(lambda t: phi_multiply(ready, w[0], t).sum()))(2.0)
    assert slope == pytest.approx(
        linalg.solve(M, SMALL @ with_mass(SMALL, M, w[:1], 2.0)).sum(), 1e-12
    )


@pytest.mark.parametrize("layout", [lambda A: A, torch.Tensor.to_sparse])
def test_gradients_in_the_matrix(layout):
    A = torch.tensor(SMALL, requires_grad=True)
    (found,) = torch.autograd.grad(phi_multiply(prepare(layout(A)), np.ones(3)).sum(), A)
    (exact,) = torch.autograd.grad(torch.linalg.matrix_exp(A).sum(), A)
    assert torch.allclose(found[A != 0], exact[A != 0], rtol=1e-12)
    with pytest.raises(TypeError, match="gradient"):
        prepare(layout(A), mass=MASS)


def test_the_stored_format():
    """The file holds version 1, and is never written again."""
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "prepared_1.pickle").read_bytes())
    w = np.arange(6.0).reshape(2, 3)
    assert len(stored) == 5
    for name, ready in stored.items():
        u, M = phi_multiply(ready, w.astype("f")), MASS if "mass" in name else np.eye(3)
        assert (u.dtype == np.float32) == ("single" in name)
        assert torch.is_tensor(u) == ("torch" in name)
        assert vector_error(np.asarray(u), with_mass(SMALL, M, w, 1.0)) < 2e-7


def test_a_mass_matrix_with_numpy_alone():
    script = """
import sys
sys.modules["scipy"] = None
import numpy as np
from phimat import phi_multiply, prepare
L, x = np.eye(99, k=1) + np.eye(99, k=-1) - 2 * np.eye(99), np.sin(np.arange(1, 100) * np.pi / 100)
z = -4 * np.sin(np.pi / 200) ** 2
for t in 1.0, 1e4:
    u = phi_multiply(prepare(L, mass=L + 6 * np.eye(99)), x + 1e-20, t)
    assert np.abs(u / np.exp(t * z / (6 + z)) - x).max() < 1e-12
"""
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("dtype", ["f", "d", "D"])
@pytest.mark.parametrize("t", [0.0, 0.3, -0.3, 40])
def test_a_number_and_a_list_of_one_time_give_the_same_bits(rng, dtype, t):
    w = [rng.standard_normal(3).astype(dtype), None, np.ones(3, dtype)]
    A = sparse.csr_array(SMALL, dtype="f")
    for operator in A, A.tolil(), prepare(A), prepare(A, mass=MASS):
        u = phi_multiply(operator, w, t)
        np.testing.assert_array_equal(u, phi_multiply(operator, w, [t])[0], strict=True)
        assert not np.shares_memory(u, w[0])
