"""What surrounds the arithmetic: recording tapes, compiling for JAX, and the method "pade"."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import phimat

from .oracle import error
from .report import RESULTS, machine, publish, table
from .speed.cases import Case
from .timing import apart, best_time


def _once(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def first_calls() -> str:
    calls = {
        "expm": phimat.expm,
        "φ₀, …, φ₄": lambda A: phimat.phi(A, range(5)),
        "phi_frechet": lambda A: phimat.phi_frechet(A, A, 1),
    }
    kinds = {"real": np.asarray, "complex": lambda A: A * 1j, "triangular": np.triu}
    kinds["complex triangular"] = lambda A: np.triu(A * 1j)
    orders, rows = iter(range(3, 100)), []
    for name, kind in kinds.items():
        extra = []
        for call in calls.values():
            matrices = [kind(Case(0, next(orders), 0).matrices()) for _ in range(5)]
            pairs = [[_once(lambda A=A, f=call: f(A)) for _ in range(2)] for A in matrices]
            extra.append(np.median([first - later for first, later in pairs]))
        rows.append([name, *(f"{1e3 * x:.1f}" for x in extra)])
    caption = "The first call at a new size, less a later one, in milliseconds; median of five:"
    return table(caption, ["matrix", *calls], rows)


def compiling() -> str:
    import jax

    jax.config.update("jax_enable_x64", True)

    def seconds(function: Callable, shape: tuple[int, ...]) -> float:
        shapes = [(*shape[:-2], shape[-1] + k, shape[-1] + k) for k in range(3)]
        lowered = [lambda x=x: jax.jit(function).lower(np.zeros(x)).compile() for x in shapes]
        return np.median([_once(call) for call in lowered])

    rows = []
    for shape in (4, 4), (30, 30), (1000, 8, 8), (200, 200):
        functions = jax.scipy.linalg.expm, phimat.expm, lambda A: phimat.phi(A, range(4))
        rows.append([shape, *(f"{seconds(f, shape):.2f}" for f in functions)])
    header = ["shape", "JAX's expm", "expm", "φ₀, …, φ₃"]
    return table("Seconds for JAX to compile a new shape; median of three:", header, rows)


def methods() -> str:
    rows = []
    for case in Case(0, 8, 1), Case(0, 30, 4), Case(4096, 8, 3, "float32"), Case(0, 200, 1):
        A, k = case.matrices(), range(case.p + 1)
        calls = [partial(phimat.phi, A, k, method=method) for method in ("auto", "pade")]
        for call in calls:
            assert error(case.head(call()), case.expected()).max() < 1e4 * np.finfo(A.dtype).eps
        auto, pade = np.min([[best_time(call, 0.2) for call in calls] for _ in range(4)], axis=0)
        rows.append([case, f"{1e6 * auto:.1f}", f"{1e6 * pade:.1f}", f"{auto / pade:.2f}"])
    return table("The two methods, in microseconds:", ["case", "auto", "pade", "ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.overheads", description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    out = parser.parse_args().out
    tables = [apart(job) for job in (first_calls, compiling, methods)]
    publish("overheads", [machine("phimat", "numpy", "scipy", "jax") + "\n", *tables], out)
