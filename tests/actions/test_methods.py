"""What the methods save, and that each library and a missing SciPy get the same answers."""

import subprocess
import sys
import tracemalloc

import cupy
import cupyx.scipy.sparse
import jax
import numpy as np
import pytest
import torch
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse

from bench import physics
from cases import action, vector_error
from phimat import phi_elementwise, phi_multiply
from phimat._actions import selection
from phimat._actions.methods import ActionMethod, Goal, LinearODE
from phimat._operators.costs import MethodFailed
from phimat_backends import NUMPY, find, host_sparse


def as_a_device(monkeypatch, x):
    """The CPU stands in for a device: the library's own products and factors do the work."""
    can = find(x).capabilities(x)._replace(on_cpu=False, prefers_host=False)
    monkeypatch.setattr(type(find(x)), "capabilities", lambda *_: can)


def symmetric(rng, eigenvalues):
    """The matrix, and its action in closed form."""
    Q = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))[0]

    def exact(w, t):
        F = phi_elementwise(np.multiply.outer(t, eigenvalues), range(len(w)))
        return sum(t[:, None] ** j * F[j] * (v @ Q) for j, v in enumerate(w)) @ Q.T

    return Q * eigenvalues @ Q.T, exact


@pytest.mark.parametrize("p", [0, 2])
@pytest.mark.parametrize(("norm", "method"), [(3.0, "chebyshev"), (1e6, "digits")])
def test_a_dense_matrix_at_many_times(methods, rng, norm, method, p):
    A, exact = symmetric(rng, -norm * np.linspace(0, 1, 200) ** 4)
    w, t = rng.standard_normal((p + 1, 200)), np.r_[0, rng.random(999)]
    tracemalloc.start()
    u = phi_multiply(A, w, t)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6
    assert methods() == [method]
    assert vector_error(u, exact(w, t)).max() < 1e-14 + 4e-16 * norm
    np.testing.assert_array_equal(u[0], w[0])


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 2e-14), (np.complex64, 1e-5)])
@pytest.mark.parametrize("norm", [2.0, 3e3])
def test_dense_methods_in_every_library(lib, methods, rng, dtype, tolerance, norm):
    A, exact = symmetric(rng, -norm * np.linspace(0, 1, 60) ** 4)
    w, t = rng.standard_normal((2, 60)), np.linspace(0, 1, 129)[::-1]
    u = lib.call(phi_multiply, A.astype(dtype), np.stack([w, 2 * w], 1).astype(dtype), t)
    assert u.dtype == dtype
    assert methods() in (["chebyshev"], ["digits"])
    assert vector_error(u[:, 1], 2 * exact(w, t)).max() < tolerance * max(1, norm / 30)


@pytest.mark.parametrize("kind", ["general", "waves", "rates", "nilpotent", "zero"])
def test_a_large_dense_matrix_takes_products_only(methods, rng, kind):
    n = 300
    G, v = rng.standard_normal((n, n)) / n**0.5, rng.random(n)
    A = {
        "general": 3 * G,
        "waves": 20 * (G - G.T),
        "rates": np.abs(G) - np.diag(np.abs(G).sum(axis=0)),
        "nilpotent": 5 * np.triu(G, 1),
        "zero": 0 * G,
    }[kind]
    u = phi_multiply(A, v, [1.0, -0.125])
    assert set(methods()) <= {"chebyshev", "taylor"}
    assert len(methods()) == 2
    assert vector_error(u, np.stack([linalg.expm(t * A) @ v for t in (1, -0.125)])).max() < 5e-14


def test_a_dense_matrix_keeps_its_contract_at_many_times(rng):
    A, v, t = rng.standard_normal((60, 60)), rng.standard_normal(60), np.linspace(0.1, 1, 100)
    assert not np.isfinite(phi_multiply(A + 1e4 * np.eye(60), v, t)).any()
    A[3, 4] = np.nan
    assert np.isnan(phi_multiply(A, v, t)).all()


def test_a_block_of_vectors_of_any_sizes(rng):
    case, sizes = physics.heat((40, 40), 8.0, p=1), np.r_[0, 10.0 ** rng.uniform(-250, 250, 99)]
    u = phi_multiply(case.A, [np.outer(sizes, v) for v in case.w])
    assert not u[0].any()
    assert vector_error(u[1:], np.outer(sizes[1:], case.exact)).max() < 1e-14


def lanczos_products(A, v, exact, tol):
    """How many plain Lanczos needs, if it is told when to stop."""
    V = [v / np.linalg.norm(v)]
    while True:
        Q = np.array(V)
        if vector_error(np.linalg.norm(v) * linalg.expm(Q @ A @ Q.T)[0] @ Q, exact) < tol:
            return len(V)
        z = A @ V[-1]
        for _ in range(2):
            z -= Q @ z @ Q
        V.append(z / np.linalg.norm(z))


@pytest.mark.parametrize("n", [100, 128, 400])
@pytest.mark.parametrize(("norm", "tol"), [(1, 1e-8), (10, None), (100, 1e-6), (100, None)])
def test_a_costly_function_takes_few_products(rng, n, norm, tol):
    (A, exact), v, calls = symmetric(rng, -norm * np.linspace(0, 1, n)), rng.standard_normal(n), []
    u, exact = (
        phi_multiply(lambda x: calls.append(1) or A @ x, v, tol=tol),
        exact([v], np.ones(1))[0],
    )
    assert vector_error(u, exact) < (tol or 1e-13)
    assert len(calls) <= 2 * lanczos_products(A, v, exact, tol or 1e-13)


def test_a_function_runs_under_the_users_settings(rng):
    A, seen = physics.laplacian(200), set()

    def function(v):
        seen.add(np.geterr()["over"])
        return torch.from_numpy(A @ v.numpy()) if torch.is_tensor(v) else A @ v

    w = rng.standard_normal(200)
    with np.errstate(all="raise"):
        assert np.allclose(phi_multiply(function, w), phi_multiply(function, torch.tensor(w)))
        assert np.geterr()["over"] == "raise"
    assert seen == {"raise"}


def test_a_function_with_its_own_noise_is_not_trusted():
    z = (1e7 * physics.eigenvalues(100)).astype(np.float32)
    transform = lambda v: physics.fft.dst(v, 1, norm="ortho")  # noqa: E731
    with pytest.warns(RuntimeWarning, match="estimated relative error"):
        phi_multiply(lambda v: transform(z * transform(v)), np.ones(100, np.float32), 1e-3)


def on_the_standin(case):
    with cupy.cuda.Device(1):
        return cupyx.scipy.sparse.csr_matrix(case.A.tocsr()), [cupy.asarray(v) for v in case.w]


DEVICES = {
    "standin": (on_the_standin, cupy.asnumpy),
    "torch": (
        lambda case: (torch.tensor(case.A.toarray()).to_sparse(), list(map(torch.tensor, case.w))),
        np.asarray,
    ),
    "jax": (
        lambda case: (BCOO.from_scipy_sparse(case.A), list(map(jax.numpy.array, case.w))),
        np.asarray,
    ),
}
ON_DEVICE = [
    *((library, "sound wave") for library in DEVICES),
    *((library, "outflow") for library in ("standin", "torch")),
    *(("standin", kind) for kind in ("forced heat", "master equation", "decay chain")),
    ("torch", "forced heat"),
]


@pytest.mark.parametrize(("library", "kind"), ON_DEVICE)
def test_the_path_for_a_device(monkeypatch, caplog, methods, library, kind):
    case, (there, back) = physics.KINDS[kind](300), DEVICES[library]
    A, w = there(case)
    as_a_device(monkeypatch, w[0])
    monkeypatch.setattr("phimat._actions.methods.exponentials.LARGEST", 0)
    u = phi_multiply(A, w, case.t)
    assert type(u) is type(w[0])
    assert case.error(back(u)) < 1e-11
    assert methods()
    assert "fell short" not in caplog.text


def test_a_jax_function_on_a_device(monkeypatch):
    case = physics.heat((200,), 4.0)
    A, w = jax.numpy.array(case.A.toarray()), jax.numpy.array(case.w[0])
    as_a_device(monkeypatch, w)
    assert case.error(np.asarray(phi_multiply(lambda v: A @ v, w, tol=1e-6))) < 2e-6


def test_libraries_must_match():
    with pytest.raises(TypeError, match="one library"):
        phi_multiply(sparse.eye_array(3), torch.ones(3))
    with pytest.raises(TypeError, match="one library"):
        phi_multiply(lambda v: v.numpy(), torch.ones(3))
    assert torch.allclose(
        phi_multiply(torch.eye(3).to_sparse(), np.ones(3)), torch.full((3,), np.e)
    )


def test_structure_without_scipy(monkeypatch, rng):
    """The versions in plain NumPy agree with SciPy's."""
    triplets, seeds = (
        (*rng.integers(50, size=(2, 70)), rng.integers(9, size=70) * 1.0),
        np.arange(50) < 3,
    )

    def structure():
        graph = host_sparse.compress(50, *triplets)
        return *graph, *host_sparse.transpose(graph), host_sparse.reachable(graph, seeds)

    with_scipy = structure()
    monkeypatch.setattr(host_sparse, "_module", lambda name: None)
    for x, y in zip(structure(), with_scipy, strict=True):
        np.testing.assert_array_equal(x, y)


@pytest.mark.parametrize("p", [0, 3])
def test_fast_blocks_of_several_orders_beside_a_tame_rest(methods, rng, p):
    def rotor(order):
        G = rng.standard_normal((order, order))
        return 1e5 * (G - G.T) - np.eye(order)

    parts = [rotor(order) for order in (2, 3, 2, 5, 3)]
    rest, n, t = physics.laplacian(3100), 3115, np.array([1.0, 0.25])
    w, order = rng.standard_normal((p + 1, 2, n)), rng.permutation(n)
    A = sparse.block_diag([*parts, rest], format="csr")
    u = phi_multiply(A[order][:, order], w[..., order], t)[..., order.argsort()]
    assert methods()[-1] == "blocks"
    for time, found in zip(t, u, strict=True):
        F = phi_elementwise(time * physics.eigenvalues(3100).astype(float), range(p + 1))
        for k in range(2):
            modes = sum(time**j * F[j] * physics.sines(w[j, k, 15:]) for j in range(p + 1))
            assert vector_error(found[k, 15:], physics.sines(modes).astype(float)) < 1e-13
            fast = action(linalg.block_diag(*parts), w[:, k, :15], time)
            assert vector_error(found[k, :15], fast) < 1e-9  # rounding tA turns them by 1e-10


def test_numpy_alone_serves_dense_matrices_and_functions():
    script = """
import sys
sys.modules["scipy"] = None
import numpy as np
from phimat import expm, phi_multiply
A, v = np.eye(150, k=1) + np.eye(150, k=-1) - 2 * np.eye(150), np.ones(150)
A[0, 0] = -1e18
for M in A, A * (A > -3):
    exact = expm(M) @ v
    for u in phi_multiply(lambda x: M @ x, v), phi_multiply(M, v, np.linspace(0, 1, 99))[-1]:
        assert np.abs(u - exact).max() < 1e-12
"""
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_two_hopeless_methods_do_not_take_turns_for_ever():
    allowances = []

    def hopeless(problem, budget, perturbed):
        allowances.append(budget.left)
        assert len(allowances) <= 4
        budget.spend(np.inf)

    problem = LinearODE(NUMPY, None, 1.0, np.ones(1), np.ones((1, 1)), None, Goal.of(None, 53))
    with pytest.raises(MethodFailed, match="do not converge"):
        selection.best(problem, [ActionMethod(name, hopeless, 1.0, 100.0) for name in "ab"])
    assert allowances.count(100.0) == 2  # in the end each gets all that it may have


@pytest.mark.parametrize("seed", range(4))
def test_a_function_in_awkward_units(impatient, monkeypatch, seed):
    """A residual below rounding, in the small variables, can decide the large ones."""
    monkeypatch.setattr("phimat._actions.driver._LARGEST_READ", 0)
    rng = np.random.default_rng(seed)
    A, w = physics.laplacian(18).toarray() + np.eye(18, k=-1), np.eye(18)[3]
    units = 2.0 ** rng.integers(-13, 13, 18)
    M = A * units[:, None] / units
    u = phi_multiply(M.__matmul__, units * w, tol=1e-3)
    assert vector_error(u, units * (linalg.expm(A) @ w)) < 2e-3
