"""Inputs of kinds that have broken other libraries."""

import math

import numpy as np
import pytest

from bench.oracle import error, frechets, phis
from phimat import phi, phi_elementwise, phi_frechet

pytestmark = pytest.mark.parametrize("method", ["auto", "pade"])
U = 2.0**-53


@pytest.fixture
def run(lib, method):
    return lambda A, k=0, dtype=float: lib.call(phi, np.array(A, dtype), k, method=method)


def test_entries_spanning_31_orders(run):
    A = np.diag([1.001001e-12, 1.001001e-12, 0], -1)
    A[0] = -0.0600094776, -1373346930.0, -1.16936523e19, 1.001001e-12
    assert run(A)[0, 0] == pytest.approx(0.9410933177997882, rel=1e-15)
    assert error(run(A), phis(A, 0)[0]) < 1e-15


@pytest.mark.parametrize("corner", [1e4, 1e8, 1e17, 1e300])
def test_large_corner(run, corner):
    A = np.array([[1, corner], [0, -1]])
    exact = np.array([[math.e, corner * math.sinh(1)], [0, 1 / math.e]])
    np.testing.assert_allclose(run(A), exact, rtol=4 * U)
    np.testing.assert_allclose(run(A.T), exact.T, rtol=4 * U)


def test_huge_negative_definite(run, rng):
    G = rng.standard_normal((10, 10))
    assert not run(-1e6 * G @ G.T, dtype=np.float32).any()


def test_row_and_column_norms_differ(run):
    A = np.zeros((5, 5))
    A[:, 0] = 59.21328249, 75.60752824, 35.92043973, 1.09347211, 59.51893521
    for M in A, A.T:
        assert error(run(M), phis(M, 0)[0]) < 20 * U


def test_underflow(run):
    F = run([[-247.044225955, 0.0], [6283.1853, -6283.1853]])
    assert F[0, 0] == pytest.approx(5.129273793069993e-108, rel=1e-15, abs=0)
    np.testing.assert_allclose(run(np.diag([-100, -200])), np.diag(np.exp([-100, -200])), 1e-15)


def test_overflow_depends_on_the_precision(run):
    A = np.array([[[1, 1, -1], [1, -1, -1], [1, 10, 200]], np.ones((3, 3))])
    single, exact = run(A, dtype=np.float32), phis(A, 0)[0]
    assert not np.isfinite(single[0]).all()
    assert error(single[1], exact[1]) < 1e-6
    assert error(run(A), exact).max() < 1e-13


def test_only_the_exponential_overflows(run):
    z = np.array([709.7827128933839, 709.782712893384, 716.0])
    np.testing.assert_allclose(run(z[:, None, None], 1).ravel(), phi_elementwise(z, 1), 1e-14)


def test_close_eigenvalues(run):
    gaps = np.array([0, 1e-14, 1e-12, 1e-8, 1e-4])[:, None, None]
    A = 20 * np.eye(3, k=1) - 6 * np.eye(3) + gaps * np.diag([0, 1, 2])
    assert error(run(A), phis(A, 0)[0]).max() < 10 * U
    for M in A:
        assert error(phi_frechet(M, M.T, 0), frechets(M, 0, M.T)[0]) < 1e-14


@pytest.mark.parametrize(
    "A",
    [
        [[-1, 1e3], [-1e-3, -1 + 1e-9]],
        [[-700, 1e6], [0, 700]],
        [[-2000, 1], [0, -1]],
        [[0, 1e5], [-1e5, 0]],
        [[1, 3], [2, -4]],
    ],
)
def test_closed_forms_neither_cancel_nor_overflow(run, A):
    for M in np.array(A, float), np.array(A, float).T:
        assert error(run(M), phis(M, 0)[0]) < 40 * U


def test_schur_form_keeps_its_blocks_exact(run, rng):
    T = 1e4 * np.triu(rng.standard_normal((5, 5)), 1) - np.diag([1, 1, 40, 0.5, 0.5])
    T[[0, 1, 3, 4], [1, 0, 4, 3]] = 4e3, -1e3, 8, -2
    for M in T, T.T:
        F, exact = run(M), phis(M, 0)[0]
        np.testing.assert_array_equal(F == 0, exact == 0)
        for block in np.s_[:2, :2], np.s_[2:3, 2:3], np.s_[3:, 3:]:
            assert error(F[block], exact[block]) < 10 * U


def test_pascal_triangle(run):
    pascal = [[math.comb(i, j) for j in range(8)] for i in range(8)]
    np.testing.assert_allclose(run(np.diag(np.arange(1, 8), -1)), pascal, rtol=1e-14)


def test_zero_matrix(run):
    F = run(np.zeros((2, 2)), range(5), np.float32)
    np.testing.assert_allclose(F, [np.eye(2) / math.factorial(k) for k in range(5)], 1e-7)


def test_markov_generator(run):
    np.testing.assert_allclose(run([[-800, 800], [800, -800]]), 0.5, rtol=1e-13)


def test_extreme_input(run):
    assert np.isnan(run(np.diag([-np.inf] * 2))).all()
    assert not run(np.diag([-np.finfo(float).max] * 2)).any()


def test_small_rotation_in_any_batch(run):
    R, c, s = np.array([[0, -0.04], [0.04, 0]]), math.cos(0.04), math.sin(0.04)
    for F in run(R), run([R, 1e9 * R, 0 * R])[0]:
        np.testing.assert_allclose(F, [[c, -s], [s, c]], rtol=2 * U)


def test_complex(run):
    A = np.array([[5e-05 - 1e-4j, 0.002 + 1e-4j], [-0.002 + 0.001j, 9e-4 + 7e-4j]], np.complex64)
    np.testing.assert_allclose(run(A, dtype=A.dtype), phis(A, 0)[0], rtol=3e-7)
    F = run([[1j, 2j], [2j, 3j]], dtype=complex)
    assert error(F @ F.conj().T, np.eye(2)) < 20 * U


def test_tiny_arguments(run):
    A = np.array([1e-4, 1e-8, 1e-12, 1e-16])[:, None, None] * [[-2, 1], [1, -2]]
    assert error(run(A, range(5)), phis(A, 4)).max() < 4 * U
