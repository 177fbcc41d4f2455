"""Mass matrices of any sign, phase and units."""

import pickle

import numpy as np
import pytest
import torch
from scipy import linalg, sparse

from cases import vector_error
from phimat import phi_multiply, prepare

N, TURN = 20, np.exp(0.7j)
K = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
M, ONE, ZERO = (K + 6 * np.eye(N)) / 6, np.eye(N), np.zeros((N, N))
SIGNS = np.where(np.arange(N) % 3, 1, -1)[:, None]
EQUATIONS = {
    "heat": (K, M),
    "lumped": (K, ONE),
    "negative": (-K, -M),
    "Schrödinger": (K, 1j * M),
    "Ginzburg–Landau": (K, TURN * M),
    "any phase": (TURN * K, TURN * M),
    "mixed signs": (SIGNS * K, SIGNS * M),
    "equations in reverse": (K[::-1], M[::-1]),
    "symplectic": (linalg.block_diag(-K, ONE), np.block([[ZERO, -M], [ONE, ZERO]])),
    "symmetric form": (linalg.block_diag(K, M), np.block([[M / 100, M], [M, ZERO]])),
}


def solution(A, M, w, t):
    """By SciPy's exponential of the bordered matrix."""
    n = len(A)
    bordered = np.eye(n + 2, k=1, dtype=complex)
    bordered[:n] = linalg.solve(M, np.c_[A, w[2], w[1]])
    return (linalg.expm(t * bordered) @ np.r_[w[0], 0, 1])[:n]


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("units", ["none", "both", "rows", "columns", "halves", "function"])
def test_any_sign_and_units(rng, name, units):
    (A, M), t = EQUATIONS[name], 300.0
    w = rng.standard_normal((3, len(A))) / t ** np.arange(3)[:, None]
    d = (
        np.repeat([1, 1e-12], len(A) // 2)
        if units == "halves"
        else 1e9 ** rng.uniform(-1, 1, len(A))
    )
    rows, columns = d ** (units not in ("none", "columns")), d ** (units not in ("none", "rows"))
    S = sparse.csr_array(rows[:, None] * A * columns)
    ready = prepare(S.dot if units == "function" else S, mass=rows[:, None] * M * columns)
    u = phi_multiply(ready, [w[0] / columns, w[1] * rows, w[2] * rows], t)
    assert vector_error(u, solution(A, M, w, t) / columns) < 1e-10


@pytest.mark.parametrize(
    ("factor", "method"), [(-1, "shift-invert"), (TURN, "shift-invert"), (1j, "chebyshev")]
)
def test_a_multiple_of_a_definite_matrix_is_as_fast(caplog, methods, factor, method):
    n, t = 4000, 100.0 if factor == 1j else 1e6
    L = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    x, z = np.sin(np.arange(1, n + 1) * np.pi / (n + 1)), -4 * np.sin(np.pi / (2 * n + 2)) ** 2
    A = L if factor == 1j else factor * L
    u = phi_multiply(prepare(A, mass=factor * (L / 6 + sparse.eye_array(n))), x, t)
    assert vector_error(u, np.exp(t * z / (1 + z / 6) / (factor if A is L else 1)) * x) < 1e-10
    assert methods()[-1] == method
    assert "gave up" not in caplog.text


def test_a_singular_matrix_stays_so_in_any_units():
    d = np.array([1, 1e-9, 1e7])
    for singular in np.ones((3, 3)), np.diag([1.0, 0, 1]), np.zeros((3, 3), complex):
        with pytest.raises(ValueError, match="singular"):
            prepare(np.eye(3), mass=singular * d * d[:, None])


@pytest.mark.parametrize("factor", [-1.0, TURN])
def test_gradients_in_other_units(rng, factor):
    d = np.array([1, 1e-9, 1e5])
    A, mass = (factor * X[:3, :3] * d * d[:, None] for X in (K, M + np.eye(N, k=1) / 9))
    ready, d = pickle.loads(pickle.dumps(prepare(A, mass=mass))), torch.from_numpy(d)
    w, t = (torch.tensor(x, requires_grad=True) for x in (rng.random((3, 3)), np.array([0.3, 2])))

    def f(w, t):
        return phi_multiply(ready, [w[0] / d, w[1] * d, w[2] * d], t) * d

    assert torch.autograd.gradcheck(f, (w, t), fast_mode=True)


def test_single_precision_stays_single():
    d = np.geomspace(1, 1e-12, N)
    A, mass = ((-X * d * d[:, None]).astype(np.float32) for X in (K, M))
    for form in A, A.dot:
        u = phi_multiply(prepare(form, mass=mass), (1 / d).astype(np.float32), 3.0)
        assert u.dtype == np.float32
        assert vector_error(u * d, linalg.expm(3 * linalg.solve(M, K)).sum(1)) < 1e-5


def coupled_nodes(coupling, stray):
    """Two nodes of a circuit, with stray capacitances that make M ill-conditioned."""
    C = np.array([[coupling + stray, -coupling], [-coupling, coupling + 2 * stray]])
    return C, np.diag([1 / 50, 1e-6]), np.array([1 / 50, 0])


@pytest.mark.parametrize("as_function", [False, True])
def test_a_source_that_the_solve_with_the_mass_blurs(as_function):
    """The error is 7e-8, which no second run shows."""
    C, G, b = coupled_nodes(1e-6, 1e-12)
    with pytest.warns(RuntimeWarning, match="estimated relative error"):
        phi_multiply(prepare((lambda v: -G @ v) if as_function else -G, mass=C), [None, b], 0.1)


def test_no_method_is_tried_for_digits_that_the_mass_has_cost(methods):
    C, G, b = coupled_nodes(1e-5, 1e-15)
    with pytest.warns(RuntimeWarning, match="estimated relative error"):
        phi_multiply(prepare(-G, mass=C), [None, b], 1e-3)
    assert set(methods()) == {"shift-invert"}


def test_a_function_overflows_in_the_users_units():
    M = np.diag([1, 1e-12]).astype("f")
    with pytest.raises(OverflowError):
        phi_multiply(prepare(lambda v: 8 * M @ v, mass=M), np.array([1, 1e6], "f"), 9.8)
