"""Entries far below the norm, whose indices are several steps apart in the matrix's graph."""

import math
from functools import cache

import jax
import numpy as np
import pytest
import torch

from bench.oracle import frechets, phis_by_series
from phimat import discretize, expm, phi, phi_multiply, plan

TIMES = np.geomspace(1e-10, 10, 34)


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


@cache
def birth_and_death(n, dtype):
    up, down = np.random.default_rng(n).uniform(0.5, 1.5, (2, n - 1))
    A = (TIMES[:, None, None] * generator(np.diag(up, 1) + np.diag(down, -1))).astype(dtype)
    return A, np.stack([phis_by_series(M, 1) for M in A], axis=1)


@pytest.mark.parametrize(
    ("n", "dtype", "tolerance"), [(5, "f", 1e-4), (7, "f", 1e-3), (6, "d", 1e-12), (16, "d", 1e-7)]
)
def test_transition_probabilities(lib, n, dtype, tolerance):
    A, exact = birth_and_death(n, dtype)
    if lib.name == "jax":  # it has one degree for all
        results = [lib.call(phi, A, [0, 1])]
    else:
        results = [np.stack([lib.call(phi, M, k) for M in A], axis=1) for k in ([0], [0, 1])]
    for F in results:
        clear = exact[: len(F)] > 1e8 * np.finfo(dtype).tiny
        np.testing.assert_allclose(F[clear], exact[: len(F)][clear], rtol=tolerance)


@pytest.mark.parametrize(("n", "dtype", "tolerance"), [(7, "f", 1e-3), (16, "d", 1e-7)])
def test_transition_probabilities_in_a_large_matrix(lib, n, dtype, tolerance):
    A, exact = birth_and_death(n, dtype)
    F = lib.call(expm, np.kron(A, np.eye(5, dtype=dtype)))[:, ::5, ::5]
    clear = exact[0] > 1e8 * np.finfo(dtype).tiny
    np.testing.assert_allclose(F[clear], exact[0][clear], rtol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("d", 1e-14), ("f", 1e-5)])
def test_three_changes_in_a_codon(lib, dtype, tolerance):
    # Three sites change independently, so the exponential is a Kronecker product.
    site, eye = generator(np.ones((4, 4))), np.eye(4)
    A = sum(
        np.kron(np.kron(a, b), c) for a, b, c in np.eye(3)[..., None, None] * (site - eye) + eye
    )
    for t in 2.0 ** np.array([-30, -20, -10, -4]):
        P = eye - math.expm1(-4 * t) / 4 * site
        F = lib.call(expm, (t * A).astype(dtype))
        np.testing.assert_allclose(F, np.kron(np.kron(P, P), P), rtol=tolerance)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_gradient_of_a_logarithm(name):
    A, exact = birth_and_death(6, "d")
    for i in 0, 12, 24:
        if name == "jax":
            found = jax.grad(lambda M: jax.numpy.log(expm(M)[0, 5]))(A[i])
        else:
            found = torch.func.grad(lambda M: expm(M)[0, 5].log())(torch.tensor(A[i]))
        slope = frechets(A[i].T, 0, np.eye(6, k=5))[0] / exact[0, i, 0, 5]
        np.testing.assert_allclose(found, slope, rtol=1e-12)


def test_chain_of_integrators(lib):
    A, b, dt = np.eye(6, k=1), np.eye(6)[5], 1e-7
    exact = [dt**k / math.factorial(k) for k in range(6, 0, -1)]
    np.testing.assert_allclose(lib.call(discretize, A, b, dt)[1], exact, rtol=1e-14)
    u = phi_multiply(lib.array(A), [None, lib.array(b)], dt)
    np.testing.assert_allclose(lib.numpy(u), exact, rtol=1e-14)


def test_a_negligible_entry_counts_as_zero():
    A = 1e-9 * (np.eye(6, k=1) + 1e-80)
    assert expm(A)[0, 5] == pytest.approx(1e-45 / 120, rel=1e-14, abs=0)


def test_matrices_without_zeros_keep_a_low_degree(rng):
    G = 1e-9 * rng.standard_normal((6, 6))
    assert [plan(A, 0).degree for A in (G, G - G.T, 0 * G, np.triu(G, -1))] == [2, 2, 1, 30]
