"""A function v ↦ Av that has been found linear, and what its products show of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import NUMPY, Accumulator, Array, Backend, Entries, Operator

from .. import costs
from ..problem import NOT_FINITE
from .keeping import Place

_TYPICAL_PASSES = 10  # what a product is assumed to cost, in passes over a vector


class Function(NamedTuple):
    product: Operator  # of one vector
    n: int
    mass: Any
    gain: float  # ‖M⁻¹Ax‖/‖x‖ for a random x
    hermitian: bool  # whether M⁻¹A is a multiple of a Hermitian matrix
    inexact: float  # how far it misses being linear, on a unit vector, beyond rounding
    check: Callable[[Entries], float]  # the same for entries that are read; it may raise

    def affine(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        def apply(X: Array, onto: None) -> Array:  # Krylov steps need no shift and no sum
            Y = self.product(X[:, 0])[:, None] * scale
            return self.mass.solve(Y).astype(X.dtype) if self.mass else Y

        return apply

    def product_cost(self, columns: int) -> float:
        return columns * costs.passes(_TYPICAL_PASSES, self.n)

    def read(self, backend: Backend, like: Array) -> tuple[Entries, bool]:
        """Its entries, and whether each is right to its last bits, which after an FFT it is not."""
        places = backend.xp.arange(self.n, device=backend.device(like))

        def column(j: int, scale: float = 1.0) -> Array:
            image = self.product(backend.cast(places == j, like.dtype) * scale)
            return backend.host_array(image) / np.float64(scale)

        found = [(np.flatnonzero(x), x[x != 0]) for x in map(column, range(self.n))]
        rows, values = map(np.concatenate, zip(*found, strict=True))
        counts = [len(x) for x, _ in found]
        if not np.isfinite(values).all():
            raise ValueError(NOT_FINITE)
        j, bits = int(np.argmax(counts)), backend.precision(like)
        exact = np.allclose(column(j, 3.0)[found[j][0]], found[j][1], 2.0 ** (4 - bits), 0)
        return NUMPY.compress(self.n, rows, np.repeat(np.arange(self.n), counts), values), exact
