"""NumPy arrays beside another library's are taken to its device, as lists are."""

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from scipy import sparse

from bench.oracle import frechets, phis
from cases import action
from phimat import discretize, phi_frechet, phi_multiply

A = np.array([[-1.0, 2.0], [0.5, -3.0]])
B = np.array([[0.1, 1.0], [3.0, -2.0]])
CASES = {
    "B and dt": (lambda A: discretize(A, B, np.array(0.5))[1], phis(A / 2, 1)[1] @ B / 2),
    "w and t": (lambda A: phi_multiply(A, B, np.array([0.5]))[0, ...], action(A, B, 0.5)),
    "list of w": (lambda A: phi_multiply(A, [B[0], B[1]], np.float32(0.5)), action(A, B, 0.5)),
    "E": (lambda A: phi_frechet(A, B, 1), frechets(A, 1, B)[1]),
}
cases = pytest.mark.parametrize(("call", "exact"), CASES.values(), ids=CASES)


@cases
def test_they_take_the_device_and_precision(lib, call, exact):
    X = lib.array(A, np.float32)
    found = call(X)
    assert (type(found), found.device) == (type(X), X.device)
    assert found.dtype == X.dtype or lib.name == "numpy"
    np.testing.assert_allclose(lib.numpy(found), exact, rtol=1e-5)


@cases
@pytest.mark.parametrize("tracer", ["torch.compile", "torch.vmap", "jax.jit", "dask"])
def test_beside_a_traced_array(call, exact, tracer):
    if tracer == "torch.compile":
        torch.compiler.reset()
        found = torch.compile(call, fullgraph=True, backend="eager")(torch.from_numpy(A))
    elif tracer == "torch.vmap":
        found = torch.vmap(call)(torch.from_numpy(A[None]))[0]
    else:
        found = jax.jit(call)(A) if tracer == "jax.jit" else call(da.from_array(A)).compute()
    np.testing.assert_allclose(found, exact, rtol=1e-14)


def test_a_numpy_matrix_beside_a_learned_step():
    dt = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    discretize(A, B, dt)[1].sum().backward()
    assert dt.grad.item() == pytest.approx((phis(A / 2, 0)[0] @ B).sum(), rel=1e-14)


@pytest.mark.parametrize(
    "E",
    [
        np.eye(2, dtype=bool),
        np.eye(2, dtype=np.uint64),
        np.eye(2, dtype=">f8"),
        np.eye(2, dtype=object),
        np.eye(2).astype(jnp.bfloat16),
        np.eye(2)[::-1, ::-1],
        np.broadcast_to(np.eye(2), (2, 2)),
        np.ma.array(np.eye(2)),
        sparse.eye_array(2),
        np.eye(2, dtype=complex),
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_form(E):
    L = phi_frechet(torch.zeros(2, 2), E, 0)
    assert L.dtype == (torch.complex64 if E.dtype == complex else torch.float32)
    np.testing.assert_array_equal(L, np.eye(2))


@pytest.mark.parametrize(
    ("E", "message"),
    [
        (np.eye(2, dtype=np.longdouble), "long double"),
        (np.ma.masked_equal(np.eye(2), 0), "masked entries"),
        (np.full((2, 2), "1"), "must hold numbers"),
    ],
)
def test_they_are_checked(E, message):
    with pytest.raises(TypeError, match=message):
        phi_frechet(torch.zeros(2, 2), E, 0)
