"""Threads whose calls are the first of a process, and so meet modules that are half imported."""

import subprocess
import sys

import pytest

PRELUDE = """
import importlib, sys, threading, time
from concurrent.futures import ThreadPoolExecutor
import numpy as np, phimat
"""
HEAT = """
from scipy import sparse
A, x = sparse.diags_array([1e3, -2e3, 1e3], offsets=[-1, 0, 1], shape=(300, 300)), np.arange(1, 301)
modes, rates = np.sin(np.outer(x, x) * np.pi / 301), 2e3 * (np.cos(x * np.pi / 301) - 1)
def check(A=A, t=5.0):
    expected = modes @ (np.exp(t * rates) * modes.sum(0)) * 2 / 301
    np.testing.assert_allclose(phimat.phi_multiply(A, np.ones(300), t), expected, atol=1e-9)
"""


def run(code):
    command = [sys.executable, "-c", PRELUDE + code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")


def test_threads_that_each_make_their_first_call_in_a_new_process():
    code = """
calls = [check, lambda: check(phimat.prepare(A, mass=np.eye(300))), lambda: check(A.dot, 0.01)] * 2
start = threading.Barrier(len(calls))
with ThreadPoolExecutor(len(calls)) as pool:
    list(pool.map(lambda call: (start.wait(), call()), calls))
"""
    run(HEAT + code)


@pytest.mark.parametrize("module", ["scipy.sparse.csgraph", "scipy.sparse.linalg"])
def test_a_sparse_action_during_an_import_in_a_new_process(module):
    code = f"""
check(t=1e-6)
threading.Thread(target=importlib.import_module, args=["{module}"]).start()
while "{module}" not in sys.modules:
    time.sleep(1e-4)
check()
"""
    run(HEAT + code)


def test_a_function_while_scipy_is_imported_in_a_new_process():
    code = """
threading.Thread(target=importlib.import_module, args=["scipy.sparse"]).start()
while "scipy.sparse" not in sys.modules:
    time.sleep(1e-4)
np.testing.assert_allclose(phimat.phi_multiply(lambda v: -v, np.ones(3)), np.exp(-1))
"""
    run(code)
