"""The action of a function v ↦ Av: Krylov steps, or if they fail and n is small, its entries."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Operator

from . import choose, costs, rays, sparse
from .problem import NOT_FINITE, Attempt, Goal, Refusal
from .race import logger
from .sparse_matrix import SparseMatrix

_LARGEST_READ = 3000  # the order up to which n products may read off the entries
# Before that, Krylov steps get as many products as the entries would take, but at least enough
# to verify a result. Above a small order they get more, since the entries may be dense.
_LEAST_PRODUCTS, _SMALL, _PRODUCTS_PER_ROW = 60, 128, 16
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


def act(
    backend: Backend, A: Function, terms: dict[int, Array], times: Array, goal: Goal
) -> Attempt:
    """For terms that are columns, and times on the host."""
    like = terms[max(terms)]
    if backend.prefers_host(like):
        put = partial(backend.from_host, dtype=like.dtype, like=like)
        on_host = Function(lambda v: backend.host_array(A.product(put(v))), A.n)
        attempt = act(
            NUMPY, on_host, {j: backend.host_array(v) for j, v in terms.items()}, times, goal
        )
        return attempt._replace(u=put(attempt.u))
    by_products = partial(rays.act, backend, A, terms, times, goal)
    if A.n > _LARGEST_READ:
        return by_products(partial(choose.for_function, products=math.inf))
    products = (
        max(_LEAST_PRODUCTS, A.n + max(terms) + 1) if A.n <= _SMALL else _PRODUCTS_PER_ROW * A.n
    )
    try:
        attempt = by_products(partial(choose.for_function, products=products / like.shape[1]))
        if attempt.error <= goal.enough:
            return attempt
    except (Refusal, OverflowError):  # rounding in a badly scaled basis can overflow too
        pass

    logger.debug("reading the entries of A from %d products", A.n)
    matrix, exact = _read(backend, A, like)
    wide = complex if backend.is_complex(like) else float
    terms = {j: backend.host_array(v).astype(wide) for j, v in terms.items()}
    attempt = sparse.act(NUMPY, matrix, terms, times, goal)
    if not exact:
        norm = np.abs(times).max() * np.abs(matrix.entries.values).max()
        attempt = attempt._replace(error=attempt.error + 2.0 ** -backend.precision(like) * norm)
    return attempt._replace(u=backend.from_host(attempt.u, like.dtype, like))


def _read(backend: Backend, A: Function, like: Array) -> tuple[SparseMatrix, bool]:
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
