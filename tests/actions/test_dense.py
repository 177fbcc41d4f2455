"""phi_multiply with a dense matrix."""

import jax
import numpy as np
import pytest
import torch
from scipy import sparse

from bench.oracle import error, phis
from cases import action, awkward, gradient, like, vector_error
from phimat import phi_multiply


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-14), (np.complex64, 5e-6)])
def test_batches_and_times(lib, rng, dtype, tolerance):
    A, t = awkward(dtype), np.array([0.5, 0.0, -0.25, 1.0])
    w = like(A[..., 0], rng, 4)
    u = lib.call(phi_multiply, A, w, t)
    exact = [[action(M, w[:, i], time) for i, M in enumerate(A)] for time in t]
    assert u.dtype == dtype
    assert vector_error(u, np.array(exact)).max() < tolerance
    np.testing.assert_array_equal(u[1], w[0])


def test_forms_of_w(rng):
    A, (a, b) = rng.standard_normal((3, 3)), rng.standard_normal((2, 3))
    forms = [
        (a, [a]),
        (list(a), [a]),
        ([list(a), None, b], [a, None, b]),
        ((None, b, None), [None, b]),
        (np.stack([a, b]), [a, b]),
        ([a, 1j * b], [a, 1j * b]),
        ([a, *[None] * 69, b], [a, *[None] * 69, b]),
    ]
    for w, meaning in forms:
        assert vector_error(phi_multiply(A, w, 2), action(A, meaning, 2.0)) < 1e-14
    np.testing.assert_array_equal(phi_multiply(A, [None], [1, 2]), np.zeros((2, 3)))


@pytest.mark.parametrize("many", [2, 7])
def test_one_matrix_for_many_vectors(rng, many):
    A = rng.standard_normal((2, 1, 3, 3))
    w = [rng.standard_normal((many, 3)), None, rng.standard_normal(3)]
    u = phi_multiply(A, w, [0.5j, 2])
    exact = [[action(M[0], w, t) for M in A] for t in (0.5j, 2.0)]
    assert vector_error(u, np.array(exact)).max() < 1e-14


@pytest.mark.parametrize(
    "sizes", [(1e-200, 1e200, 1), (1e200, 0, 1e-200), (0, 0, 1e-300), (1, 1e12, 1e-12)]
)
@pytest.mark.parametrize("shift", [0, 1e4])
def test_badly_scaled_vectors(rng, sizes, shift):
    A = 3 * rng.standard_normal((5, 5)) - shift * np.eye(5)
    w = rng.standard_normal((3, 5)) * np.array(sizes)[:, None]
    assert vector_error(phi_multiply(A, w), action(A, w)) < 1e-14


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_times_far_from_zero_and_descending(form):
    H = np.diag([0.0, 1, 1, 0, 0, 0, 0, -1, -1])
    H[[1, 2, 4, 5], [4, 5, 7, 8]] = H[[4, 5, 7, 8], [1, 2, 4, 5]] = 1
    u = phi_multiply(form(-1j * H), np.eye(9, dtype=int)[8], [180, 190, 200])
    np.testing.assert_allclose(np.linalg.norm(u, axis=-1), 1, rtol=1e-13)
    t = np.array([0, -5, -10])
    c, s = np.cos(5 * t), np.sin(5 * t)
    u = phi_multiply(form([[0, 5.0], [-5, 0]]), [1, 1], t)
    assert vector_error(u, np.stack([c + s, c - s], axis=1)).max() < 1e-14


def test_a_power_of_t_may_overflow():
    u = phi_multiply([[-1.0]], [None, None, [3.0], [0.0]], 1e200)
    assert u == pytest.approx([3e200], rel=1e-14)


def test_damping_is_not_hidden_by_the_border(rng):
    for c in np.linspace(10, 60, 40):
        A = 0.05 * rng.standard_normal((2, 2)) - c * np.eye(2)
        w = [rng.standard_normal(2), *np.zeros((8, 2))]
        assert vector_error(phi_multiply(A, w), phis(A, 0)[0] @ w[0]) < 10 * c * 2.0**-53


def test_bad_members_spoil_only_themselves(rng):
    A, w = rng.standard_normal((4, 3, 3)), rng.standard_normal((2, 4, 3))
    A[0, 0, 0], w[0, 1, 0], w[1, 2, 0] = np.inf, np.nan, np.inf
    u = phi_multiply(A, w)
    assert np.isnan(u[:3]).all()
    assert vector_error(u[3], action(A[3], w[:, 3])) < 1e-14


@pytest.mark.parametrize(
    ("a", "v", "t", "shape"),
    [((0, 0), (0,), 1, (0,)), ((0, 2, 2), (2,), 1, (0, 2)), ((2, 2), (2,), [], (0, 2))],
)
def test_empty(lib, a, v, t, shape):
    assert lib.call(phi_multiply, np.ones(a), np.ones((2, *v)), t).shape == shape


def test_torch_derivatives(rng):
    A = np.stack([np.zeros((2, 2)), 3 * rng.standard_normal((2, 2))])
    w = rng.standard_normal((4, 2, 2)) * np.array([1, 0, 1, 5])[:, None, None]
    args = [torch.tensor(x, requires_grad=True) for x in (A, w, np.array([0, -0.3, 1.2]))]
    assert torch.autograd.gradcheck(phi_multiply, args, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(phi_multiply, args, fast_mode=True)
    f = torch.compile(lambda *x: phi_multiply(*x), fullgraph=True, backend="aot_eager")
    assert torch.equal(f(*args), phi_multiply(*args))
    mapped = torch.func.vmap(phi_multiply, (0, 1, None), 1)(*args)
    assert torch.allclose(mapped, phi_multiply(*args), rtol=1e-14, atol=0)


@pytest.mark.parametrize("sizes", [(1e30, 1e-30), (1e-30, 1e30), (1, 0)])
def test_gradient_in_badly_scaled_vectors(rng, sizes):
    A, g = rng.standard_normal((3, 3), "f"), rng.standard_normal(3, "f")
    w = torch.tensor(np.outer(sizes, [1, 2, 3]), dtype=torch.float32, requires_grad=True)
    phi_multiply(torch.from_numpy(A), w).backward(torch.from_numpy(g))
    assert vector_error(w.grad.numpy(), g @ phis(A, 1)).max() < 2e-6


def test_jax_derivatives(rng):
    A = awkward()
    w, g = like(A[..., 0], rng, 3), like(A[..., 0], rng)
    grad = jax.jit(jax.grad(lambda *args: (phi_multiply(*args) * g).sum(), (0, 1, 2)))
    in_A, in_w, in_t = grad(A, w, 1.0)
    F = phis(A, 2)
    assert error(in_A, gradient(A, g[..., None] * w[..., None, :])).max() < 1e-13
    assert vector_error(in_w, np.einsum("jbrc,br->jbc", F, g)).max() < 1e-14
    slope = np.einsum("brc,jbcd,jbd->br", A, F, w) + w[1] + w[2]
    assert in_t == pytest.approx((slope * g).sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("w", "options", "kind", "message"),
    [
        (np.ones(2), {}, ValueError, r"w\[0\] has shape \(2,\)"),
        ([np.ones(3), 1.0], {}, ValueError, r"w\[1\] has shape \(\)"),
        ([np.ones((2, 3)), np.ones((4, 3))], {}, ValueError, "do not broadcast"),
        ([], {}, ValueError, "0 vectors"),
        (None, {}, TypeError, "pass a vector"),
        (np.ones(3), {"t": np.ones((2, 2))}, ValueError, "t has shape"),
        (np.ones(3), {"tol": -1}, ValueError, "between 0 and 1"),
        (np.ones(3), {"tol": "tight"}, TypeError, "tol is"),
    ],
)
def test_bad_arguments(w, options, kind, message):
    with pytest.raises(kind, match=message):
        phi_multiply(np.eye(3), w, **options)
