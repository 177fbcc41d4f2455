"""Eigenvalues such as 11 ± 260i, on which equation 2.10 cancels at a high index."""

import jax
import numpy as np
import pytest
import torch

from bench.families import oscillations
from bench.oracle import error, one_norm, phis_by_solves, unit_roundoff
from cases import like
from phimat import phi, phi_frechet, phi_multiply

COUNT, U = 40, 2.0**-53


def derivatives(A, E, p):
    blocks = np.block([[A, E], [0 * A, A]])
    return np.stack([phis_by_solves(M, p)[:, :3, 3:] for M in blocks], axis=1)


@pytest.mark.parametrize("dtype", ["float64", "complex128", "float32"])
def test_values(lib, dtype):
    A, exact, kappa = oscillations(dtype, COUNT)
    for p in (12,) if lib.name == "jax" else range(13):
        units = error(lib.call(phi, A, range(p + 1)), exact[: p + 1]) / kappa[: p + 1]
        assert units.max() < 15 * unit_roundoff(dtype)


def test_pade_keeps_the_published_formula():
    A, exact, kappa = oscillations("float64", COUNT)
    assert (error(phi(A, 8, method="pade"), exact[8]) / kappa[8]).max() > 1000 * U


def test_forward_mode(lib, rng):
    A, *_ = oscillations("float64", COUNT)
    E = like(A, rng)
    errors = error(lib.call(phi_frechet, A, E, range(9)), derivatives(A, E, 8))
    assert (errors / one_norm(A)).max() < 3 * U


@pytest.mark.parametrize(
    ("name", "indices"), [("torch", [8]), ("torch", range(9)), ("jax", [6, 0, 6])]
)
def test_reverse_mode(rng, name, indices):
    A, *_ = oscillations("float64", COUNT)
    W = like(A, rng)
    exact = derivatives(A.mT, W, 8)
    for i, j in enumerate(indices):
        weights = np.eye(len(indices))[i, :, None, None, None] * W
        if name == "jax":
            (found,) = jax.vjp(lambda A: phi(A, indices), A)[1](weights)
        else:
            T = torch.tensor(A, requires_grad=True)
            (found,) = torch.autograd.grad(phi(T, indices), T, torch.tensor(weights))
        assert (error(found, exact[j]) / one_norm(A)).max() < 3 * U


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_action(lib, rng, dtype):
    A, exact, kappa = oscillations(dtype, COUNT)
    w = like(A[..., 0], rng)
    for j in (4,) if lib.name == "jax" else range(13):
        u = lib.numpy(phi_multiply(lib.array(A), [*[None] * j, lib.array(w)]))
        errors = one_norm(u[..., None] - exact[j] @ w[..., None])
        assert (errors / one_norm(exact[j]) / one_norm(w[..., None]) / kappa[j]).max() < 15 * U


def test_gradient_of_the_action(rng):
    A, *_ = oscillations("float64", COUNT)
    (w, g), T = like(A[..., 0], rng, 2), torch.tensor(A, requires_grad=True)
    phi_multiply(T, [*[None] * 6, torch.tensor(w)]).backward(torch.tensor(g))
    exact = derivatives(A.mT, g[..., None] * w[..., None, :], 6)[6]
    assert (error(T.grad, exact) / one_norm(A)).max() < 10 * U
