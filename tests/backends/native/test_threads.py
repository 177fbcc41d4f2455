"""The machine among other threads, on any platform, with or without the GIL."""

import os
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import phimat
from phimat._kernel.operations import Phi
from phimat_backends._native import programs, settings

PRELUDE = """
import os, signal, sys, threading, time
import numpy as np, phimat
from phimat._kernel.operations import Phi
from phimat_backends._native import programs, threads
def endless(limit):
    A = np.broadcast_to(-1e20 * (np.eye(6) + 0.1), (1, 10**12, 6, 6))
    result = np.lib.stride_tricks.as_strided(np.empty((6, 6)), A.shape, (0, 0, 48, 8))
    recording = programs.prepare("baseline", Phi((0,)), A.dtype, A.shape).recording
    recording.run(int, result[:, :1], A[:, :1])
    return lambda: recording.run(lambda: limit, result, A)
"""


def output(code):
    clean = {k: v for k, v in os.environ.items() if not k.endswith(("_THREADS", "_NATIVE"))}
    command = [sys.executable, "-c", PRELUDE + code]
    run = subprocess.run(command, env=clean, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    return run.stdout + run.stderr


@pytest.mark.parametrize("n", [3, 20])
def test_threads_do_not_change_the_bits(rng, n):
    A = rng.standard_normal((1, 30_000 // n**2, n, n)) * 10 ** rng.uniform(-1, 1, (1, n))
    A[0, ::17], A[0, 5, 0, 0] = np.triu(A[0, ::17]), np.nan
    launch, results = programs.prepare("baseline", Phi((0, 2)), A.dtype, A.shape), set()
    for threads in 1, 2, 7:
        result, asked = np.empty(launch.shape), []
        launch.recording.run(lambda k=threads, asked=asked: asked.append(1) or k, result, A)
        results.add(result.tobytes())
        assert asked
    assert len(results) == 1


def test_a_long_batch_releases_the_gil_and_leaves_no_member_out():
    A = np.broadcast_to(-1e20 * (np.eye(6) + 0.1), (1, 40_000, 6, 6))
    launch = programs.prepare("baseline", Phi((0,)), A.dtype, A.shape)
    result = np.full(launch.shape, np.nan)
    worker = threading.Thread(target=launch.recording.run, args=(lambda: 3, result, A))
    worker.start()
    midway = False
    while worker.is_alive() and not midway:
        midway = result[0, 0, 0, 0] == 0 != result[0, -1, 0, 0]
    worker.join()
    assert midway
    assert not result.any()


def test_ctrl_c_stops_a_long_batch():
    code = """
run = endless(2)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
try:
    run()
except KeyboardInterrupt:
    print("stopped", phimat.expm([[0.0]]))
"""
    assert output(code) == "stopped [[1.]]\n"


def test_a_daemon_thread_at_exit():
    # The exit is slow, and reuses the stack of any thread that has ended.
    code = """
class Lingering:
    def __del__(self, lock=threading.Lock(), write=os.write):
        lock.acquire(), lock.acquire(timeout=0.3)  # on Windows, time.sleep fails this late
        for _ in range(3):
            self.run(lambda: 16, self.result, self.A)
        write(1, b"closed")
lingering, A = Lingering(), np.ones((1, 20_000, 6, 6))
recording = programs.prepare("baseline", Phi((0,)), A.dtype, A.shape).recording
recording.run(int, result := np.empty(A.shape), A)
lingering.run, lingering.result, lingering.A = recording.program.run, result, A
sys.modules["lingering"] = lingering
del lingering
threading.Thread(target=endless(4), daemon=True).start()
time.sleep(0.1)
"""
    assert output(code) == "closed"


def test_the_limit_of_threadpoolctl():
    code = """
from threadpoolctl import threadpool_info, threadpool_limits
with threadpool_limits(1):
    seen = [threads.thread_limit()]
seen.append(threads.thread_limit() == threads.standing_limit())
with threadpool_limits(1, "blas"):
    seen.append(threads.thread_limit())
print(seen if threadpool_info() else "no pool")
"""
    seen = output(code)
    if seen == "no pool\n":
        pytest.skip("threadpoolctl cannot limit this NumPy's BLAS")
    assert seen == "[1, True, 1]\n"


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="Python has a GIL")
def test_the_gil_stays_off():
    assert output("phimat.expm([[1.0]]); print(sys._is_gil_enabled())") == "False\n"


def test_threads_that_fill_the_caches_at_once(rng):
    A, large = rng.standard_normal((40, 5, 5)), rng.standard_normal((130, 130)) / 5
    S, v = sparse.diags_array([1e3, -2e3, 1e3], offsets=[-1, 0, 1], shape=(300, 300)), np.ones(300)
    shared = phimat.prepare(S)
    calls = [
        lambda: phimat.phi(A[0], range(3)),
        lambda: phimat.phi(np.triu(A[1]), range(3)),  # adds a tape to the same program
        lambda: phimat.phi(A[2] - 1e30 * np.eye(5), range(3)),  # and another
        lambda: phimat.phi(A, 2),
        lambda: phimat.phi(A[3], 1, method="pade"),
        lambda: phimat.phi(large, 1),  # off the tape, in kept memory
        lambda: phimat.phi_elementwise(A, 3),
        lambda: phimat.discretize(A[0], A[1], 0.1)[1],
        lambda: phimat.gramian(A[0], A[1]),
        lambda: phimat.phi_multiply(A[0], A[1, :2]),
        lambda: phimat.phi_multiply(S, [v, v]),
        lambda: phimat.phi_multiply(shared, [v, v], 0.5),
        lambda: phimat.integrate(lambda t, y: -(y**3), v[:3], [0, 1], rtol=1e-3).y,
    ]
    count, interval = 4, sys.getswitchinterval()
    barrier = threading.Barrier(count, programs.forget, timeout=300)

    def work(seed):
        results = []
        for turn in range(2):
            barrier.wait()
            results += [(k, calls[k]()) for k in np.roll(range(len(calls)), -seed * turn)]
        return results

    sys.setswitchinterval(1e-5)
    try:
        with settings.use(settings.variants()[0]), ThreadPoolExecutor(count) as pool:
            results, expected = list(pool.map(work, range(count))), [call() for call in calls]
    finally:
        sys.setswitchinterval(interval)
    for k, result in (pair for each in results for pair in each):
        np.testing.assert_array_equal(result, expected[k], f"call {k}")
