"""The machine inside a POSIX process: limits on threads, fork, memory, and its switch."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import phimat
from phimat_backends._native import settings

# Some seconds of work in hardly any memory: each of many members is the same matrix.
PRELUDE = """
import os, signal, threading, time
import numpy as np, phimat
def batch(count):
    return np.broadcast_to(-1e20 * (np.eye(6) + 0.1), (count, 6, 6))
def is_alive(task):  # one that has been joined is listed a moment longer, with the flag PF_EXITING
    try:
        with open(f"/proc/self/task/{task}/stat") as file:
            return not int(file.read().rpartition(")")[2].split()[6]) & 4
    except (OSError, IndexError):
        return False
def most_threads(call):
    seen, done = [0], threading.Event()
    def count():
        before.add(str(threading.get_native_id()))
        while not done.wait(0.001):
            seen.append(sum(map(is_alive, set(os.listdir("/proc/self/task")) - before)))
    before, watcher = set(os.listdir("/proc/self/task")), threading.Thread(target=count)
    watcher.start(), call(), done.set(), watcher.join()
    return max(seen) + 1
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def output(code, **variables):
    clean = {k: v for k, v in os.environ.items() if not k.endswith(("_NUM_THREADS", "_NATIVE"))}
    command, environment = [sys.executable, "-c", PRELUDE + code], clean | variables
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
    return run.stdout + run.stderr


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


@on_linux
def test_limits_that_the_process_sets():
    code = """
from concurrent.futures import ThreadPoolExecutor
import dask.array, threadpoolctl
from phimat_backends._native import threads
os.sched_getaffinity = lambda _: range(4)
threadpoolctl.threadpool_limits(4)
A = batch(60_000)
def show(call):
    print(most_threads(call), end=" ")
show(lambda: phimat.expm(A))
with threadpoolctl.threadpool_limits(1):
    show(lambda: phimat.expm(A))
with ThreadPoolExecutor(4) as pool:
    meeting = threading.Barrier(4)
    list(pool.map(lambda _: meeting.wait(), range(4)))  # its threads are now there
    show(lambda: phimat.expm(dask.array.from_array(A, (15_000, 6, 6))).compute(scheduler=pool))
    show(lambda: list(pool.map(phimat.expm, [A] * 4)))
threads.cpu_quota = lambda: 1.5
threads._recent_quota.cache_clear()
show(lambda: phimat.expm(A))
"""
    free, limited, in_dask, in_pool, in_container = map(int, output(code).split())
    assert (free, limited, in_dask, in_container) == (4, 1, 1, 2)
    assert in_pool <= 4  # three helpers among all four calls, and not three for each


@on_linux
def test_jax_follows_the_limit_of_each_call():
    code = """
import jax, threadpoolctl
os.sched_getaffinity = lambda _: range(3)
threadpoolctl.threadpool_limits(3)
A = jax.numpy.asarray(batch(50_000))
def call():
    phimat.expm(A).block_until_ready()
with threadpoolctl.threadpool_limits(1):
    call(), print(most_threads(call), end=" ")
print(most_threads(call), end=" ")
with threadpoolctl.threadpool_limits(2):
    print(most_threads(call))
"""
    assert output(code) == "1 3 2\n"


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
