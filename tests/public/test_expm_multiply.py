"""expm_multiply, and phi_multiply as SciPy's users call it."""

import contextlib
import importlib
import itertools
from unittest import mock

import numpy as np
import pytest
import scipy.sparse.linalg
from scipy import sparse

from phimat import expm_multiply, phi_multiply

with mock.patch.dict(vars(pytest.mark), fail_slow=lambda _: lambda test: test):  # SciPy's own mark
    SCIPY = importlib.import_module("scipy.sparse.linalg.tests.test_expm_multiply")
# The tests of the public function, as opposed to those of SciPy's private helpers.
METHODS = [
    (kind, name)
    for kind in (SCIPY.TestExpmActionSimple, SCIPY.TestExpmActionInterval)
    for name, test in vars(kind).items()
    if name.startswith("test") and "expm_multiply" in test.__code__.co_names
]


@pytest.fixture
def in_place_of_scipys(monkeypatch):
    monkeypatch.setattr(SCIPY, "expm_multiply", expm_multiply)
    # SciPy warns that it must estimate a LinearOperator's trace, which phimat does not need.
    for name in {"estimated_warns", "estimated"} & vars(SCIPY).keys():
        unwarned = (
            contextlib.nullcontext if name == "estimated_warns" else lambda function: function
        )
        monkeypatch.setattr(SCIPY, name, unwarned)


@pytest.mark.parametrize(("kind", "name"), METHODS, ids=[name for _, name in METHODS])
def test_scipys_own(in_place_of_scipys, kind, name):
    assert len(METHODS) >= 8
    test = getattr(kind(), name)
    if name == "test_expm_multiply" and "seed" in test.__code__.co_names:
        # An old SciPy's function draws from the global generator too, and so shifts the matrices.
        pytest.skip("without SciPy's own draws, this test meets an exponential that overflows")
    test()


@pytest.mark.parametrize("of_A", SCIPY.DTYPES)
def test_scipys_own_on_dtypes(in_place_of_scipys, of_A):
    for of_B, is_matrix in itertools.product(SCIPY.DTYPES, [False, True]):
        SCIPY.test_expm_multiply_dtype(of_A, of_B, is_matrix)


@pytest.mark.parametrize(("times", "shape"), [((), (3, 1)), ((0.5, 2, 4, False), (3, 3))], ids=str)
def test_shapes_in_every_library(lib, rng, times, shape):
    A, B = rng.standard_normal((3, 3)), rng.standard_normal(shape)
    X, expected = (
        lib.call(expm_multiply, A, B, *times),
        scipy.sparse.linalg.expm_multiply(A, B, *times),
    )
    assert X.shape == expected.shape
    np.testing.assert_allclose(X, expected, atol=1e-12)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix])
def test_sparse_columns(rng, form):
    A, B = form(np.diag(rng.random(19), 1)), form(np.eye(20)[:, :4])
    X, expected = expm_multiply(A, B), scipy.sparse.linalg.expm_multiply(A, B)
    assert sparse.issparse(X)
    assert sparse.isspmatrix(X) == sparse.isspmatrix(expected)
    np.testing.assert_allclose(X.toarray(), expected.toarray(), rtol=1e-14)


@pytest.mark.parametrize(
    ("shapes", "times", "message"),
    [
        (((2, 3), (3,)), (), "expected A to be like a square matrix"),
        (((2, 2, 2), (2,)), (), "expected A to be like a square matrix"),
        (((2, 2), (3,)), (), "shapes of matrices A .* and B .* are incompatible"),
        (((2, 2), (2, 2, 2)), (), "expected B to be like a matrix or a vector"),
        (((2, 2), (2,)), (0, 1, 1), "at least two time points are required"),
    ],
)
def test_errors_are_scipys(shapes, times, message):
    for function in expm_multiply, scipy.sparse.linalg.expm_multiply:
        with pytest.raises(ValueError, match=message):
            function(*map(np.ones, shapes), *times)


@pytest.mark.parametrize("n", [20, 10_000])
def test_a_column_is_a_vector(rng, n):
    A, (u, b) = sparse.diags_array(-rng.random(n)), rng.standard_normal((2, n, 1))
    for operator in A, A.__matmul__:
        np.testing.assert_allclose(phi_multiply(operator, u), np.exp(A.diagonal())[:, None] * u)
    np.testing.assert_array_equal(phi_multiply(A, sparse.csr_array(u)), phi_multiply(A, u))
    X = phi_multiply(A, [u, None, b], [1, 2])
    np.testing.assert_array_equal(X, phi_multiply(A, [u[:, 0], None, b[:, 0]], [1, 2])[..., None])
    assert phi_multiply([[0.0]], np.ones((2, 1))) == 2  # for n = 1 the rows stay w[0] and w[1]


def test_rows_that_were_probably_meant_as_columns(rng):
    A, W = rng.standard_normal((2, 13, 13))
    for w in W, sparse.csr_array(W[:2]):
        with pytest.warns(UserWarning, match=r"expm_multiply\(t \* A, w\)") as said:
            u = phi_multiply(A, w)
        assert said[0].filename == __file__
        np.testing.assert_array_equal(u, phi_multiply(A, list(W[: w.shape[0]])))
