"""The action of a function v ↦ Av: Krylov steps, or if they fail and n is small, its entries."""

from typing import NamedTuple

import numpy as np

from phimat_backends import Array, Backend, Operator

from .. import costs
from ..problem import NOT_FINITE
from .sparse_matrix import SparseMatrix

_TYPICAL_PASSES = 10  # what a product is assumed to cost, in passes over a vector


class Function(NamedTuple):
    product: Operator  # of one vector
    n: int

    def affine(self, backend: Backend, like: Array, scale: complex, shift: complex) -> Operator:
        def apply(X: Array) -> Array:
            Y = self.product(X[:, 0])[:, None] * scale
            return Y + shift * X if shift else Y

        return apply

    def product_cost(self, columns: int) -> float:
        return columns * costs.passes(_TYPICAL_PASSES, self.n)


def read_entries(backend: Backend, A: Function, like: Array) -> tuple[SparseMatrix, bool]:
    """A's entries, and whether each is right to its own last bits, which after an FFT it is not."""
    xp = backend.xp
    places = xp.arange(A.n, device=backend.device(like))

    def column(j: int, scale: float = 1.0) -> Array:
        return backend.host_array(A.product(backend.cast(places == j, like.dtype) * scale)) / scale

    rows, values = [], []
    for j in range(A.n):
        entries = column(j)
        rows.append(np.flatnonzero(entries))
        values.append(entries[rows[-1]])
    if not all(np.isfinite(x).all() for x in values):
        raise ValueError(NOT_FINITE)
    counts = [len(x) for x in rows]
    j = int(np.argmax(counts))
    again = column(j, 3.0)[rows[j]]
    exact = np.allclose(again, values[j], rtol=2.0 ** (4 - backend.precision(like)), atol=0)
    columns = np.repeat(np.arange(A.n), counts)
    return SparseMatrix.of(A.n, np.concatenate(rows), columns, np.concatenate(values)), exact
