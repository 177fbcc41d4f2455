"""The kernels serve what they should, in one launch. The `lib` fixture tests their accuracy too."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

import phimat
from bench.oracle import error, phis
from cases import like
from kernels import KINDS, assert_close, case, matrices
from libraries import LIBRARIES
from phimat_backends import NUMPY, find
from phimat_backends._native import devices, generate, tape

# In real single precision the first order has a thread for each matrix, and the second a group.
ORDERS = [2, 7]


@pytest.mark.parametrize(
    ("n", "dtype"), [(2, "float32"), (2, "complex128"), (7, "complex64"), (7, "float64")]
)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind(target, served, kind, n, dtype):
    n = min(n, 4) if kind == "curvature" else n  # which doubles the order
    operation, operands = case(kind, n, dtype)
    arrays = [target.array(x) for x in operands]
    found = target.numpy(find(arrays[0]).apply(operation, *arrays))
    assert served == [True]
    assert_close(found, NUMPY.apply(operation, *operands))


def test_every_code_of_the_machine_is_translated():
    from phimat_backends._native._machine import CODES

    codes = {code for code in CODES if tape.kind(code) in ("map", "fold")}
    assert codes - {*generate._MAPS, *generate._TERMS} == {"SUB_PRODUCT"}  # only a solve's


@pytest.mark.parametrize("n", ORDERS)
def test_public_calls_take_one_kernel(target, served, rng, n):
    A, v = like(np.zeros((5, n, n), "f"), rng), like(np.zeros((5, n), "f"), rng)
    for function, *args in [
        (phimat.phi, A, [0, 1]),
        (phimat.phi_frechet, A, A[0], [0, 1]),
        (lambda A, v: phimat.phi_multiply(A, [v, v, None, v], 0.5), A, v),
        (lambda A, B: phimat.discretize(A, B, 0.5, hold="first")[1], A, v[..., None]),
        (phimat.gramian, A, A[0], 0.5),
        (phimat.phi_elementwise, A, [0, 1, 14]),
    ]:
        served.clear()
        found = target.call(function, *args)
        assert served == [True]
        assert_close(found, function(*args))


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("n", ORDERS)
def test_strides(target, served, rng, n, dtype):
    A = like(np.zeros((4, 3, 4, 3, 4, 2 * n, 2 * n), dtype), rng) / n
    X, xp = target.array(A), find(target.array(A)).xp
    views = [
        lambda x, _: x[1, 2, 3, 1, 2, n:, :n],
        lambda x, _: x[1:, 0, 0, :, 1, 1::2, ::2].mT,
        lambda x, _: x[::2, 1:, ::3, ::2, 1:, :n, n:],  # five axes that do not merge
        lambda x, xp: xp.broadcast_to(x[:, :1, 0, 0, 0, :1, :n], (2, 4, 70, n, n)),
    ]
    if "torch" not in target.name:
        views.append(lambda x, _: x[::-1, 0, 0, ::-2, 0, ::-2, :n])
    for view in views:
        assert_close(target.numpy(phimat.phi(view(X, xp), [0, 1])), phimat.phi(view(A, np), [0, 1]))
    assert served == [True] * len(views)


@pytest.mark.parametrize("n", ORDERS)
def test_a_huge_or_nan_matrix_spoils_no_other(target, n):
    A = matrices(n, "float32")
    together = target.call(phimat.phi, A, [0, 1])
    for i, M in enumerate(A):
        np.testing.assert_array_equal(together[:, i], target.call(phimat.phi, M, [0, 1]))
    assert np.isnan(together[:, 4]).all()
    assert error(together[1, 2], phis(A[2], 1)[1]) < 1e-5


def test_the_rest_takes_the_array_path(target, served, rng):
    for n, method, expected in (16, "auto", True), (64, "auto", False), (3, "pade", False):
        A = like(np.zeros((2, n, n), "f"), rng) / n
        served.clear()
        assert_close(target.call(phimat.phi, A, 0, method=method), phimat.expm(A))
        assert served == [expected]
    assert target.call(phimat.expm, np.zeros((0, 3, 3))).shape == (0, 3, 3)


def test_order_16_fits_the_least_shared_memory():
    operation, extents = KINDS["value"][0], [(1, 16, 16)]
    source = devices.source_of(operation, np.dtype("f"), extents, "opencl", 32 << 10)
    assert (source.threads, source.members) == (128, 1)


def test_operands_that_do_not_match_are_refused(target, served):
    operation, (A, E) = case("tangent", 2, "float32")
    for other in E[:, :1], E.astype("float16"):  # a kernel would read beyond their ends
        X, Y = target.array(A), target.array(other)
        with suppress(ValueError, RuntimeError):  # the array path may have its own objection
            find(X).apply(operation, X, Y)
    assert not any(served)


def test_threads_share_one_kernel(fresh, monkeypatch):
    compiled, generate = [], devices.generate
    monkeypatch.setattr(devices, "generate", lambda *x: compiled.append(x) or generate(*x))
    A = matrices(2, "float32")
    X = fresh.array(A)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: fresh.numpy(phimat.expm(X)), range(4)))
    assert len(compiled) == 1
    for found in results:
        assert_close(found, phimat.expm(A))


def test_a_launch_waits_for_its_operand_and_keeps_it_alive(target, rng):
    A = like(np.zeros((20_000, 2, 2), "f"), rng) / 4
    X = target.array(A)
    for _ in range(10):  # each operand is dropped, and its memory may go to the next
        with find(X).context(X):
            X, A = (phimat.phi(x, [0, 1])[1, ...].mT * -0.5 for x in (X, A))
    assert_close(target.numpy(X), A)


@pytest.mark.skipif("dpnp" not in LIBRARIES, reason="ci/device runs it")
def test_dpnp_keeps_the_queue_and_the_kind_of_memory(served):
    import dpctl
    import dpnp

    A, queue = matrices(2, "float32"), dpctl.SyclQueue("opencl", property="enable_profiling")
    F = phimat.phi(dpnp.asarray(A, sycl_queue=queue, usm_type="shared"), [0, 1])
    assert (F.sycl_queue, F.usm_type, served) == (queue, "shared", [True])
    assert_close(F.asnumpy(), phimat.phi(A, [0, 1]))


@pytest.mark.skipif("dpnp" not in LIBRARIES, reason="ci/device runs it")
def test_dpnp_does_not_wait_for_earlier_work():
    import dpctl.utils
    import dpnp

    A, many = dpnp.asarray(matrices(2, "float32")), dpnp.ones((500_000, 2, 2), dtype="float32")
    calls = phimat.expm, lambda A: phimat.gramian(A, A, 0.5)
    order = dpctl.utils.SequentialOrderManager[A.sycl_queue]
    for call in calls:
        call(A)  # which compiles
    for _ in range(10):
        many = phimat.expm(-many)
    earlier = order.submitted_events[-1]
    for call in calls:
        call(A)
    assert earlier.execution_status != dpctl.event_status_type.complete
