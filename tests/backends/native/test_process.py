"""The machine inside a process: threads, signals, fork, memory, and its switch."""

import os
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest

import phimat
from phimat._kernel.operations import Phi
from phimat_backends._native import programs, settings

# Some seconds of work in hardly any memory: each of many members is the same matrix.
PRELUDE = """
import os, signal, threading, time
import numpy as np, phimat
def batch(count):
    return np.broadcast_to(-1e20 * (np.eye(6) + 0.1), (count, 6, 6))
def most_threads(call):
    seen, done = [0], threading.Event()
    def count():
        while not done.wait(0.001):
            seen.append(len(os.listdir("/proc/self/task")))
    watcher = threading.Thread(target=count)
    watcher.start()
    before = len(os.listdir("/proc/self/task"))
    call(), done.set(), watcher.join()
    return max(seen) - before + 1
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def output(code, **variables):
    clean = {k: v for k, v in os.environ.items() if not k.endswith(("_NUM_THREADS", "_NATIVE"))}
    command, environment = [sys.executable, "-c", PRELUDE + code], clean | variables
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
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


@on_linux
def test_thread_limits():
    code = """
import torch
A = batch(30_000)
print(most_threads(lambda: phimat.expm(A)), end=" ")
os.environ["OMP_NUM_THREADS"] = "1"
print(most_threads(lambda: phimat.expm(A)), end=" ")
T = torch.tensor(A[:1]).expand(A.shape)
for threads in 1, 3:
    torch.set_num_threads(threads)
    phimat.expm(T[:2])
    print(most_threads(lambda: phimat.expm(T)), end=" ")
"""
    free, *limited = map(int, output(code).split())
    assert min(len(os.sched_getaffinity(0)), 2) <= free <= len(os.sched_getaffinity(0))
    assert limited == [1, 1, 3]


def test_the_gil_is_released():
    A = np.broadcast_to(-1e20 * (np.eye(6) + 0.1), (1, 20_000, 6, 6))
    launch = programs.prepare("baseline", Phi((0,)), A.dtype, A.shape)
    result = np.full(launch.shape, np.nan)
    worker = threading.Thread(target=launch.recording.run, args=(lambda: 1, result, A))
    worker.start()
    midway = False
    while worker.is_alive() and not midway:
        midway = result[0, 0, 0, 0] == 0 != result[0, -1, 0, 0]
    worker.join()
    assert midway


def test_ctrl_c_stops_a_long_batch():
    code = """
from phimat._kernel.operations import Phi
from phimat_backends._native import programs
A = batch(10**12)[None]
result = np.lib.stride_tricks.as_strided(np.empty((6, 6)), A.shape, (0, 0, 48, 8))
recording = programs.prepare("baseline", Phi((0,)), A.dtype, A.shape).recording
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    recording.run(lambda: 2, result, A)
except KeyboardInterrupt:
    print("stopped", phimat.expm([[0.0]]))
"""
    assert output(code) == "stopped [[1.]]\n"


def test_fork_during_a_call():
    code = """
import warnings
warnings.simplefilter("ignore")
A = np.random.default_rng(0).standard_normal((5000, 6, 6))
expected = phimat.phi(A, 1)
busy = threading.Thread(target=phimat.expm, args=(batch(100_000),))
busy.start(), time.sleep(0.05)
if not (child := os.fork()):
    os._exit(int((phimat.phi(A, 1) != expected).any()))
print(os.waitpid(child, 0)[1])
busy.join()
"""
    assert output(code) == "0\n"


def test_fork_after_a_call_on_pytorchs_threads():
    code = """
import torch, warnings
warnings.simplefilter("ignore")
torch.set_num_threads(2)
A = np.random.default_rng(0).standard_normal((5000, 6, 6))
expected = phimat.phi(A, 1)
def differs():
    return int((phimat.phi(torch.from_numpy(A), 1).numpy() != expected).any())
print(differs(), flush=True)
if not (child := os.fork()):
    signal.alarm(20)
    os._exit(differs())
print(os.waitpid(child, 0)[1])
"""
    assert output(code) == "0\n0\n"


@on_linux
def test_a_failed_allocation_is_a_memory_error():
    code = """
import resource
from phimat_backends._native import settings
program = settings.machine.Program("baseline", 8, 1, 1, ((1, 1, 1),) * 2)
program.add(b"", b"", 2**27)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
try:
    program.run(int, np.empty((1, 1, 1)), np.ones((1, 1, 1)))
except MemoryError:
    print("no memory")
"""
    assert output(code) == "no memory\n"


def test_operands_are_not_copied():
    A = np.zeros((40_000, 8, 4))[:, ::2]
    with settings.use("baseline"):
        phimat.expm(A)
        tracemalloc.start()
        phimat.expm(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.01 * A.nbytes


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ("", f"tape machine: {settings.variants()[0]}"),
        ("0", "tape machine: off"),
        ("baseline", "tape machine: baseline"),
        ("vax", "PHIMAT_NATIVE=vax is ignored"),
    ],
)
def test_the_switch(value, shown):
    assert shown in output("phimat.show_config()", PHIMAT_NATIVE=value)
