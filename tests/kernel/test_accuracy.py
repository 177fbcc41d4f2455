"""Errors in units of max(κ, 1)·u, on the kinds of matrices that integrators meet."""

import numpy as np
import pytest
import scipy.linalg

from bench.families import FAMILIES, sample
from bench.oracle import conditions, error, phis, unit_roundoff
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


@pytest.mark.parametrize("p", [1, 4, 10])
def test_nearly_defective_matrix(p):
    A = np.array([[-4999.0, 5000], [-5000, 5001]])
    exact = phis(A, p)
    assert (error(phi(A, range(p + 1)), exact) / conditions(A, exact)).max() < 10 * 2.0**-53
