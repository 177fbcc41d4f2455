"""Importing and calling phimat leave the process as it was, and warn only on purpose."""

import platform
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

from calls import CALLS
from phimat import discretize, phi_multiply

SNAPSHOT = """
import decimal, gc, logging, os, random, signal, sys, threading, warnings
import numpy as np, threadpoolctl

def snapshot():
    tiny = np.float64(5e-324)
    return {
        "environment": dict(os.environ),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "imports": (list(sys.path), list(sys.meta_path), list(sys.path_hooks)),
        "interpreter": (sys.getrecursionlimit(), sys.getswitchinterval(), sys.excepthook),
        "collector": (gc.isenabled(), gc.get_threshold()),
        "signals": [signal.getsignal(number) for number in sorted(signal.valid_signals())],
        "decimal": decimal.getcontext().prec,
        "random": (random.getstate(), str(np.random.get_state())),
        "numpy": (np.geterr(), np.get_printoptions(), np.getbufsize()),
        "floating point": ((tiny + tiny).tobytes(), (np.float64(1) / 3).tobytes()),
        "threads": [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        **framework(),
    }

def check(before):
    after = snapshot()
    for key in after:
        assert before[key] == after[key], (before[key], after[key])
"""
FRAMEWORKS = {
    "numpy": "array, framework = np.asarray, dict",
    "torch": """
import torch
torch.set_float32_matmul_precision("medium")
array = lambda A: torch.tensor(A, requires_grad=True)
def framework():
    return {"torch": (
        torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32,
        torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
        torch.get_rng_state().tolist(), "torch._dynamo" in sys.modules,
    )}
""",
    "jax": """
import jax
array = jax.numpy.asarray
jax.jit(jax.numpy.linalg.inv)(np.eye(2))  # starts JAX's own runtime
def framework():
    return {"jax": dict(jax.config.values)}
""",
}
USE = """
before = snapshot()
import phimat
check(before)
from calls import CALLS
for name in {names}:
    CALLS[name](array(np.ones((2, 3, 3), np.float32)))
    check(before)
"""


def run(code):
    tests = str(Path(__file__).parents[1])
    code = f"import sys; sys.path.append({tests!r})\n{code}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("library", FRAMEWORKS)
def test_settings_are_left_as_they_were(library):
    names = ["phi"] if library == "jax" else list(CALLS)
    run(SNAPSHOT + FRAMEWORKS[library] + USE.format(names=names))


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is about glibc")
def test_the_allocator_still_returns_large_blocks():
    # Once glibc has freed a mapped block, it serves smaller ones from the heap, and keeps them.
    code = """
import ctypes, numpy as np, phimat
class Statistics(ctypes.Structure):
    _fields_ = [("before", ctypes.c_int * 3), ("mapped", ctypes.c_int), ("after", ctypes.c_int * 6)]
mallinfo = ctypes.CDLL(None).mallinfo
mallinfo.restype = Statistics
phimat.phi(np.ones((8, 8)), 1)
mapped = mallinfo().mapped
block = np.empty(8 << 20, np.uint8)
print(mallinfo().mapped - mapped)
"""
    assert run(code) == "1\n"


def test_a_pytorch_that_cannot_be_used_does_not_stop_the_import():
    for torch in "None", "type(sys)('torch')":
        code = f"sys.modules['torch'] = {torch}; import phimat; import numpy as np\n"
        assert run(code + "print(phimat.phi_multiply([[0]], np.ones(1)))") == "[1.]\n"


def extremes(dtype):
    top, G = float(np.finfo(dtype).max), np.array([[1, 0.5], [-0.25, 0.75]])
    return np.stack([size * G for size in (0, 1 / top, 20, 900, -900, top, -top, np.inf, np.nan)])


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.complex64])
@pytest.mark.filterwarnings("error")
def test_overflow_is_silent(name, dtype):
    A = extremes(dtype).astype(dtype)
    with np.errstate(all="warn"):
        result = CALLS[name](A)
    assert np.isnan(result).any() == (name != "plan")  # a plan is finite for any matrix


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [np.float16, np.float64])
@pytest.mark.filterwarnings("error")
def test_dask_is_silent_on_zeros_and_fast_decay(name, dtype):
    A = -abs(extremes(dtype)[[0, 1, 4]]).astype(dtype)[:, :1, :1] * np.eye(2, dtype=dtype)
    found = CALLS[name](da.from_array(A)).compute()
    np.testing.assert_allclose(found, CALLS[name](A), rtol=100 * np.finfo(dtype).eps)


@pytest.mark.filterwarnings("error")
def test_rounding_an_argument_is_silent(lib):
    A = lib.array(np.eye(2), np.float32)
    for huge in 1e300, np.array(1e300):
        assert np.isnan(lib.numpy(discretize(A, A, huge)[0])).all()
    assert np.isnan(lib.numpy(phi_multiply(A, [1.0, 1.0], [1e300]))).all()
