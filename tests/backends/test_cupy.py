"""What is peculiar to CuPy, on the stand-in. The `lib` fixture gives it the common tests."""

import importlib
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bench.oracle import error, phis
from calls import CALLS
from cases import action, awkward
from libraries import LIBRARIES
from phimat import discretize, expm, phi, phi_multiply, prepare
from phimat_backends import find

cupy, sparse = map(importlib.import_module, ["cupy", "cupyx.scipy.sparse"])
LIB = LIBRARIES.get("cupy") or LIBRARIES["standin"]
stand_in = pytest.mark.skipif(LIB.name != "standin", reason="it looks inside the stand-in")


@stand_in
def test_the_stand_in_is_strict():
    here, there = cupy.ones(2), LIB.array([1.0, 2.0])
    for kind, misuse in [
        (TypeError, lambda: np.asarray(here)),
        (TypeError, lambda: here + np.ones(2)),
        (TypeError, lambda: cupy.sum([1, 2])),
        (TypeError, lambda: cupy.eye(2, device=0)),
        (AttributeError, lambda: cupy.linalg.diagonal),
        (ValueError, lambda: here + there),
        (ValueError, lambda: there * 2),
        (ValueError, lambda: cupy.linalg.solve(cupy.ones((3, 2, 2)), cupy.eye(2))),
    ]:
        with pytest.raises(kind):
            misuse()
    uploading = cupy.asarray([1.0])
    with cupy.cuda.Stream(), pytest.raises(RuntimeError):
        uploading + 1


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [np.float16, np.complex64, np.int32])
@pytest.mark.parametrize("members", [slice(2, 7), slice(0)], ids=["full", "empty"])
def test_results_are_on_the_operands_device(name, dtype, members):
    A = awkward(dtype)[members] // 4 if dtype is np.int32 else awkward(dtype)[members] / 4
    X, current = LIB.array(A), cupy.cuda.Device().id
    found, expected = CALLS[name](X), CALLS[name](A)
    assert (found.device, cupy.cuda.Device().id) == (X.device, current)
    np.testing.assert_allclose(found.get(), expected, rtol=2e-3, atol=1e-4, strict=True)


@pytest.mark.parametrize("kind", ["matrix", "array"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_sparse_matrices_and_arrays(rng, form, kind):
    A, w = np.triu(rng.standard_normal((6, 6)), -1), rng.standard_normal((2, 6))
    X = LIB.array(A)
    with X.device:
        S = getattr(sparse, f"{form}_{kind}")(X)
    u = phi_multiply(S, w, 0.5)
    F = expm(S)
    assert F.device == u.device == X.device
    assert error(F.get(), phis(A, 0)[0]) < 1e-14
    np.testing.assert_allclose(u.get(), action(A, w, 0.5), rtol=1e-12)


@stand_in
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_tf32_changes_nothing_and_is_kept(monkeypatch, dtype):
    A = cupy.asarray(awkward(dtype)[3])

    def results():
        ours = phi(A, 1), discretize(A, A, 0.5)[1], phi_multiply(lambda v: A @ v, A[0])
        return [x.get().tobytes() for x in (*ours, A @ A)]

    *plain, square = results()
    monkeypatch.setenv("CUPY_TF32", "1")
    monkeypatch.setattr(cupy._core, "_single", None)
    *found, lowered = results()
    assert found == plain
    assert lowered != square


@stand_in
def test_tf32_that_cannot_be_turned_off_is_warned_of(monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    monkeypatch.delattr(cupy._core, "set_compute_type")
    monkeypatch.setattr(cupy._core, "_single", 1)
    with pytest.warns(RuntimeWarning, match="unset CUPY_TF32"):
        expm(cupy.eye(2, dtype=cupy.float32))


def test_streams_share_no_constant():
    A, constants = cupy.asarray(awkward(), blocking=True), []
    for stream in [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]:
        with stream:
            assert error(phi(A, range(8)).get(), phis(awkward(), 7)).max() < 1e-13
            constants.append(find(A).constant(A, range, 3))
            assert find(A).constant(A, range, 3) is constants[-1]
    assert constants[0] is not constants[1]
    assert (constants[0] + constants[1]).tolist() == [0, 2, 4]  # both have arrived


@stand_in
def test_two_host_reads():
    A, counts = LIB.array(awkward()), cupy._array.counts
    before = counts.reads
    phi(A, range(3))
    assert counts.reads - before == 2


@stand_in
def test_cupy_13_is_refused_clearly(monkeypatch):
    monkeypatch.delattr(cupy.ndarray, "mT")
    monkeypatch.delitem(sys.modules, "phimat_backends._cupy", raising=False)
    with pytest.raises(ImportError, match="needs CuPy 14 or later"):
        expm(cupy.eye(2))


def test_threads_share_the_factors_of_a_prepared_matrix(rng, caplog):
    A, w = 1e5 * (np.eye(400, k=1) + np.eye(400, k=-1) - 2 * np.eye(400)), rng.random((8, 400))
    ready = prepare(sparse.csr_matrix(cupy.asarray(A)))

    def step(v):
        return phi_multiply(ready, cupy.asarray(v, blocking=True)).get()

    alone = [step(v) for v in w]
    with caplog.at_level("DEBUG", "phimat"), ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(step, w)), alone)
    assert "the host" not in caplog.text
