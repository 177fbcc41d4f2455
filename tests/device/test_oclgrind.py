"""Oclgrind, a simulator of OpenCL devices, finds no race and no stray access in the kernels."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from kernels import KINDS, assert_close, case
from libraries import DEVICE
from phimat_backends import NUMPY
from phimat_backends._native import devices

pytestmark = pytest.mark.skipif(DEVICE != "opencl", reason="ci/device runs these")

PROGRAM = """
import pickle, sys
import numpy as np, pyopencl as cl

text, threads, groups, result, operands, numbers = pickle.load(sys.stdin.buffer)
(platform,) = cl.get_platforms()
assert platform.name == "Oclgrind"
context = cl.Context(platform.get_devices())
queue, flags = cl.CommandQueue(context), cl.mem_flags
buffers = [cl.Buffer(context, flags.WRITE_ONLY, result.nbytes)]
buffers += [cl.Buffer(context, flags.READ_ONLY | flags.COPY_HOST_PTR, hostbuf=x) for x in operands]
kernel = cl.Program(context, text).build().replay
kernel(queue, (groups * threads,), (threads,), *buffers, *map(np.int64, numbers))
cl.enqueue_copy(queue, result, buffers[0])
pickle.dump(result, sys.stdout.buffer)
"""


def grind(kind, n, dtype, edit=lambda text: text):
    """Oclgrind's complaints, its result and the right one."""
    operation, operands = case(kind, n, dtype)
    operands = [np.ascontiguousarray(x[:, [1, 2, 3, 4, 9]]) for x in operands]
    extents = [(x.shape[0], *x.shape[-2:]) for x in operands]
    source = devices.source_of(operation, np.dtype(dtype), extents, "opencl", 1 << 18)
    layouts = [devices.Layout(tuple(s // x.real.itemsize for s in x.strides)) for x in operands]
    _, numbers = devices._numbers((5,), *layouts)
    expected = NUMPY.apply(operation, *operands)
    # Otherwise it reports loads that its own compiler has hoisted out of their branches.
    text = edit(source.text.replace("__local real", "volatile __local real"))
    job = text, source.threads, -(-5 // source.members), np.zeros_like(expected), operands, numbers
    options = "--data-races", "--uniform-writes", "--local-mem-size", str(1 << 18)
    variables = {name: x for name, x in os.environ.items() if not name.startswith("OCL_ICD")}
    run = subprocess.run(
        ["oclgrind", *options, sys.executable, "-W", "ignore", "-c", PROGRAM],
        input=pickle.dumps(job),
        env=variables | {"PYOPENCL_NO_CACHE": "1"},
        capture_output=True,
    )
    assert run.returncode == 0, run.stderr.decode()
    return run.stderr.decode(), pickle.loads(run.stdout), expected


@pytest.mark.parametrize(("n", "dtype"), [(2, "float32"), (6, "float32"), (5, "complex128")])
@pytest.mark.parametrize("kind", KINDS)
def test_no_race_or_stray_access(kind, n, dtype):
    complaints, found, expected = grind(kind, n, dtype)
    assert complaints == ""
    assert_close(found, expected)


def test_threads_that_take_several_entries():
    complaints, found, expected = grind("value", 13, "float32")
    assert complaints == ""
    assert_close(found, expected)


def test_a_missing_barrier_is_found():
    complaints, _, _ = grind("value", 6, "float32", lambda text: text.replace("BARRIER;", "", 1))
    assert "data race" in complaints


def test_a_stray_access_is_found():
    complaints, _, _ = grind(
        "value", 2, "float32", lambda text: text.replace(">= count", "> count")
    )
    assert "Invalid read" in complaints
