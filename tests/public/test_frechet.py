"""phi_frechet and phi_cond."""

import numpy as np
import pytest
import scipy.linalg

from bench.oracle import error, frechets, kronecker, one_norm, phis
from cases import awkward, like, tangents
from phimat import phi_cond, phi_frechet


@pytest.mark.parametrize(
    ("dtype", "p", "tolerance"),
    [(float, 0, 1e-14), (float, 2, 1e-14), (complex, 2, 1e-14), (np.float32, 2, 5e-6)],
)
def test_against_high_precision(lib, rng, dtype, p, tolerance):
    A = awkward(dtype)
    E = like(A, rng)
    L = lib.call(phi_frechet, A, E, range(p + 1))
    assert L.dtype == A.dtype
    assert error(L, tangents(A, p, E)).max() < tolerance


def test_each_matrix_alone(rng):
    for A in awkward():
        E = like(A, rng)
        assert error(phi_frechet(A, E, [3, 0]), frechets(A, 3, E)[[3, 0]]).max() < 1e-14


@pytest.mark.parametrize("n", [1, 2, 10, 60])
def test_against_scipy(rng, n):
    A, E = rng.standard_normal((2, n, n))
    assert error(phi_frechet(A, E, 0), scipy.linalg.expm_frechet(A, E)[1]) < 1e-13


@pytest.mark.parametrize(("dtype", "size"), [(float, 1e-290), (float, 1e290), ("f", 1e-30)])
def test_size_of_the_direction_is_immaterial(lib, rng, dtype, size):
    A = awkward(dtype)
    E = like(A, rng)
    scaled = lib.call(phi_frechet, A, E * size, range(3)).astype(float) / size
    assert error(scaled, tangents(A, 2, E)).max() < 100 * np.finfo(dtype).eps


def test_huge_norms(lib, rng):
    A = awkward()
    G = rng.standard_normal((3, 3))
    A[0] = -1e9 * (G @ G.T + np.eye(3))
    A[1] = np.diag([-1e9, -1.0, -1e15])
    A[2] = [[1.0, 1e12, 0.0], [0.0, -1.0, 0.0], [0.0, 0.0, -1e10]]
    E = like(A, rng)
    E[2] = np.triu(E[2])
    assert error(lib.call(phi_frechet, A, E, range(3)), tangents(A, 2, E)).max() < 1e-13


def test_bad_members_spoil_only_themselves(lib, rng):
    A = awkward()
    E = like(A, rng)
    exact = tangents(A, 2, E)
    A[0, 1, 1], A[1, 0, 2], E[2, 0, 0], E[5, 1, 1] = np.nan, np.inf, np.nan, np.inf
    L = lib.call(phi_frechet, A, E, range(3))
    bad = np.isin(np.arange(len(A)), [0, 1, 2, 5])
    assert np.isnan(L[:, bad]).all()
    assert error(L[:, ~bad], exact[:, ~bad]).max() < 1e-14


@pytest.mark.parametrize(("dtype", "p"), [(float, 120), (np.float32, 25)])
def test_high_index(rng, dtype, p):
    A = np.array([[-1.0, 9.0], [0.5, -13.0]], dtype)
    E = like(A, rng)
    L = phi_frechet(A, E, range(p + 1))
    assert error(L, frechets(A, p, E)).max() < 50 * np.finfo(dtype).eps


def test_broadcasting_and_promotion(rng):
    A, E = rng.standard_normal((2, 1, 3, 3)).astype("f"), 1j * rng.standard_normal((4, 3, 3))
    L = phi_frechet(A, E, 1)
    assert (L.shape, L.dtype) == ((2, 4, 3, 3), np.complex128)
    assert error(L[1, 2], frechets(A[1, 0], 1, E[2])[1]) < 1e-14


@pytest.mark.parametrize(
    ("E", "message"), [(np.ones((4, 3, 3)), "do not broadcast"), (np.ones(3), "last two axes")]
)
def test_mismatched_direction(E, message):
    with pytest.raises(ValueError, match=message):
        phi_frechet(np.ones((2, 3, 3)), E, 0)


def exact_condition(A, j):
    return one_norm(kronecker(A, j)[j]) * one_norm(A) / one_norm(phis(A, j)[j])


def test_small_conditions_are_exact(lib):
    A = awkward()
    exact = [exact_condition(M, 1) for M in A]
    np.testing.assert_allclose(lib.call(phi_cond, A, 1), exact, rtol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
def test_conditions_are_close_lower_bounds(lib, rng, dtype):
    A = like(np.empty((8, 6, 6), dtype), rng) * rng.uniform(0.1, 4, (8, 1, 1))
    ratio = lib.call(phi_cond, A, [2])[0] / [exact_condition(M, 2) for M in A]
    assert ratio.dtype == float
    assert 0.5 < ratio.min() <= ratio.max() < 1 + 1e-11


def test_condition_of_degenerate_input():
    assert phi_cond(np.zeros((0, 3, 3)), [0, 1]).shape == (2, 0)
    assert phi_cond(np.zeros((0, 0)), 0) == 0
    A = np.array([np.nan, 1e3, -1e3, 700.0])[:, None, None] * np.eye(5)
    np.testing.assert_allclose(phi_cond(A, 0), [np.nan, np.nan, np.nan, 700.0])
