"""Sparse matrices on the host: SciPy's where it is installed, and else with NumPy alone."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from ._interface.aliases import Array, Operator
from ._interface.sparse import (
    Accumulator,
    Entries,
    Factors,
    Ordering,
    Sparse,
    superlu,
    superlu_factors,
)
from ._workspace import borrow

# OpenBLAS gives a longer dot product to its threads, which is slow if another process has a core.
_STRIP = 6144
_SHORTEST_BAND = 500
_LOOPS = ("csr_matvec", "csr_matvecs", "dia_matvec")  # the only private names of SciPy that we use


class SciPySparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        # Until SciPy has got as far as defining this, it has made no matrix.
        issparse = getattr(sys.modules.get("scipy.sparse"), "issparse", None)
        return issparse is not None and issparse(x)

    def sparse_like(self, X: Array, model: Array) -> Array:
        sparse = _module("sparse")
        return (sparse.csr_matrix if sparse.isspmatrix(model) else sparse.csr_array)(X)

    def on_cpu(self, x: Array) -> bool:
        return True

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        return super().triplets(A if A.dtype.isnative else A.astype(A.dtype.newbyteorder("=")))

    def entries(self, A: Array) -> Entries:
        if A.dtype not in (float, complex) or A.format == "coo":
            return super().entries(A)
        M = A.tocsr()
        return _entries(M) if M.has_canonical_format else super().entries(M)

    def scratch(self, shape: tuple[int, ...], like: Array) -> Array:
        return borrow(shape, like.dtype)

    def column_squares(self, X: Array) -> Array:
        if X.shape[-1] == 1 and X.shape[-2] <= _STRIP:
            return np.vecdot(X.mT, X.mT).real
        if not self.is_complex(X):
            return np.einsum("...ik,...ik->...k", X, X)
        if X.shape[-1] == 1 and X.flags.c_contiguous:
            return self.column_squares(X.view(X.real.dtype).reshape(*X.shape[:-2], -1, 1))
        return self.column_squares(X.real) + self.column_squares(X.imag)

    def column_peaks(self, X: Array) -> Array:
        sizes = np.abs(X)
        return sizes[sizes.argmax()] if X.shape[1] == 1 else sizes.max(axis=0)

    def overlaps(self, rows: Array, z: Array) -> Array:
        z = z.conj()
        total = rows[:, :_STRIP] @ z[:_STRIP]
        for first in range(_STRIP, len(z), _STRIP):
            total += rows[:, first : first + _STRIP] @ z[first : first + _STRIP]
        return total.conj()

    def to_host(self, x: Array) -> Array:
        return x.astype(complex if self.is_complex(x) else float)

    def host_array(self, x: Array) -> Array:
        return x

    def can_assemble(self, like: Array) -> bool:
        return True

    def assemble(self, entries: Entries, like: Array) -> Operator:
        values = entries.values.astype(like.dtype, copy=False)
        if _module("sparse"):
            return _csr(entries, values).__matmul__

        filled = np.flatnonzero(np.diff(entries.starts))

        def product(X: Array) -> Array:
            Y = np.zeros_like(X)
            terms = values[:, None] * X[entries.columns]
            Y[filled] = np.add.reduceat(terms, entries.starts[filled])
            return Y

        return product

    def accumulator(self, entries: Entries, like: Array, often: bool) -> Accumulator:
        """SciPy's private loops add to their result, and take a third of the time to start."""
        loops, n, dtype = _module("sparse._sparsetools"), entries.n, like.dtype
        if not all(hasattr(loops, name) for name in _LOOPS):
            return super().accumulator(entries, like, often)
        by_rows = entries.starts, entries.columns, entries.values.astype(dtype, copy=False)
        one = _by_diagonals(loops.dia_matvec, entries, dtype) if often else None
        one = one or partial(loops.csr_matvec, n, n, *by_rows)

        def product(X: Array, Y: Array) -> Array:
            Y = np.zeros(X.shape, dtype) if Y is None else Y
            if X.shape[1] == 1:
                one(X, Y)
            else:
                loops.csr_matvecs(n, n, X.shape[1], *by_rows, X, Y)
            return Y

        return product

    def can_factorize(self) -> bool:
        return _module("sparse") is not None

    def factorize(
        self, entries: Entries, like: Array, ordering: Ordering, pivoting: float
    ) -> Factors | None:
        values = entries.values.astype(like.dtype, copy=False)
        if not self.can_factorize():
            return _inverse(entries._replace(values=values))
        M = _csr(entries, values).tocsc()
        lu = superlu(_module("sparse.linalg").splu, M, ordering, pivoting)
        return lu and superlu_factors(lu)

    def compress(self, n: int, rows: Array, columns: Array, values: Array) -> Entries:
        if not (sparse := _module("sparse")):
            return super().compress(n, rows, columns, values)
        if max(n, len(values)) < 2**31:  # SuperLU takes no wider indices
            rows, columns = (x.astype(np.int32, copy=False) for x in (rows, columns))
        return _entries(sparse.coo_array((values, (rows, columns)), shape=(n, n)).tocsr())

    def transpose(self, M: Entries) -> Entries:
        return _entries(_csr(M, M.values).tocsc()) if _module("sparse") else super().transpose(M)

    def line_sums(self, M: Entries) -> tuple[Array, Array]:
        if len(M.values) < _STRIP or not _module("sparse"):
            return super().line_sums(M)
        matrix, ones = _csr(M, M.values), np.ones(M.n)
        return matrix @ ones, matrix.T @ ones

    def reachable(self, graph: Entries, seeds: Array) -> Array:
        if not (csgraph := _module("sparse.csgraph")):
            return super().reachable(graph, seeds)
        # The search starts at one more node, which points to all the seeds.
        columns = np.concatenate([graph.columns, np.flatnonzero(seeds)], dtype=graph.columns.dtype)
        starts = np.concatenate([graph.starts, [len(columns)]], dtype=graph.starts.dtype)
        rooted = _pattern(graph._replace(starts=starts, columns=columns))
        found = np.zeros(graph.n + 1, bool)
        found[csgraph.breadth_first_order(rooted, graph.n, return_predecessors=False)] = True
        return found[:-1]

    def components(self, graph: Entries, strong: bool) -> Array:
        if not (csgraph := _module("sparse.csgraph")):
            return super().components(graph, strong)
        connection = "strong" if strong else "weak"
        return csgraph.connected_components(_pattern(graph), connection=connection)[1]

    def band_order(self, graph: Entries) -> Array:
        if not (csgraph := _module("sparse.csgraph")):
            return super().band_order(graph)
        return csgraph.reverse_cuthill_mckee(_pattern(graph), symmetric_mode=True)


def _module(name: str) -> Any:
    """A module of SciPy, or None without it.

    `sys.modules` would also give one that another thread is still importing. This waits for it.
    """
    try:
        return import_module(f"scipy.{name}")
    except ImportError:
        return None


def _entries(M: Any) -> Entries:
    """Of a CSR matrix in canonical form."""
    index: Any = (
        np.int32 if max(M.shape[0], M.nnz) < 2**31 else np.int64
    )  # SuperLU takes no wider ones
    starts, columns = (np.ascontiguousarray(x, index) for x in (M.indptr, M.indices[: M.nnz]))
    rows = np.repeat(np.arange(M.shape[0], dtype=index), starts[1:] - starts[:-1])
    return Entries(starts, rows, columns, M.data[: M.nnz])


def _by_diagonals(loop: Any, M: Entries, dtype: Any) -> Callable[[Array, Array], None] | None:
    """Y += MX along the diagonals of a stencil, which is twice as fast if they are real."""
    turned = dtype.kind == "c" and not M.values.real.any()
    if M.n < _SHORTEST_BAND or not (turned or np.isrealobj(M.values)):
        return None
    lags = M.columns - M.rows + M.n
    present, parts = np.bincount(lags) > 0, 1 + (dtype.kind == "c")
    if present.sum() * M.n > 1.4 * len(lags):
        return None
    values = np.zeros((present.sum(), M.n), np.finfo(dtype).dtype)
    values[(np.cumsum(present) - 1)[lags], M.columns] = M.values.imag if turned else M.values
    n, offsets = parts * M.n, parts * (np.flatnonzero(present) - M.n).astype(M.columns.dtype)
    add = partial(loop, n, n, len(offsets), n, offsets, values.repeat(parts, axis=1))
    if parts == 1:
        return add
    return lambda X, Y: add((X * (1j if turned else 1)).view(values.dtype), Y.view(values.dtype))


def _inverse(M: Entries) -> Factors | None:
    """What stands in for LU without SciPy, where a mass matrix can only be dense."""
    dense = np.zeros((M.n, M.n), M.values.dtype)
    dense[M.rows, M.columns] = M.values
    try:
        W = np.linalg.inv(dense)
    except np.linalg.LinAlgError:
        return None

    def solver(W: Array, dense: Array) -> Operator:
        return lambda B: (X := W @ B) + W @ (B - dense @ X)

    return Factors(solver(W, dense), solver(W.T, dense.T), lambda: np.linalg.eigvalsh(dense)[0] > 0)


def _csr(entries: Entries, values: Array) -> Any:
    shape = entries.n, entries.n
    return _module("sparse").csr_array((values, entries.columns, entries.starts), shape=shape)


def _pattern(graph: Entries) -> Any:
    return _csr(graph, np.ones(len(graph.columns)))
