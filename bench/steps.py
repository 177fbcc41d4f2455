"""Many steps with one sparse matrix, plain and prepared; and some hard problems from physics."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply, splu

from phimat import phi_multiply, prepare

from . import elements, hard_actions
from .report import RESULTS, machine, progress, publish, table
from .timing import best_time

STEPS = 1 + 0.3 * np.cos(2.4 * np.arange(8))  # their lengths vary by ±30%
IN_A_PROCESS = """
import runpy, sys, time, phimat
A, v, t, tol = runpy.run_path(sys.argv[1])[sys.argv[2]]()
phimat.phi_multiply(A, v, 1e-9 * t)
start = time.perf_counter()
phimat.phi_multiply(A, v, t, tol=tol)
print(time.perf_counter() - start)
"""


def in_turn(calls: list[Callable[[], object]], patience: float) -> np.ndarray:
    return np.min([[best_time(call, patience) for call in calls] for _ in range(2)], axis=0)


def mild_problems(sides: list[int]) -> Iterator[tuple[str, sparse.sparray, np.ndarray]]:
    """Each matrix has a 1-norm of about 1."""
    rng = np.random.default_rng(0)
    yield "diffusion", elements.band(200, 1, -2, 1) / 4, rng.standard_normal(200)
    for m in sides:
        v, A = rng.standard_normal(m * m), elements.convection_diffusion(m, 0) / (8 * (m + 1) ** 2)
        flow = elements.convection_diffusion(m, m) / (8 * (m + 1) ** 2)
        bump = np.exp(-np.add.outer(*[np.linspace(-4, 4, m) ** 2] * 2)).ravel()
        yield "diffusion", A, v
        yield "convection–diffusion", flow, v
        yield "the same, entry by entry", flow, bump
        yield "Schrödinger", 1j * A, v + 0j


def mild(name: str, A: sparse.sparray, v: np.ndarray, patience: float) -> list[object]:
    """SciPy is not charged for multiplying A by t."""
    times, ready = 2 * STEPS, prepare(A)
    scaled = [t * A for t in times]
    assert np.allclose(expm_multiply(scaled[0], v), phi_multiply(ready, v, times[0]), 1e-12, 1e-13)
    calls = [
        lambda: [expm_multiply(M, v) for M in scaled],
        *(lambda M=M: [phi_multiply(M, v, t) for t in times] for M in (A, ready)),
    ]
    peer, *ours = in_turn(calls, patience) / len(times)
    return [name, len(v), f"{1e3 * peer:.2f}", *(f"{peer / x:.1f}" for x in ours)]


def stiff(
    name: str,
    A: sparse.sparray,
    M: sparse.sparray | None,
    p: int,
    tol: float | None,
    patience: float,
) -> list[object]:
    n, times, ready = A.shape[0], 0.1 * STEPS, prepare(A, mass=M)
    w, M = (
        np.random.default_rng(0).standard_normal((p + 1, n)),
        sparse.eye_array(n) if M is None else M,
    )
    w[1:] = w[1:] @ M
    lu = splu((M - 0.01 * A).tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
    first = best_time(partial(phi_multiply, ready, w, 0.1, tol=tol), 0)
    calls = [partial(lu.solve, w[0]), lambda: [phi_multiply(ready, w, t, tol=tol) for t in times]]
    solve, later = in_turn(calls, patience) / [1, len(times)]
    return [
        name,
        n,
        p,
        tol or "default",
        f"{1e3 * solve:.2f}",
        *(f"{x / solve:.0f}" for x in (first, later)),
    ]


def hard(case: Callable, release: Path | None) -> list[object]:
    def seconds(root: Path) -> float:
        paths = os.pathsep.join(str(root / folder) for folder in ("src", "backends"))
        command = [sys.executable, "-c", IN_A_PROCESS, hard_actions.__file__, case.__name__]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))

    (A, v, t, _), ours = case(), seconds(Path(__file__).parents[1])
    small = len(v) <= 1000
    dense = f"{best_time(lambda: linalg.expm(t * A.toarray()) @ v, 2) / ours:.1f}" if small else ""
    earlier = f"{seconds(release) / ours:.1f}" if release and not small else ""
    return [case.__name__.replace("_", " "), len(v), f"{ours:.2f}", dense, earlier]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.steps", description=__doc__)
    parser.add_argument(
        "--release", type=Path, help="a checkout of another phimat, to compare with"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    args = parser.parse_args(argv)
    shrink, patience, sides = (10, 0.0, [8]) if args.quick else (1, 0.1, [64, 200])
    rod, plate = (
        elements.line(np.linspace(0, 1, 4000 // shrink + 2)),
        elements.square(150 // shrink),
    )
    problems = [
        ("convection–diffusion", elements.convection_diffusion(200 // shrink, 10), None, 3, 1e-8),
        *(
            ("heat with a mass matrix", *pair, p, tol)
            for pair in (rod, plate)
            for p, tol in ((0, None), (3, None), (3, 1e-8))
        ),
    ]
    sections = [
        machine("phimat", "numpy", "scipy") + "\n",
        table(
            "A mild step, ‖tA‖ from 1.4 to 2.6. SciPy's time, and that over ours:",
            ["problem", "n", "SciPy, ms", "plain", "prepared"],
            [mild(*x, patience) for x in progress(list(mild_problems(sides)), "mild steps")],
        ),
        table(
            "A stiff step of a prepared matrix, in solves with one LU:",
            ["problem", "n", "p", "tol", "a solve, ms", "first call", "later calls"],
            [stiff(*x, patience) for x in progress(problems, "stiff steps")],
        ),
        table(
            "Hard problems. Our time, and others' over it:",
            ["problem", "n", "seconds", "SciPy's dense expm", "the other release"],
            [
                hard(x, args.release)
                for x in progress(
                    hard_actions.CASES[1:2] if args.quick else hard_actions.CASES, "hard problems"
                )
            ],
        ),
    ]
    publish("steps", sections, args.out)


if __name__ == "__main__":
    main()
