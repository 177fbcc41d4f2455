"""Actions on vectors beside SciPy's expm_multiply; stiff diffusion; and problems from physics."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply as peer

from phimat import expm_multiply, phi_multiply

from . import physics
from .paper.krylov import SPARSE, poisson
from .report import RESULTS, machine, progress, publish, table
from .timing import best_time, peak_memory

P, TOL = 2, 1e-10
Pair = tuple[Callable[[], np.ndarray], Callable[[], np.ndarray]]


def _same_call(*args: object) -> Pair:
    return partial(peer, *args), partial(expm_multiply, *args)


def _forced(A: sparse.sparray) -> Pair:
    """SciPy takes the augmented matrix."""
    n = A.shape[0]
    w = np.random.default_rng(0).standard_normal((P + 1, n))
    M = sparse.block_array([[A, w[:0:-1].T], [None, sparse.eye_array(P, k=1)]], format="csr")
    x = np.concatenate([w[0], np.eye(P)[-1]])
    return (lambda: peer(M, x)[:n]), (lambda: phi_multiply(A, w, tol=TOL))


def workloads(files: list[Path], shrink: int) -> Iterator[tuple[str, Pair]]:
    rng = np.random.default_rng(0)
    for norm in 2, 50:
        G = rng.standard_normal((n := 200 // shrink, n)) / np.sqrt(n)
        A = norm * (G - G.T - np.eye(n) / 10) / 3
        yield f"dense, n = {n}, norm {norm}, 1000 times", _same_call(A, G[0], 0, 1, 1000)
    for norm in 4, 400:
        A, v = norm / 4 * physics.laplacian(100), rng.random(100)
        yield f"sparse, n = 100, norm {norm}, 1000 times", _same_call(A, v, 0, 1, 1000)
    for n in 128, 300:
        A, v = 50j * physics.laplacian(n), rng.standard_normal(n) + 0j
        yield f"Schrödinger, n = {n}, 300 times", _same_call(A, v, 0, 1, 300)
        A = sparse.block_array(
            [[None, sparse.eye_array(n // 2)], [physics.laplacian(n // 2), None]]
        )
        yield f"waves, n = {n}, 300 times", _same_call(A.tocsr(), v.real, 0, 30, 300)
    G = rng.standard_normal((n := 1500 // shrink, n))
    for name, A in ("2-norm", 1.5 * G / np.sqrt(n)), ("1-norm", 4 * G / n):
        yield f"dense, n = {n}, {name} about 3", _same_call(A, G[0])
    side = 40 // shrink
    for norm in 8, 200:
        A, V = norm / 8 * poisson(side), rng.standard_normal((side * side, 300))
        yield f"300 vectors, {side}×{side} grid, norm {norm}", _same_call(A, V)
    matrices = {name: make() for name, make in SPARSE.items() if shrink == 1 or name == "gr_30_30"}
    matrices |= {path.stem: sparse.csr_array(sparse.load_npz(path)) for path in files}
    for name, A in matrices.items():
        yield f"{name}, n = {A.shape[0]}, p = {P}, tol = {TOL}", _forced(A)


def compare(name: str, calls: Pair, patience: float) -> list[object]:
    theirs, ours = (call() for call in calls)
    difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    if not difference <= 2 * TOL:
        raise ArithmeticError(f"{name}: the results differ by {difference:.1e}")
    times = np.min([[best_time(call, patience) for call in calls] for _ in range(2)], axis=0)
    cells = *(f"{1e3 * x:.1f}" for x in times), f"{times[0] / times[1]:.1f}"
    return [name, *cells, f"{peak_memory(calls[1]) / 1e6:.1f}", f"{difference:.0e}"]


def solved(case: physics.Case) -> list[object]:
    """The time, the memory in vectors and the error; or what was said instead."""
    call = partial(phi_multiply, case.A, case.w, case.t)
    with warnings.catch_warnings(action="error"):
        try:
            start, u = time.perf_counter(), call()
        except (RuntimeError, RuntimeWarning) as said:
            return ["", "", type(said).__name__]
    seconds = time.perf_counter() - start
    memory = f"{peak_memory(call) / u.nbytes:.0f}" if seconds < 5 else ""  # it takes a second run
    error = f"{case.error(u):.0e}"
    if case.exact.min() >= 0 and (seen := case.exact > 1e-100 * case.exact.max()).any():
        error += f" ({np.abs(u[seen] / case.exact[seen] - 1).max():.0e})"
    return [f"{seconds:.2f}", memory, error]


def bcoo(side: int, patience: float) -> list[object]:
    import jax
    from jax.experimental.sparse import BCOO

    jax.config.update("jax_enable_x64", True)
    A, v = 25 * poisson(side), np.random.default_rng(0).standard_normal(side * side)
    pairs = (A, v), (BCOO.from_scipy_sparse(A), jax.numpy.asarray(v))
    calls = [lambda pair=pair: np.asarray(phi_multiply(*pair)) for pair in pairs]
    times = np.min([[best_time(call, patience) for call in calls] for _ in range(3)], axis=0)
    return [side * side, *(f"{1e3 * x:.1f}" for x in times), f"{times[1] / times[0]:.2f}"]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.actions", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="matrices from scipy.sparse.save_npz")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    args = parser.parse_args(argv)
    shrink, patience, sides, n = (8, 0.0, [12], 150) if args.quick else (1, 0.2, [100, 316], 10**5)
    pairs = dict(workloads(args.files, shrink))
    grids = [(shape, 10.0**k) for s in sides for shape in ((s * s,), (s, s)) for k in (4, 6, 8, 12)]
    measures = ["seconds", "memory, in vectors", "error"]
    sections = [
        machine("phimat", "numpy", "scipy", "jax") + "\n",
        table(
            "Beside SciPy; times in milliseconds:",
            ["workload", "SciPy", "phimat", "ratio", "MB", "difference"],
            [compare(name, pairs[name], patience) for name in progress(pairs, "workloads")],
        ),
        table(
            "Diffusion with a source. The memory leaves out the LU factors:",
            ["grid", "‖tA‖", *measures],
            [
                ["×".join(map(str, shape)), f"{norm:.0e}", *solved(physics.heat(shape, norm, 1))]
                for shape, norm in progress(grids, "stiff diffusion")
            ],
        ),
        table(
            f"Problems from physics, at n = {n}. In brackets, the worst entry relative to itself:",
            ["problem", *measures],
            [[k, *solved(physics.KINDS[k](n))] for k in progress(physics.KINDS, "physics")],
        ),
        table(
            "The same matrix from JAX; times in milliseconds:",
            ["n", "SciPy's CSR", "JAX's BCOO", "ratio"],
            [bcoo(side, patience) for side in sides],
        ),
    ]
    publish("actions", sections, args.out)


if __name__ == "__main__":
    main()
