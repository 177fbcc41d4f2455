"""States in very different units, and vectors near the ends of the range."""

import mpmath
import numpy as np
import pytest
import torch

from bench.oracle import error, phis, unit_roundoff
from cases import action, like, vector_error
from phimat import discretize, expm_multiply, gramian, phi, phi_multiply

STABLE = np.array([[-1, 0.5], [0.25, -2]])
SETTLED = np.linalg.solve(-STABLE, np.ones(2))
RANGES = [(np.float32, 1e-28, 1e17), (np.complex64, 1e-20, 1e25), (np.float64, 1e-300, 1e25)]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("below", [1, 12], ids=["hessenberg", "full"])
def test_pade_pivots_whatever_the_units(lib, rng, dtype, below):
    G = np.triu(like(np.empty((5, 12, 12), dtype), rng), -below)
    G, d = G * 2, 2.0 ** rng.integers(-16, 17, (5, 1, 12))
    exact = phis(G.astype(np.result_type(G, float)), 2) * d.mT / d
    found = lib.call(phi, (G * d.mT / d).astype(dtype), range(3), method="pade")
    assert error(found, exact).max() < 300 * unit_roundoff(dtype)


@pytest.mark.parametrize(("dtype", "size", "t"), RANGES)
@pytest.mark.parametrize("count", [2, 40])
def test_several_tiny_vectors_for_a_long_time(lib, dtype, size, t, count):
    sizes = np.geomspace(size, 1, count)[:, None]
    w = np.array([0 * sizes, sizes], dtype) * np.ones(2, dtype)
    u = lib.call(phi_multiply, STABLE.astype(dtype), w, t)
    assert vector_error(u, sizes * SETTLED).max() < 30 * unit_roundoff(dtype)


@pytest.mark.parametrize(("dtype", "size", "t"), RANGES)
@pytest.mark.parametrize("count", [1, 40])
def test_a_tiny_input_held_for_long(lib, dtype, size, t, count):
    A, B = STABLE.astype(dtype), np.full((2, count), size, dtype)
    for found in lib.call(discretize, A, B, t)[1], lib.call(discretize, A, B, t, hold="first")[2]:
        assert vector_error(found.T, size * SETTLED).max() < 30 * unit_roundoff(dtype)


@pytest.mark.parametrize(
    ("A", "sizes", "t"),
    [
        (STABLE, [1.0, 1e-30, 1e-36, 1e-37], 1e15),
        (STABLE, [0.0, 1e-5, 1e-30], 1e30),
        (STABLE * 1e10, [0.0, 0.0, 0.0, 1e-30], 1e5),
        (STABLE * -2e11, [1.0, 1e30, 1e37], 1e-10),  # φⱼ·w[j] alone would overflow
    ],
)
@pytest.mark.parametrize("tracked", [False, True])
def test_terms_of_far_different_sizes(A, sizes, t, tracked):
    w = np.multiply.outer(sizes, [[1.0, 2], [3, 1]])
    leaves = [torch.tensor(x, dtype=torch.float32, requires_grad=tracked) for x in (A, w, t)]
    exact = action(A, w, t)
    assert vector_error(phi_multiply(*leaves).detach().numpy(), exact).max() < 2e-5


@pytest.mark.parametrize("call", [phi_multiply, discretize])
def test_the_gradient_in_a_tiny_vector(call):
    A, v = torch.tensor(STABLE).float(), torch.full((2,), 1e-28, requires_grad=True)
    u = call(A, [None, v], 1e17) if call is phi_multiply else call(A, v, 1e17)[1]
    u.sum().backward()
    assert vector_error(u.detach().numpy(), 1e-28 * SETTLED) < 1e-6
    assert vector_error(v.grad.numpy(), np.linalg.solve(-STABLE.T, np.ones(2))) < 1e-6


def test_the_other_functions_keep_tiny_operands():
    A, B = STABLE.astype(np.float32), np.full((2, 2), 1e-28, np.float32)
    W = gramian(A, B, 1e17).astype(float)
    assert error(-STABLE @ W - W @ STABLE.T, B) < 1e-5
    assert error(expm_multiply(A, B), phis(STABLE, 0)[0] @ B) < 1e-6


@pytest.mark.parametrize(("dtype", "p", "t"), [(np.float32, 70, 30.0), (np.complex128, 200, 90.0)])
@pytest.mark.parametrize("count", [1, 2])
def test_a_term_whose_function_alone_underflows(lib, dtype, p, t, count):
    w = np.zeros((p + 1, count, 2), dtype)
    w[0], w[p] = 1, [1, -2]
    with mpmath.workdps(30):
        top = [mpmath.hyp1f1(1, p + 1, -z * t) * mpmath.mpf(t) ** p / mpmath.fac(p) for z in (1, 2)]
    exact = np.exp([-t, -2 * t]) + np.array(top, float) * [1, -2]
    A, w = lib.array(np.diag([-1, -2]), dtype), [lib.array(v) if v.any() else None for v in w]
    assert vector_error(lib.numpy(phi_multiply(A, w, t)), exact).max() < 200 * unit_roundoff(dtype)


@pytest.mark.parametrize(
    ("dtype", "p", "t"), [(torch.float32, 40, 20.0), (torch.float64, 200, 90.0)]
)
def test_the_derivatives_of_such_terms(dtype, p, t):
    def term(j):  # tʲφⱼ(−t)
        return float(mpmath.hyp1f1(1, j + 1, -t) * mpmath.mpf(t) ** j / mpmath.fac(j))

    leaves = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in (-np.eye(2), [1, 1], t)]
    A, v, time = leaves
    u = phi_multiply(A, [v, *[None] * (p - 2), v, v], time)[0]
    in_A, in_v, in_t = torch.autograd.grad(u, leaves)
    value = term(0) + term(p - 1) + term(p)
    exact = value, value, t * value - (p - 1) * term(p) - p * term(p + 1)
    np.testing.assert_allclose(
        [x.item() for x in (u, in_v[0], in_A[0, 0], in_t)],
        [*exact, term(p - 2) + term(p - 1) - term(0)],
        2000 * torch.finfo(dtype).eps,
    )


@pytest.mark.parametrize("library", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("t", [1.0, [0.5, 1.0]])
@pytest.mark.parametrize(
    ("dtype", "rate", "size"), [("float32", 110, 6e23), ("float64", 760, 1e100)]
)
def test_a_large_start_whose_exponential_alone_underflows(library, batch, t, dtype, rate, size):
    A = np.tile(np.array([[-rate, 1], [-1, -rate]], dtype), (*batch, 1, 1))
    source = size * np.exp(-rate / 2) * np.exp(-rate / 2) * rate
    w = [library(np.array([x, 0], dtype)) for x in (size, source)]
    z, times = complex(-rate, -1), np.reshape(t, (*np.shape(t), *[1] * len(batch)))
    exact = size * np.exp(z * times / 2) * np.exp(z * times / 2) - source / z
    u = np.asarray(phi_multiply(library(A), w, t), float)
    assert np.all(abs(u @ [1, 1j] / exact - 1) < 8 * rate * np.finfo(dtype).eps)
