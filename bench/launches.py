"""What a GPU would be asked to do without the device kernels: array operations, counted here."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import phimat

from .counting import as_on_a_gpu
from .report import RESULTS, machine, publish, table
from .speed.cases import Case


def counts(function: Callable, A: torch.Tensor) -> list[int]:
    """Those of the value, and of the value with its gradient."""
    calls = lambda: function(A), lambda: function(A.detach().requires_grad_()).sum().backward()
    return [as_on_a_gpu(call)[1] for call in calls]


def batches() -> dict[str, np.ndarray]:
    G = np.random.default_rng(2506).standard_normal((64, 8, 8)).astype(np.float32) / 8**0.5
    sized = {f"8×8, float32, norm {size}": size * G for size in (0.1, 1, 4)}
    cases = (
        Case(256, 16, 0, "float32"),
        Case(256, 8, 0),
        Case(64, 64, 0),
        Case(10000, 4, 0, "float32"),
    )
    return sized | {str(case).removesuffix(", p = 0"): case.matrices() for case in cases}


def main() -> str:
    rows = []
    for kind, shaped in ("", np.asarray), ("triangular, ", np.triu):
        for name, matrices in batches().items():
            A = torch.from_numpy(shaped(matrices))
            ours, theirs = counts(phimat.expm, A), counts(torch.linalg.matrix_exp, A)
            most = int(phimat.plan(A, 0).scaling.max())
            rows.append([kind + name, most, ours[0], theirs[0], ours[1], theirs[1]])
    header = ["batch", "doublings", "expm", "matrix_exp", "expm, gradient", "matrix_exp, gradient"]
    return table("Array operations other than views, each a launch on a GPU:", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.launches", description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    publish("launches", [machine("phimat", "torch") + "\n", main()], parser.parse_args().out)
