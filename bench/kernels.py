"""The device kernels: their speed against the array path, and what they ask of a GPU."""

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np

import phimat
from phimat._kernel.gramian import Gramian
from phimat._kernel.operations import Phi
from phimat._kernel.scalar import Entrywise
from phimat_backends._native import settings
from phimat_backends._native.devices import source_of

from .oracle import augmented, error
from .report import RESULTS, machine, progress, publish, table
from .speed.cases import Case
from .speed.libraries import Library, load
from .timing import best_time

CASES = [
    Case(10000, 3, 0, "float32"),
    Case(10000, 4, 1, "float32"),
    Case(1000, 8, 0, "float32"),
    Case(1000, 16, 1, "float32"),
]
SM_80, SM_80_SHARED_BYTES = 80, 163 << 10  # an A100


def _dpnp() -> Library:
    import dpnp

    def finished(f: Callable) -> Callable:
        return lambda X: (f(X), X.sycl_queue.wait())[0]

    return Library(dpnp.asarray, dpnp.asnumpy, None, finished)


def _against_the_array_path(library: Library, f: Callable, A: np.ndarray, patience: float) -> list:
    X, call = library.array(A), library.finished(f)
    start = time.perf_counter()
    call(X)
    first, kernel = time.perf_counter() - start, best_time(lambda: call(X), patience)
    with patch.object(settings, "on_devices", False):
        call(X)
        return [first, kernel, best_time(lambda: call(X), patience)]


def speed(library: Library, cases: list[Case], patience: float = 2.0) -> str:
    """Where the library has an exponential for batches, it gets the augmented matrices free."""
    rows = []
    for case in progress(cases, "speed"):
        A = case.matrices()

        def phis(X, p=case.p):
            return phimat.phi(X, range(p + 1))

        calls = {str(case): (phis, library.expm)}
        if library.gradient and not case.p:
            calls[f"{case}, gradient"] = library.gradient(phis), library.gradient(library.expm)
        for name, (ours, theirs) in calls.items():
            first, kernel, array = _against_the_array_path(library, ours, A, patience)
            rows.append([name, f"{first:.1f}", f"{1e3 * kernel:.3g}", f"{array / kernel:.3g}"])
            if library.gradient:
                W, peer = library.array(augmented(A, case.p)), library.finished(theirs)
                peer(W)
                seconds = best_time(lambda peer=peer, W=W: peer(W), patience)
                rows[-1].append(f"{seconds / kernel:.3g}")
        assert error(library.numpy(phis(library.array(A))), phis(A)).max() < 1e-3
    header = ["batch", "first call, s", "kernel, ms", "array path / kernel", "matrix_exp / kernel"]
    return table("phi(A, range(p + 1)):", header[: len(rows[0])], rows)


def resources() -> str:
    from phimat_backends._native.nvidia import build

    def matrices(*stacks: int) -> Callable:
        return lambda n: [(stack, n, n) for stack in stacks]

    kinds = {
        "expm": (Phi((0,)), matrices(1)),
        "its gradient": (Phi((0,), summed=True), matrices(1, 1)),
        "φ₀ and φ₁": (Phi((0, 1)), matrices(1)),
        "gramian": (Gramian(), lambda n: [(1, n, n), (1, n, n), (1, 1, 1)]),
        "phi_elementwise": (Entrywise((1,)), matrices(1)),
    }
    cases = [(kind, "float32", n) for n in (3, 4, 5, 8, 16, 32) for kind in list(kinds)[:2]]
    cases += [("φ₀ and φ₁", "float32", n) for n in (4, 16)] + [("gramian", "float32", 4)]
    cases += [("expm", dtype, n) for dtype in ("float64", "complex64") for n in (2, 3, 4, 16)]
    rows = []
    for kind, dtype, n in progress([*cases, ("phi_elementwise", "float32", 1)], "resources"):
        operation, extents = kinds[kind][0], kinds[kind][1](n)
        start = time.process_time()
        source = source_of(operation, np.dtype(dtype), extents, "cuda", SM_80_SHARED_BYTES)
        _, log = build(source.text, SM_80, "--ptxas-options=-v")
        found = [re.search(rf"(\d+) {x}", log)[1] for x in ("registers", "bytes spill stores")]
        threads, seconds = source.threads // source.members, time.process_time() - start
        rows.append([f"{kind}, {dtype}, n = {n}", threads, *found, source.shared, f"{seconds:.1f}"])
    header = ["kernel", "threads a matrix", "registers", "spilt bytes", "shared bytes", "NVRTC, s"]
    return table("Compiled for sm_80:", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.kernels", description=__doc__)
    parser.add_argument("--library", choices=["dpnp", "torch", "cupy"], default="dpnp")
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    args = parser.parse_args()
    chosen = _dpnp() if args.library == "dpnp" else load(args.library, "cuda")
    sections = [machine("numpy") + "\n", speed(chosen, CASES), resources()]
    publish(f"kernels-{args.library}", sections, args.out)
    phimat.show_config()
