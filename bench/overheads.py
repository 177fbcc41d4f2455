"""What surrounds the arithmetic: recording tapes, compiling for JAX, and phi_elementwise."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import phimat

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


def elementwise() -> str:
    from scipy.special import exprel

    rows = []
    for count in 200, 10**4, 10**6:
        z = 5 * np.random.default_rng(0).standard_normal(count)
        np.testing.assert_allclose(phimat.phi_elementwise(z, 1), exprel(z), rtol=1e-14)
        calls = lambda z=z: exprel(z), lambda z=z: phimat.phi_elementwise(z, 1)
        peer, ours = np.min([[best_time(call, 0.2) for call in calls] for _ in range(3)], axis=0)
        rows.append([count, f"{1e6 * peer:.1f}", f"{1e6 * ours:.1f}", f"{peer / ours:.2f}"])
    header = ["entries", "exprel", "phimat", "ratio"]
    return table("φ₁ of each entry, in microseconds:", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.overheads", description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    out = parser.parse_args().out
    tables = [apart(job) for job in (first_calls, compiling, elementwise)]
    publish("overheads", [machine("phimat", "numpy", "scipy", "jax") + "\n", *tables], out)
