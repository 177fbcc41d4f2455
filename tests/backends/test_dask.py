"""Dask arrays: lazy, and computed chunk by chunk."""

import dask
import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

from bench.oracle import error, phis
from phimat import discretize, expm, phi, phi_cond, phi_elementwise, phi_frechet, phi_multiply, plan


@pytest.fixture
def A(rng):
    return 3 * rng.standard_normal((6, 5, 4, 4))


@pytest.mark.parametrize("chunks", [-1, (2, 3, 4, 4), (4, 5, 2, 3), 1, ((5, 0, 1), 5, 4, (1, 3))])
def test_any_chunking(A, chunks):
    F = phi(da.from_array(A, chunks=chunks), [2, 0])
    assert isinstance(F, da.Array)
    assert error(F.compute(), phis(A, 2)[[2, 0]]).max() < 1e-13


def test_nothing_is_computed_until_asked(A):
    def refuse(*_, **__):
        raise AssertionError("computed")

    X = da.from_array(A.astype("f"), chunks=(2, 5, 4, 4))
    with dask.config.set(scheduler=refuse):
        F, scaling = expm(X), plan(X, 1).scaling
    assert (F.chunks, F.dtype, scaling.shape) == (X.chunks, np.float32, (6, 5))


def test_one_chunk_needs_only_its_own_input(A):
    def guarded(block, block_id):
        assert block_id[0] == 1
        return block

    X = da.from_array(A, chunks=(2, 5, 4, 4)).map_blocks(guarded, meta=A[:0, :0, :0, :0])
    assert error(expm(X)[2:4].compute(), phis(A[2:4], 0)).max() < 1e-13


def test_joining_matrix_axes_does_not_swell_the_chunks():
    X = da.zeros((1000, 3, 8, 8), chunks=(1000, 3, 2, 2))
    assert np.prod(expm(X).chunksize) <= np.prod(X.chunksize)


def test_a_shared_matrix_keeps_the_chunks_of_the_times():
    Bd = discretize(np.eye(2), np.ones(2), da.ones(6, chunks=2))[1]
    assert Bd.chunks[0] == (2, 2, 2)
    np.testing.assert_allclose(Bd.compute(), np.e - 1)


def test_batch_of_unknown_length(A):
    X = da.from_array(A[:, 0], chunks=(2, 4, 4))
    kept = A[A[:, 0, 0, 0] > 0, 0]
    assert error(expm(X[X[:, 0, 0] > 0]).compute(), phis(kept, 0)).max() < 1e-13


@pytest.mark.parametrize(
    ("dtype", "result"), [(int, float), ("e", "e"), (">f8", float), ("F", "F")]
)
def test_dtypes(dtype, result):
    F = expm(da.from_array(np.eye(2, k=1, dtype=dtype), chunks=1))
    assert F.dtype == F.compute().dtype == result
    np.testing.assert_array_equal(F.compute(), [[1, 1], [0, 1]])


def test_empty_batch():
    assert phi(da.zeros((0, 3, 3)), range(2)).compute().shape == (2, 0, 3, 3)


def test_two_operands_chunked_differently(A):
    L = phi_frechet(da.from_array(A, chunks=2), da.from_array(A[0], chunks=3), 1)
    assert error(L.compute(), phi_frechet(A, A[0], 1)).max() < 1e-13


@pytest.mark.parametrize(
    "f",
    [
        lambda A: phi_cond(A, 1),
        lambda A: phi_elementwise(A, [1, 2]),
        lambda A: phi_multiply(A, [A[..., 0], A[..., 1]], 0.5),
        lambda A: discretize(A, A, 0.5, hold="first")[1],
    ],
)
def test_other_functions_are_lazy_too(A, f):
    np.testing.assert_allclose(f(da.from_array(A, chunks=(3, 5, 4, 4))).compute(), f(A), 1e-10)


def test_on_a_cluster_of_processes(A):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        F = phi(da.from_array(A, chunks=(2, 3, 2, 4)), range(3), method="pade").compute()
    assert error(F, phis(A, 2)).max() < 1e-12
