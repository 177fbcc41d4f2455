"""What a type checker must find. test_types.py gives this file to mypy; it is never run."""

from typing import Any, assert_type

import jax
import numpy as np
import torch
from numpy.typing import NDArray

import phimat

Host = np.ndarray[tuple[Any, ...], np.dtype[Any]]  # NDArray[Any] is another in older NumPy


def with_numpy(A: NDArray[np.float64], whole: NDArray[np.int32], unknown: Host) -> None:
    assert_type(phimat.phi(A, range(3)), Host)
    assert_type(phimat.expm(whole), Host)
    assert_type(phimat.expm(unknown), Host)
    assert_type(phimat.expm([[1.0, 2.0], [3.0, 4.0]]), Host)
    assert_type(phimat.plan(A, 1).cost, Host)
    assert_type(phimat.phi_frechet(A, whole, 1), Host)
    assert_type(phimat.phi_cond(A, 1), Host)
    assert_type(phimat.phi_elementwise(0.5, 1), Host)
    assert_type(phimat.phi_multiply(A, [A, None], 0.5), Host)
    assert_type(phimat.phi_multiply(A, [A, unknown], np.linspace(0, 1)), Host)
    assert_type(phimat.phi_multiply(lambda v: v, A), Host)
    assert_type(phimat.expm_multiply(A, A, 0, 1, num=3), Host)
    assert_type(phimat.discretize(A, A, 0.5), tuple[Host, ...])
    assert_type(phimat.gramian(A, A), Host)
    assert_type(phimat.phi_multiply(phimat.prepare(A), A), Host)
    assert_type(phimat.integrate(lambda t, y: -y, A, [0, 1], rtol=1e-3).y, Host)


def with_tensors(A: torch.Tensor, weight: torch.nn.Parameter, constant: Host) -> None:
    assert_type(phimat.phi(A, 1, method="pade"), torch.Tensor)
    assert_type(phimat.expm(weight), torch.Tensor)
    assert_type(phimat.plan(A, 1).scaling, torch.Tensor)
    assert_type(phimat.phi_frechet(constant, A, 1), torch.Tensor)
    assert_type(phimat.phi_cond(A, 1), torch.Tensor)
    assert_type(phimat.phi_elementwise(A, [1, 2]), torch.Tensor)
    assert_type(phimat.phi_multiply(A, [A, None]), torch.Tensor)
    assert_type(phimat.phi_multiply(lambda v: v, [None, A]), torch.Tensor)
    assert_type(phimat.phi_multiply(constant, constant, A), torch.Tensor)
    assert_type(phimat.expm_multiply(constant, A), torch.Tensor)
    assert_type(phimat.discretize(A, constant, 0.5), tuple[torch.Tensor, ...])
    assert_type(phimat.gramian(constant, constant, A), torch.Tensor)
    assert_type(phimat.integrate(lambda t, y: -y, A, [0, 1]).y, torch.Tensor)


def with_jax(A: jax.Array, constant: Host) -> None:
    assert_type(phimat.expm(A), jax.Array)
    assert_type(phimat.discretize(constant, constant, A), tuple[jax.Array, ...])


def as_before(plan: phimat.Plan) -> Any:
    return plan.cost
