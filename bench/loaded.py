"""Arrays from files against clean copies of them: python -m bench.loaded"""

import io
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.io

import phimat

from .report import machine, publish, table
from .timing import best_time


def from_matlab(x: np.ndarray) -> np.ndarray:
    scipy.io.savemat(file := io.BytesIO(), {"x": x})
    return scipy.io.loadmat(file)["x"].reshape(x.shape)


def from_memory_map(x: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryFile() as file:
        x.tofile(file)
        return np.memmap(file, x.dtype, "r", shape=x.shape)


def from_records(x: np.ndarray) -> np.ndarray:
    records = np.empty(x.shape, [("flag", "u1"), ("x", "<f8")])
    records["x"] = x
    return records["x"]


SOURCES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "MATLAB file": from_matlab,
    "memory map": from_memory_map,
    "record field": from_records,
    "masked (NetCDF)": np.ma.masked_array,
    "big-endian": lambda x: x.astype(">f8"),
}
CALLS = {
    "phi, 8×8": (lambda A: phimat.phi(A, range(3)), (8, 8)),
    "phi, 64×64": (lambda A: phimat.phi(A, range(3)), (64, 64)),
    "phi, 4096 × 8×8": (lambda A: phimat.phi(A, range(3)), (4096, 8, 8)),
    "phi_multiply, 8×8": (lambda A, v: phimat.phi_multiply(A, [v, v], 0.1), (8, 8), (8,)),
    "discretize, 8×8": (lambda A, B: phimat.discretize(A, B, 0.1), (8, 8), (8, 2)),
}


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    for name, (call, *shapes) in CALLS.items():
        clean = [rng.standard_normal(shape) for shape in shapes]
        calls = [partial(call, *map(load, clean)) for load in (np.array, *SOURCES.values())]
        turns = [[best_time(x, 0.05) for x in calls] for _ in range(4)]
        own, *others = np.min(turns, axis=0)
        rows.append([name, f"{1e6 * own:.0f}", *[f"{time / own:.2f}" for time in others]])
    caption = "A clean copy's time, and the time of each loaded array over that."
    header = ["call", "clean, µs", *SOURCES]
    publish("loaded", [machine("numpy", "scipy") + "\n", table(caption, header, rows)])


if __name__ == "__main__":
    main()
