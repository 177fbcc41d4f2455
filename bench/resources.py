"""How time and memory grow, and what planning and importing cost."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

import phimat
from phimat._kernel import algorithm
from phimat_backends import NUMPY

from .report import RESULTS, machine, progress, publish, table
from .speed.cases import Case
from .speed.libraries import load
from .timing import apart, best_time, peak_memory

Rows = list[tuple[str, str]]


def _times(*calls: Callable[[], object]) -> np.ndarray:
    return np.min([[best_time(call, 0.3) for call in calls] for _ in range(4)], axis=0)


def batches(name: str) -> Rows:
    library = load(name, "cpu")
    f = library.finished(lambda A: phimat.phi(A, range(4)))
    A = Case(40960, 8, 3, "float32").matrices()
    spoiled = np.concatenate([-1e30 * (np.eye(8, dtype=A.dtype) + A[:1] / 100), A[1:4096]])
    # Ten small calls take about as long as one large one, and so meet as much of the noise.
    inputs = [[library.array(X)] * count for X, count in ((A[:4096], 10), (A, 1), (spoiled, 10))]
    small, large, huge = _times(*(lambda Xs=Xs: [f(X) for X in Xs] for Xs in inputs))
    return [
        (f"{name}: 10 times the batch", f"{10 * large / small:.1f} times as long"),
        (f"{name}: one matrix of norm 1e30 in the batch", f"{huge / small:.1f} times as long"),
    ]


def numpy_memory() -> Rows:
    A = Case(200_000, 8, 3).matrices()
    ratio = peak_memory(lambda: phimat.phi(A, range(4))) / (4 * A.nbytes)
    return [("numpy: peak memory at 200,000 × 8×8, p = 3", f"{ratio:.2f} times the result")]


def dask_memory() -> Rows:
    import dask.array as da

    rows = []
    for batch, chunk in (100_000, 5000), (1_000_000, 5000), (1_000_000, 50_000):
        A = da.random.default_rng(0).standard_normal((batch, 8, 8), chunks=(chunk, 8, 8))
        peak = peak_memory(phimat.phi(A, range(4)).mean().compute)
        rows.append((f"dask: mean of φ₀…φ₃, {batch:,} × 8×8 by {chunk:,}", f"{peak / 1e6:.0f} MB"))
    return rows


def gradient_memory(size: float) -> Rows:
    import torch
    from torch.profiler import profile

    A = torch.from_numpy(size * (Case(0, 200, 3).matrices() / 100 - np.eye(200))).requires_grad_()
    with profile(profile_memory=True) as record:
        phimat.phi(A, range(4)).sum().backward()
    events = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
    peak = np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()
    label = f"torch: value and gradient at n = 200, p = 3, s = {phimat.plan(A, 3).scaling}"
    return [(label, f"{peak / A.nbytes:.0f} matrices at the peak")]


def planning(method: str, p: int) -> Rows:
    """The time in `schedule`, less that of forming the powers, which the approximant then uses."""
    A, spent = Case(0, 500, p).matrices(), []

    def timed(function: Callable, sign: int) -> Callable:
        def wrapper(*args: object) -> object:
            start = time.perf_counter()
            result = function(*args)
            spent.append(sign * (time.perf_counter() - start))
            return result

        return wrapper

    with (
        patch.object(algorithm, "schedule", timed(algorithm.schedule, 1)),
        patch.object(NUMPY, "powers", timed(NUMPY.powers, -(method == "auto"))),
    ):
        start = time.perf_counter()
        for _ in range(20):
            phimat.phi(A, range(p + 1), method=method)
        share = sum(spent) / (time.perf_counter() - start)
    return [(f'numpy: planning at n = 500, p = {p}, "{method}"', f"{share:.1%} of the time")]


def start_up() -> Rows:
    code = """import numpy, time
a = time.perf_counter(); import phimat
b = time.perf_counter(); phimat.phi(numpy.ones((8, 8)), range(5))
print(b - a, time.perf_counter() - b)"""
    with TemporaryDirectory() as cache:  # with bytecode, as after an install
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", code]
        runs = [subprocess.check_output(command, env=environment).split() for _ in range(9)]
    imported, called = 1e3 * np.array(runs, float).min(axis=0)
    return [("import after NumPy", f"{imported:.0f} ms"), ("first call", f"{called:.1f} ms")]


JOBS = [
    *[(batches, name) for name in ("numpy", "torch", "jax")],
    (numpy_memory,),
    (dask_memory,),
    *[(gradient_memory, size) for size in (1e2, 1e30)],
    *[(planning, method, p) for method in ("auto", "pade") for p in (1, 10)],
    (start_up,),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.resources", description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    out = parser.parse_args().out
    found = [row for job in progress(JOBS, "resources") for row in apart(*job)]
    caption = "Batches are 4096 × 8×8, float32, p = 3, unless named:"
    versions = machine("phimat", "numpy", "torch", "jax", "dask") + "\n"
    publish("resources", [versions, table(caption, ["measure", "figure"], found)], out)
