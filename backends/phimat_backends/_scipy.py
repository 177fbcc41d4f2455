"""Sparse matrices on the host: SciPy's where it is installed, and else with NumPy alone."""

import sys
from importlib import import_module
from typing import Any

import numpy as np

from ._interface.aliases import Array, Operator
from ._interface.sparse import Entries, Factors, Ordering, Sparse, superlu, superlu_factors


class SciPySparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        sparse = sys.modules.get("scipy.sparse")
        return sparse is not None and sparse.issparse(x)

    def sparse_like(self, X: Array, model: Array) -> Array:
        sparse = _module("sparse")
        return (sparse.csr_matrix if sparse.isspmatrix(model) else sparse.csr_array)(X)

    def on_cpu(self, x: Array) -> bool:
        return True

    def column_squares(self, X: Array) -> Array:
        if X.shape[-1] == 1:
            return np.vecdot(X.mT, X.mT).real
        parts = (X.real, X.imag) if self.is_complex(X) else (X,)
        return sum(np.einsum("...ik,...ik->...k", x, x) for x in parts)

    def host_array(self, x: Array) -> Array:
        return x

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

    def can_factorize(self) -> bool:
        return _module("sparse") is not None

    def factorize(
        self, entries: Entries, like: Array, ordering: Ordering, pivoting: float
    ) -> Factors | None:
        M = _csr(entries, entries.values.astype(like.dtype, copy=False)).tocsc()
        lu = superlu(_module("sparse.linalg").splu, M, ordering, pivoting)
        return lu and superlu_factors(lu)

    def compress(self, n: int, rows: Array, columns: Array, values: Array) -> Entries:
        if not (sparse := _module("sparse")):
            return super().compress(n, rows, columns, values)
        if max(n, len(values)) < 2**31:  # SuperLU takes no wider indices
            rows, columns = (x.astype(np.int32, copy=False) for x in (rows, columns))
        M = sparse.coo_array((values, (rows, columns)), shape=(n, n)).tocsr()
        rows = np.repeat(np.arange(n, dtype=M.indices.dtype), np.diff(M.indptr))
        return Entries(M.indptr, rows, M.indices, M.data)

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
    """A module of SciPy, or None without it."""
    try:
        return import_module(f"scipy.{name}")
    except ImportError:
        return None


def _csr(entries: Entries, values: Array) -> Any:
    shape = entries.n, entries.n
    return _module("sparse").csr_array((values, entries.columns, entries.starts), shape=shape)


def _pattern(graph: Entries) -> Any:
    return _csr(graph, np.ones(len(graph.columns)))
