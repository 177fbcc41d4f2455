"""Derivatives in PyTorch: autograd and torch.func."""

import itertools

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad

from bench.oracle import error, frechets
from cases import awkward, gradient, like, tangents
from phimat import expm, phi, plan

T = torch.from_numpy


@pytest.fixture(params=itertools.product([float, complex], ["auto", "pade"]), ids=str)
def problem(request):
    dtype, method = request.param
    return awkward(dtype), lambda A: phi(A, range(3), method=method)


def test_backward(problem, rng):
    A, f = problem
    W, X = like(A, rng, 3), T(A).requires_grad_()
    f(X).backward(T(W))
    assert error(X.grad, gradient(A, W.conj()).conj()).max() < 1e-14


def test_forward_mode(problem, rng):
    A, f = problem
    E = like(A, rng)
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(f(forward_ad.make_dual(T(A), T(E)))).tangent
    for L in dual, func.jvp(f, (T(A),), (T(E),))[1]:
        assert error(L, tangents(A, 2, E)).max() < 1e-14


def test_double_backward(problem, rng):
    A, f = problem
    W, E, X = like(A, rng, 3), like(A, rng), T(A).requires_grad_()
    (g,) = torch.autograd.grad(f(X), X, T(W), create_graph=True)
    (h,) = torch.autograd.grad(g, X, T(E))
    assert error(h, gradient(A, W.conj(), E).conj()).max() < 1e-13


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("k", [0, 2, (3, 1, 1)])
def test_gradcheck(rng, dtype, k):
    X = T(2 * like(np.empty((2, 2), dtype), rng)).requires_grad_()
    checks = {"check_batched_grad": True, "atol": 1e-7, "rtol": 1e-6}
    assert torch.autograd.gradcheck(lambda A: phi(A, k), X, check_forward_ad=True, **checks)
    assert torch.autograd.gradgradcheck(lambda A: phi(A, k), X, check_fwd_over_rev=True, **checks)


@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd])
def test_jacobians_under_vmap(rng, jacobian):
    A = awkward()
    E = like(A, rng)
    J = func.vmap(jacobian(lambda A: phi(A, range(3))), in_dims=2)(T(A).movedim(0, 2))
    assert error(np.einsum("bjrcxy,bxy->jbrc", J, E), tangents(A, 2, E)).max() < 1e-13


@pytest.mark.parametrize("order", [2, 3])
def test_every_nesting_of_modes(rng, order):
    A, *Es = rng.standard_normal((order + 1, 2, 2))
    for modes in itertools.product([func.jacrev, func.jacfwd], repeat=order):
        f = lambda A: phi(3 * A, [0, 1])  # noqa: E731
        for mode in modes:
            f = mode(f)
        D = f(T(A)).numpy()
        for E in Es:
            D = np.tensordot(D, E / 3)
        assert error(D, frechets(3 * A, 1, *Es)).max() < 1e-13, modes


def test_hessian_along_the_identity():
    A = T(np.array([[0.7, -1.0], [1.0, 0.7]]))
    for hessian in func.hessian, lambda f: lambda A: torch.autograd.functional.hessian(f, A):
        H = hessian(lambda A: expm(A).sum())(A)
        assert torch.einsum("iijj", H).item() == pytest.approx(2.1760704625890157, rel=1e-14)


def test_gradient_at_zero():
    g = func.grad(lambda A: expm(A).sin().sum())(torch.zeros(2, 2, dtype=torch.float64))
    np.testing.assert_allclose(g, [[np.cos(1), 1], [1, np.cos(1)]], rtol=1e-15)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_single_precision_cotangents_of_any_size(rng, size):
    A = awkward(np.float32)
    W, X = like(A, rng, 3), T(A).requires_grad_()
    phi(X, range(3)).backward(T(W * size))
    assert error(X.grad.double() / size, gradient(A, W)).max() < 5e-6


def test_gradient_at_huge_norms(rng):
    G = rng.standard_normal((3, 3))
    A = np.stack([-1e9 * (G @ G.T + np.eye(3)), np.diag([-1e9, -1.0, -1e15]), -1e100 * np.eye(3)])
    W, X = like(A, rng, 3), T(A).requires_grad_()
    phi(X, range(3)).backward(T(W))
    assert error(X.grad, gradient(A, W)).max() < 1e-13


@pytest.mark.parametrize(("dtype", "k"), [(float, 120), (np.float32, 25)])
def test_gradient_at_a_high_index(rng, dtype, k):
    A = np.array([[-1.0, 9.0], [0.5, -13.0]], dtype)
    W, X = like(A, rng), T(A).requires_grad_()
    phi(X, k).backward(T(W))
    assert error(X.grad, frechets(A.T, k, W)[k]) < 50 * np.finfo(dtype).eps


def test_gradient_beside_nan(rng):
    A = awkward()
    W = like(A, rng, 2)
    exact = gradient(A, W)
    A[0, 0, 0] = np.nan
    X = T(A).requires_grad_()
    phi(X, range(2)).backward(T(W))
    assert X.grad[0].isnan().all()
    assert error(X.grad[1:], exact[1:]).max() < 1e-14


def test_reverse_mode_keeps_only_the_input(rng):
    X = T(-1e30 * np.eye(4) + rng.standard_normal((4, 4))).requires_grad_()
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
        phi(X, range(4))
    assert plan(X, 3).scaling > 90
    assert sum(x.numel() for x in kept) == X.numel()


def test_result_may_be_changed_in_place(rng):
    A = rng.standard_normal((3, 3))
    X = T(A).requires_grad_()
    expm(X).mul_(2).sum().backward()
    assert error(X.grad, frechets(A.T, 0, np.full((3, 3), 2.0))[0]) < 1e-14
