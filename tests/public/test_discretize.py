"""discretize."""

import jax
import numpy as np
import pytest
import scipy.signal
import torch

from bench.oracle import error, frechets, phis
from phimat import discretize


def system(A, B):
    return A, B, np.eye(len(A)), np.zeros_like(B)


def test_zero_order_hold_against_scipy(lib):
    A, B = np.array([[-81.82, -45.45], [10.0, -1.0]]), np.array([[9.09], [0]])
    dt = np.array([0, 1.001001001001001, -0.01])
    for step, Ad, Bd in zip(dt, *lib.call(discretize, A, B, dt), strict=True):
        theirs = scipy.signal.cont2discrete(system(A, B), step)
        np.testing.assert_allclose(Ad, theirs[0], rtol=1e-12)
        np.testing.assert_allclose(Bd, theirs[1], rtol=1e-12)


def test_first_order_hold_against_scipy(lib, rng):
    A, B = rng.standard_normal((4, 4)) * [1, 1, 1, 0], rng.standard_normal((4, 2))
    Ad, B0, B1 = lib.call(discretize, A, B, 0.7, hold="first")
    # SciPy shifts the state by B1·u, which moves B1 into the feedthrough.
    theirs = scipy.signal.cont2discrete(system(A, B), 0.7, "foh")
    for ours, M in (Ad, theirs[0]), (B0 + Ad @ B1, theirs[1]), (B1, theirs[3]):
        assert error(ours, M) < 1e-14


def test_first_order_hold_of_a_stiff_system(rng):
    G, B = rng.standard_normal((2, 3, 3))
    A = -1e9 * (G @ G.T + np.eye(3))
    B0 = discretize(A, B, 1.0, hold="first")[1]
    assert error(B0, np.linalg.solve(A, np.linalg.solve(A, B))) < 1e-14


def test_first_order_hold_keeps_the_digits_of_a_fast_damped_oscillation():
    """φ₂ is far better conditioned here than φ₁, so B1 must not be made from Bd."""
    A = np.array([[-3.0, 7001], [-7001, -3]])
    assert error(discretize(A, np.eye(2), 1.0, hold="first")[2], phis(A, 2)[2]) < 2e-15


@pytest.mark.parametrize(
    ("a", "b", "d"), [((), (), (5,)), ((2, 1), (3,), ()), ((3,), (2, 1, 1), (4, 1)), ((0,), (), ())]
)
def test_broadcasting(rng, a, b, d):
    A, B, dt = rng.standard_normal((*a, 3, 3)), rng.standard_normal((*b, 3, 2)), rng.random(d)
    Ad, Bd = discretize(A, B, dt)
    batch, dt = np.broadcast_shapes(a, b, d), np.asarray(dt)[..., None, None]
    assert (Ad.shape, Bd.shape, Ad.flags.writeable) == ((*batch, 3, 3), (*batch, 3, 2), True)
    if Ad.size:
        F = phis(dt * A, 1)
        assert max(error(Ad, F[0]).max(), error(Bd, dt * F[1] @ B).max()) < 1e-14


def test_a_vector_is_one_column_and_dt_takes_the_precision():
    Ad, Bd = discretize(np.zeros((2, 2), "f"), np.ones(2, "f"), np.array([0.5, 2.0]))
    assert Ad.dtype == Bd.dtype == np.float32
    np.testing.assert_array_equal(Bd, [[0.5, 0.5], [2, 2]])


@pytest.mark.parametrize("hold", ["zero", "first"])
def test_torch_derivatives(rng, hold):
    A = np.stack([np.zeros((2, 2)), rng.standard_normal((2, 2)) - 20 * np.eye(2)])
    args = [
        torch.tensor(x, requires_grad=True) for x in (A, rng.random((2, 3)), np.array([[0], [0.6]]))
    ]
    assert torch.autograd.gradcheck(
        lambda *args: discretize(*args, hold=hold), args, check_forward_ad=True
    )
    f = torch.compile(lambda *x: discretize(*x, hold=hold), fullgraph=True, backend="aot_eager")
    assert all(map(torch.equal, f(*args), discretize(*args, hold=hold)))


def test_jax_derivatives(rng):
    A, B, W = rng.standard_normal((3, 3, 3))
    grad = jax.jit(jax.grad(lambda *args: (discretize(*args)[1] * W).sum(), (0, 1, 2)))
    in_A, in_B, in_dt = grad(A, B, 0.5)
    P0, P1 = phis(A / 2, 1)
    assert error(in_A, frechets(A.T / 2, 1, W @ B.T)[1] / 4) < 1e-14
    assert error(in_B, P1.T @ W / 2) < 1e-14
    assert in_dt == pytest.approx((P0 @ B * W).sum(), rel=1e-13)


@pytest.mark.parametrize(
    ("B", "dt", "hold", "message"),
    [
        (np.ones((2, 1)), 1, "zero", "B has shape"),
        (1.0, 1, "zero", "B has shape"),
        (np.ones((3, 1)), np.ones(5), "zero", "do not broadcast"),
        (np.ones((3, 1)), 1, "zoh", "use 'zero' or 'first'"),
    ],
)
def test_bad_arguments(B, dt, hold, message):
    with pytest.raises(ValueError, match=message):
        discretize(np.ones((4, 3, 3)), B, dt, hold=hold)
