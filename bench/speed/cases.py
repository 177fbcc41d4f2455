"""What is timed, and the answers that it must give first."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy import ndarray

from bench.oracle import augmented, phis

CHECKED = 4  # matrices at the head of each batch


class Case(NamedTuple):
    batch: int  # 0 for a single matrix
    n: int
    p: int
    dtype: str = "float64"
    gradient: bool = False
    norm: float = 20  # roughly, of a single matrix

    def __str__(self) -> str:
        size = f"{self.batch} × {self.n}×{self.n}" if self.batch else f"n = {self.n}"
        return f"{size}, {self.dtype}, p = {self.p}" + f", norm {self.norm}" * (self.norm != 20)

    def matrices(self) -> ndarray:
        """Gaussian/√n, times `norm` if single, or times a log-uniform 0.1 to 30 in a batch."""
        rng, n = np.random.default_rng(2506), self.n
        sizes = 0.1 * 300 ** rng.random((self.batch, 1, 1)) if self.batch else self.norm
        G = rng.standard_normal((self.batch, n, n) if self.batch else (n, n))
        if "complex" in self.dtype:
            G = (G + 1j * rng.standard_normal(G.shape)) / 2**0.5
        return (sizes / n**0.5 * G).astype(self.dtype)

    def head(self, X: ndarray) -> ndarray:
        return X[..., :CHECKED, :, :] if self.batch else X

    def expected(self) -> ndarray:
        """φ₀, …, φₚ, or the gradient of the sum of their entries, in double precision."""
        A, n = self.head(self.matrices()).astype(np.result_type(self.dtype, float)), self.n
        if self.gradient:
            A = np.block([[A.mT, np.ones_like(A)], [np.zeros_like(A), A.mT]])
        if n <= 4 and not self.gradient:  # where SciPy's own error can be thousands of roundoffs
            return phis(A, self.p)
        row = scipy.linalg.expm(augmented(A, self.p))[..., :n, :]
        blocks = np.stack(np.split(row, self.p + 1, axis=-1))
        return blocks[..., n:].sum(axis=0) if self.gradient else blocks


SUITES = {
    "small": [
        Case(0, 4, 0, norm=1),
        Case(0, 4, 0, "complex128"),
        *[Case(0, n, p) for n, p in [(8, 0), (8, 1), (16, 0), (30, 0), (30, 1), (30, 4), (64, 0)]],
    ],
    "single": [Case(0, n, p) for n, p in [(80, 4), (200, 1), (300, 4)]],
    "exponential": [Case(0, 100, 0, "complex128"), *[Case(0, n, 0) for n in (128, 200, 400)]],
    "batch": [
        Case(10000, 2, 0, "complex128"),
        Case(10000, 3, 0),
        Case(10000, 4, 0, "float32"),
        Case(10000, 4, 1, "float32"),
        Case(2048, 8, 0, "complex128"),
        Case(4096, 8, 3, "float32"),
        Case(1024, 16, 1, "float32"),
        Case(64, 64, 3),
    ],
    "gradient": [
        Case(0, 8, 0, gradient=True),
        Case(1024, 16, 0, "float32", True),
        Case(1024, 8, 3, "float32", True),
    ],
}
LARGE = Case(0, 2500, 1)
QUICK = {"single": [Case(0, 6, 1)], "batch": [Case(8, 3, 0, "float32")]}
