"""PyTorch's compiler, and its modes and settings."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import func

from bench.oracle import error, phis
from cases import awkward, gradient, like, tangents
from phimat import discretize, expm, phi, phi_cond, phi_frechet, phi_multiply, plan

T = torch.from_numpy


def compiled(f, backend="aot_eager", **options):
    torch.compiler.reset()
    return torch.compile(f, fullgraph=True, backend=backend, **options)


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize(
    ("backend", "dtype", "method"),
    [("inductor", float, "auto"), ("aot_eager", complex, "auto"), ("aot_eager", float, "pade")],
)
def test_compiled_value_and_gradient(rng, backend, dtype, method):
    A = awkward(dtype)
    W, X = like(A, rng, 3), T(A).requires_grad_()
    F = compiled(lambda A: phi(A, range(3), method=method), backend)(X)
    F.backward(T(W))
    assert error(F.detach(), phis(A, 2)).max() < 1e-13
    assert error(X.grad, gradient(A, W.conj()).conj()).max() < 1e-14


def test_compiled_with_dynamic_shapes(rng):
    f = compiled(expm, dynamic=True)
    for shape, size in [((4, 3, 3), 1), ((6, 5, 5), 10), ((2, 7, 7), 0.01)]:
        A = size * rng.standard_normal(shape)
        with torch.compiler.set_stance("default" if size == 1 else "fail_on_recompile"):
            assert error(f(T(A)), phis(A, 0)).max() < 1e-13


def test_transformations_inside_compiled_code(rng):
    A = awkward()
    E, F, W = like(A, rng), like(A, rng), like(A, rng, 2)

    def f(A):
        return phi(A, [0, 1])

    def all_of_them(A, E, F, W):
        return (
            func.vmap(f, out_dims=1)(A),
            func.jvp(f, (A,), (E,))[1],
            func.grad(lambda A: (f(A) * W).sum())(A),
            func.jvp(lambda A: func.jvp(f, (A,), (E,))[1], (A,), (F,))[1],
            phi_frechet(A, E, [0, 1]),
        )

    first = tangents(A, 1, E)
    exact = phis(A, 1), first, gradient(A, W), tangents(A, 1, E, F), first
    for got, want in zip(compiled(all_of_them)(*map(T, (A, E, F, W))), exact, strict=True):
        assert error(got, want).max() < 1e-13


def test_other_functions_compile(rng):
    def f(A):
        return phi_cond(A, 1), plan(A, 1).cost, phi_multiply(A, [A[0], None, A[1]], [0.5, 1])

    A = T(rng.standard_normal((5, 5)))
    torch.testing.assert_close(compiled(f)(A), f(A), rtol=1e-13, atol=0)


def test_a_compiled_step_may_change():
    f = compiled(lambda A, dt: discretize(A, [[0.0], [0.1]], dt)[1], "eager")
    A = T(np.eye(2, k=1))
    for dt in 0.1, 0.3, 0.7, np.float64(0.9):
        np.testing.assert_allclose(f(A, dt)[:, 0], [0.05 * dt**2, 0.1 * dt], rtol=1e-15)


def test_first_call_may_be_a_compiled_one():
    code = """
import torch, phimat
f = torch.compile(lambda A: phimat.phi(A, 1), fullgraph=True, backend="aot_eager")
A = torch.zeros(2, 2, requires_grad=True)
f(A).sum().backward()
print(A.grad.sum().item())
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (run.stdout, run.stderr) == ("2.0\n", "")


def test_inference_mode_leaves_nothing_behind(rng):
    A = awkward()
    with torch.inference_mode():
        assert error(phi(T(A), range(6)), phis(A, 5)).max() < 1e-13
    W, X = like(A, rng, 6), T(A).requires_grad_()
    phi(X, range(6)).backward(T(W))
    assert error(X.grad, gradient(A, W)).max() < 1e-13


def test_meta_tensors():
    A = torch.empty(5, 6, 6, device="meta", requires_grad=True)
    F = phi(A, range(3))
    F.sum().backward()
    results = F, A.grad, plan(A, 2).cost, phi_cond(A, 1)
    assert [x.shape for x in results] == [(3, 5, 6, 6), (5, 6, 6), (5,), (5,)]
    assert all(x.is_meta for x in results)


def test_default_device_is_ignored(rng):
    A = awkward()
    X = T(A)
    with torch.device("meta"):
        F = phi(X, range(8))
    assert error(F, phis(A, 7)).max() < 1e-13


def value_and_gradient(A, W):
    X = A.clone().requires_grad_()
    F = phi(X, range(2))
    F.backward(W)
    return torch.cat([F.detach(), X.grad[None]])


@pytest.fixture
def large(rng):
    """Large enough for the reduced-precision kernels to be chosen."""
    A = T(rng.standard_normal((2, 96, 96), np.float32))
    return A, T(like(A.numpy(), rng, 2))


def test_autocast_changes_nothing(large):
    plain = value_and_gradient(*large)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(value_and_gradient(*large), plain)
        assert torch.is_autocast_enabled("cpu")


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_matmul_precision_changes_nothing_and_is_kept(large, precision):
    plain = value_and_gradient(*large)
    torch.set_float32_matmul_precision(precision)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda _: value_and_gradient(*large), range(8)))
        assert torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
    assert all(torch.equal(result, plain) for result in results)


def test_large_batched_solves_after_set_num_threads(rng):
    A = rng.standard_normal((2, 160, 160)).astype("f") / 10
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        F = phi(T(A), 1, method="pade")
    finally:
        torch.set_num_threads(threads)
    assert error(F, phi(A.astype(float), 1)).max() < 1e-5
