"""Errors in units of max(κ, 1)·u, on the kinds of matrices that integrators meet."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg

from bench.families import FAMILIES, sample, with_conditions
from bench.oracle import conditions, error, phis, phis_by_solves, unit_roundoff
from cases import like
from phimat import expm, phi


@pytest.mark.parametrize("single", [False, True], ids=["double", "single"])
@pytest.mark.parametrize("family", FAMILIES)
def test_families(lib, family, single):
    A, exact, kappa = sample(family, single, 6, 30)
    for p in (0, 1, 8) if lib.name == "jax" else range(9):
        results = [lib.call(phi, A, range(p + 1))]
        if lib.name == "numpy":  # alone, each matrix takes its own degree
            results.append(np.stack([phi(M, range(p + 1)) for M in A], axis=1))
        for F in results:
            assert (error(F, exact[: p + 1]) / kappa[: p + 1]).max() < 25 * unit_roundoff(A.dtype)


def side_by_side(A):
    """Six copies of each matrix on a diagonal, which have its exponential and its condition."""
    return np.kron(A, np.eye(6, dtype=A.dtype))


@pytest.mark.parametrize("single", [False, True], ids=["double", "single"])
def test_the_fewer_products_of_large_exponentials(lib, single):
    for family in FAMILIES:
        A, exact, kappa = sample(family, single, 6, 30)
        units = error(lib.call(expm, side_by_side(A)), side_by_side(exact[0])) / kappa[0]
        assert units.max() < 25 * unit_roundoff(A.dtype), family


@pytest.mark.parametrize("family", FAMILIES)
def test_never_far_worse_than_scipy(family):
    A, exact, _ = sample(family, False, 6, 30)
    theirs = np.maximum(error(scipy.linalg.expm(A), exact[0]), 2.0**-53)
    for ours in expm(A), phi(A, range(5))[0]:
        assert (error(ours, exact[0]) / theirs).max() < 100


def test_auto_mends_the_weakness_of_pade(rng):
    A = 0.05 * rng.standard_normal((6, 6)) - 28 * np.eye(6)
    auto, pade = (error(phi(A, range(8), method=m)[0], phis(A, 0)[0]) for m in ("auto", "pade"))
    assert auto < 1e-14 < 1e-11 < pade


def test_slow_modes_survive_many_doublings(rng):
    A = rng.standard_normal((4, 4)) - np.diag([1e12, 0, 0, 0])
    assert error(phi(A, range(3)), phis(A, 2)).max() < 1e-14


@pytest.mark.parametrize("p", range(11))
def test_nearly_defective_matrix(p):
    A = np.array([[-4999.0, 5000], [-5000, 5001]])
    exact = phis(A, p)
    assert (error(phi(A, range(p + 1)), exact) / conditions(A, exact)).max() < 10 * 2.0**-53


@cache
def far_from_normal(dtype):
    """Large triangles in a random basis: their products cancel."""
    rng, batch = np.random.default_rng(0), np.empty((30, 6, 6), dtype)
    U = np.linalg.qr(like(batch, rng)).Q
    T = np.geomspace(3, 40, 30)[:, None, None] * np.triu(like(batch, rng), 1)
    A = U @ (T + like(batch, rng) * np.eye(6)) @ U.conj().mT
    return with_conditions([(M, phis_by_solves(M, 8)) for M in A])


@pytest.mark.parametrize("dtype", [float, complex])
def test_far_from_normal(lib, dtype):
    A, exact, kappa = far_from_normal(dtype)
    for p in 0, 1, 8:
        units = error(lib.call(phi, A, range(p + 1)), exact[: p + 1]) / kappa[: p + 1]
        assert units.max() < 5 * 2.0**-53
    units = error(lib.call(expm, side_by_side(A)), side_by_side(exact[0])) / kappa[0]
    assert units.max() < 5 * 2.0**-53


@pytest.mark.parametrize("copies", [1, 18])
def test_a_square_that_vanishes_exactly(lib, copies):
    N = np.kron(np.eye(copies), 2.0**70 * np.array([[1, -1], [1, -1]]))
    F = lib.call(expm, np.stack([N, np.eye(len(N))]))
    np.testing.assert_array_equal(F[0], N + np.eye(len(N)))
    assert error(F[1], np.e * np.eye(len(N))) < 2.0**-52


@pytest.mark.parametrize("size", [2.0**10, 2.0**30, 2.0**45])
def test_the_error_follows_the_condition_number(lib, size):
    rates = np.array([[-3.0, 1, 2], [1, -1, 0], [4, 3, -7]])
    stationary = np.array([7, 13, 2]) / 22
    assert np.abs(lib.call(expm, size * rates) - stationary).max() < 10 * size * 2.0**-53
