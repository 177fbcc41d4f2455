"""Derivatives that are far smaller, or far nearer to overflow, than the terms of the chain rule."""

import math

import jax
import numpy as np
import pytest
import torch
from flint import arb, arb_mat, ctx

from bench.oracle import scalar_phi, unit_roundoff
from phimat import discretize, expm_multiply, phi_elementwise, phi_multiply

MODES = {
    "torch reverse": (torch.from_numpy, torch.func.jacrev),
    "torch forward": (torch.from_numpy, torch.func.jacfwd),
    "jax reverse": (jax.numpy.asarray, lambda f: jax.jit(jax.jacrev(f))),
    "jax forward": (jax.numpy.asarray, lambda f: jax.jit(jax.jacfwd(f))),
}


def _gradient(library, f, z):
    """Of an entrywise function."""
    if library == "jax":
        return np.asarray(jax.vjp(f, z)[1](np.ones_like(z))[0])
    x = torch.tensor(z, requires_grad=True)
    f(x).backward(torch.ones_like(x))
    return x.grad.numpy().conj()


@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize(
    ("dtype", "k"),
    [("f8", 1), ("f4", 1), ("f8", 2), ("f4", 5), ("f8", 20), ("c8", 1), ("c16", 3)],
)
def test_entrywise_from_underflow_to_overflow(library, dtype, k):
    info = np.finfo(dtype)
    top = edge = math.log(info.max)
    for _ in range(20):  # where eᶻ/zᵏ overflows
        edge = top + k * math.log(edge)
    sizes = np.concatenate([np.geomspace(1e-12, 1e12, 60), k * np.linspace(0.8, 1.3, 20)])
    z = np.concatenate([-sizes, sizes[sizes < top], np.linspace(top - 2, edge, 20), [0]])
    z = (z + 0.1j if dtype[0] == "c" else z).astype(dtype)
    found = _gradient(library, lambda z: phi_elementwise(z, k), z)
    exact = [scalar_phi(x, k, 1) for x in z]
    np.testing.assert_allclose(found, exact, 50 * unit_roundoff(dtype), 100 * float(info.tiny))


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_an_index_that_overflows_leaves_the_others_their_slopes(library):
    found = _gradient(library, lambda z: phi_elementwise(z, [0, 1])[1], np.array([716.0]))
    np.testing.assert_allclose(found, scalar_phi(716.0, 1, 1), rtol=1e-14)


def test_entrywise_derivatives_of_several_indices():
    z = torch.tensor([0, -3.0, 0.7, 25], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda z: phi_elementwise(z, [2, 0, 1]).log(), z, check_fwd_over_rev=True
    )


def test_entrywise_reverse_mode_saves_z_alone():
    z, saved = torch.randn(100, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        phi_elementwise(z, [1, 2])
    assert [x.data_ptr() for x in saved] == [z.data_ptr()]


def exact_phis(A, t, p):
    """The tʲφⱼ(tA), as balls that are precise enough to be subtracted."""
    M, eye = arb_mat(A.astype(float).tolist()), arb_mat(np.eye(len(A)).tolist())
    stack = [(M * arb(t)).exp()]
    for j in range(p):
        stack.append(M.inv() * (stack[-1] - eye * (arb(t) ** j / math.factorial(j))))
    return stack


def rounded(M):
    return np.array(M.tolist(), float)


# A slow system, a fast one in a short step, and a spring whose states have very unlike units.
SETTLED = {
    "slow": (np.array([[-30.0, 1], [0, -40]]), 1.0),
    "fast": (np.array([[-3.0, 1], [0.5, -4]]) * 2.0**40, 20 * 2.0**-40),
    "units": (np.array([[0, 2.0**14], [-400 * 2.0**-14, -38]]), 2.5),
}
settled = pytest.mark.parametrize(
    ("mode", "system"),
    [(mode, name) for mode in MODES for name in SETTLED if "torch" in mode or name == "units"],
)
B = np.array([[1.0], [0.5]])


def assert_close(found, exact, tolerance=3e-4):
    np.testing.assert_allclose(np.asarray(found).reshape(exact.shape), exact, rtol=tolerance)


@settled
@pytest.mark.parametrize("hold", ["zero", "first"])
def test_step_of_a_settled_system(mode, system, hold):
    (A, dt), (array, derivative) = SETTLED[system], MODES[mode]
    M, N, step = (array(np.array(x, "f")) for x in (A, B, dt))
    found = derivative(lambda dt: discretize(M, N, dt, hold=hold))(step)
    with ctx.workprec(400):
        P0, P1, P2 = exact_phis(A, dt, 2)
        ramp = (P1 - P2 / arb(dt)) / arb(dt)  # the slope of dt·φ₂
        inputs = [P0] if hold == "zero" else [P0 - ramp, ramp]
        exact = [P0 * arb_mat(A.tolist()), *(P * arb_mat(B.tolist()) for P in inputs)]
        for slope, matrix in zip(found, exact, strict=True):
            assert_close(slope, rounded(matrix))


@settled
@pytest.mark.parametrize("p", [1, 4])
def test_time_of_a_settled_action(mode, system, p):
    """The higher w[j] are zeros, so that u′ is as small as for p = 1."""
    (A, t), (array, derivative) = SETTLED[system], MODES[mode]
    w = np.array([[0.5, 0], B[:, 0], *[[0, 0]] * (p - 1)])
    M, vectors, time = (array(np.array(x, "f")) for x in (A, w, t))
    found = derivative(lambda t: phi_multiply(M, vectors, t))(time)
    with ctx.workprec(400):
        assert_close(found, rounded(exact_phis(A, t, 0)[0]) @ (A @ w[0] + w[1]))


def test_a_ramp_beside_an_integrator():
    """The entries of the settled mode keep their own accuracy."""
    A, dt = torch.diag(torch.tensor([0, -1e5])), torch.tensor(1.0)
    _, B0, B1 = torch.func.jacfwd(lambda dt: discretize(A, torch.ones(2), dt, hold="first"))(dt)
    assert_close(torch.stack([B0, B1]), np.array([[0.5, -1e-10], [0.5, 1e-10]]))


def test_large_matrices_many_times_and_second_derivatives(rng):
    Q, _ = np.linalg.qr(rng.standard_normal((50, 50)))
    rates, b, t = np.linspace(-60, -50, 50), rng.standard_normal(50), np.array([0, 1e-9, 1, 3])
    A, times = torch.from_numpy(Q * rates @ Q.T), torch.tensor(t, requires_grad=True)
    total = phi_multiply(A, [None, torch.from_numpy(b)], times) @ torch.from_numpy(b)
    for order in 0, 1:
        (total,) = torch.autograd.grad(total.sum(), times, create_graph=True)
        exact = np.exp(np.outer(t, rates)) * rates**order @ (b @ Q) ** 2
        assert_close(total.detach(), exact, 1e-11)


def test_complex_times():
    A, w = torch.tensor([[-3.0, 1], [2, -5]]).double(), torch.ones(3, 2).double()
    t = torch.tensor([0, 0.01j, 2 + 1j], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda t: phi_multiply(A, w, t), t, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda t: discretize(A, w.T, t, hold="first"), t)


def test_the_end_of_a_range_of_times():
    A, stop = SETTLED["slow"][0], torch.tensor(1.0, requires_grad=True)
    expm_multiply(torch.tensor(A).float(), torch.ones(2), 0, stop, 3)[-1].sum().backward()
    with ctx.workprec(400):
        assert_close(stop.grad, (rounded(exact_phis(A, 1, 0)[0]) @ A).sum())
