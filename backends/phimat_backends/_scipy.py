"""Sparse matrices on the host: by SciPy where it is installed, and else by NumPy alone.

The structure of a matrix is only ever studied on the host, so that part is plain functions.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ._interface.engine import Array, Operator
from ._interface.sparse import (
    CSR,
    Accumulator,
    Capabilities,
    Factors,
    Ordering,
    Sparse,
    accumulator,
    superlu,
)

# OpenBLAS gives a longer dot product to its threads, which is slow if another process has a core.
_STRIP = 6144
_SHORTEST_BAND = 500  # below this order, storing by diagonals saves less than it costs
_MOST_PADDING = 1.4  # the entries of those diagonals, over the matrix's own
_LOOPS = ("csr_matvec", "csr_matvecs", "dia_matvec")  # the only private names of SciPy that we use


class SciPySparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        # Until SciPy has got as far as defining this, it has made no matrix.
        issparse = getattr(sys.modules.get("scipy.sparse"), "issparse", None)
        return issparse is not None and issparse(x)

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        return _triplets(A)

    def capabilities(self, like: Array) -> Capabilities:
        return host_capabilities()

    def assemble(self, M: CSR, like: Array, often: bool) -> Accumulator:
        """SciPy's private loops add to their result, and take a third of the time to start."""
        loops, n, dtype = _module("sparse._sparsetools"), M.n, like.dtype
        values = M.values.astype(dtype, copy=False)
        if not all(hasattr(loops, name) for name in _LOOPS):
            return accumulator(_public_product(M._replace(values=values)))
        by_rows = M.starts, M.columns, values
        one = _by_diagonals(loops.dia_matvec, M, dtype) if often else None
        one = one or partial(loops.csr_matvec, n, n, *by_rows)

        def product(X: Array, Y: Array) -> Array:
            Y = np.zeros(X.shape, dtype) if Y is None else Y
            if X.shape[1] == 1:
                one(X, Y)
            else:
                loops.csr_matvecs(n, n, X.shape[1], *by_rows, X, Y)
            return Y

        return product

    def factorize(self, M: CSR, like: Array, ordering: Ordering, pivoting: float) -> Factors | None:
        M = M._replace(values=M.values.astype(like.dtype, copy=False))
        if not (linalg := _module("sparse.linalg")):
            return _inverse(M)
        return superlu(linalg.splu, _to_scipy(M).tocsc(), ordering, pivoting)

    def host_array(self, x: Array) -> Array:
        return x

    def column_squares(self, X: Array) -> Array:
        if X.shape[-1] == 1 and X.shape[-2] <= _STRIP:
            return np.vecdot(X.mT, X.mT).real
        if not self.is_complex(X):
            return np.einsum("...ik,...ik->...k", X, X)
        if X.shape[-1] == 1 and X.flags.c_contiguous:
            return self.column_squares(X.view(X.real.dtype).reshape(*X.shape[:-2], -1, 1))
        return self.column_squares(X.real) + self.column_squares(X.imag)

    def overlaps(self, rows: Array, z: Array) -> Array:
        z = z.conj()
        total = rows[:, :_STRIP] @ z[:_STRIP]
        for first in range(_STRIP, len(z), _STRIP):
            total += rows[:, first : first + _STRIP] @ z[first : first + _STRIP]
        return total.conj()


@cache
def host_capabilities() -> Capabilities:
    """SciPy is not imported for this, since dense work asks too."""
    has_scipy = find_spec("scipy") is not None
    return Capabilities(products=True, lu=has_scipy, on_cpu=True, is_host=True)


def compress(n: int, rows: Array, columns: Array, values: Array) -> CSR:
    """Triplets sorted and summed. Zeros stay."""
    if sparse := _module("sparse"):
        rows, columns = (x.astype(_index_type(n, len(values)), copy=False) for x in (rows, columns))
        return _from_canonical(sparse.coo_array((values, (rows, columns)), shape=(n, n)).tocsr())
    keys = rows.astype(np.int64) * n + columns
    order = keys.argsort(kind="stable")
    keys, first = np.unique(keys[order], return_index=True)
    rows, columns = np.divmod(keys, n)
    starts = rows.searchsorted(np.arange(n + 1))
    return CSR(starts, rows, columns, np.add.reduceat(values[order], first))


def from_scipy(A: Any) -> CSR:
    """A matrix of SciPy's, in double precision. It may share its memory."""
    if A.dtype in (float, complex) and A.format != "coo" and (A := A.tocsr()).has_canonical_format:
        return _from_canonical(A)
    rows, columns, values = _triplets(A)
    return compress(A.shape[0], rows, columns, values.astype(np.result_type(values, float)))


def sparse_like(X: Array, model: Any) -> Any:
    """A dense matrix as one of SciPy's: an array or a matrix, as the model is."""
    sparse = _module("sparse")
    return (sparse.csr_matrix if sparse.isspmatrix(model) else sparse.csr_array)(X)


def to_dense(M: CSR) -> Array:
    dense = np.zeros((M.n, M.n), M.values.dtype)
    dense[M.rows, M.columns] = M.values
    return dense


def transpose(M: CSR) -> CSR:
    if _module("sparse"):
        return _from_canonical(_to_scipy(M).tocsc())
    return compress(M.n, M.columns, M.rows, M.values)


def line_sums(M: CSR) -> tuple[Array, Array]:
    """The sums of a real matrix's rows, and of its columns."""
    if len(M.values) < _STRIP or not _module("sparse"):
        return np.bincount(M.rows, M.values, M.n), np.bincount(M.columns, M.values, M.n)
    matrix, ones = _to_scipy(M), np.ones(M.n)
    return matrix @ ones, matrix.T @ ones


def reachable(graph: CSR, seeds: Array) -> Array:
    """A mask of the nodes to which paths lead from the masked seeds, from rows to columns."""
    if csgraph := _module("sparse.csgraph"):
        # The search starts at one more node, which points to all the seeds.
        columns = np.concatenate([graph.columns, np.flatnonzero(seeds)], dtype=graph.columns.dtype)
        starts = np.concatenate([graph.starts, [len(columns)]], dtype=graph.starts.dtype)
        rooted = _pattern(graph._replace(starts=starts, columns=columns))
        found = np.zeros(graph.n + 1, bool)
        found[csgraph.breadth_first_order(rooted, graph.n, return_predecessors=False)] = True
        return found[:-1]
    starts, targets = graph.starts.tolist(), graph.columns.tolist()
    seen, queue = seeds.tolist(), np.flatnonzero(seeds).tolist()
    for node in queue:
        for target in targets[starts[node] : starts[node + 1]]:
            if not seen[target]:
                seen[target] = True
                queue.append(target)
    return np.array(seen)


def components(graph: CSR, strong: bool) -> Array:
    """A label for each node, the same within a component. Without SciPy all are one."""
    if not (csgraph := _module("sparse.csgraph")):
        return np.zeros(graph.n, int)
    connection = "strong" if strong else "weak"
    return csgraph.connected_components(_pattern(graph), connection=connection)[1]


def band_order(graph: CSR) -> Array:
    """The nodes of a symmetric graph, in an order that keeps neighbours close."""
    if not (csgraph := _module("sparse.csgraph")):
        return np.arange(graph.n)
    return csgraph.reverse_cuthill_mckee(_pattern(graph), symmetric_mode=True)


@cache
def _module(name: str) -> Any:
    """A module of SciPy, or None without it.

    `sys.modules` would also give one that another thread is still importing. This waits for it.
    """
    try:
        return import_module(f"scipy.{name}")
    except ImportError:
        return None


def _index_type(n: int, count: int) -> Any:
    return np.int32 if max(n, count) < 2**31 else np.int64  # SuperLU takes no wider ones


def _triplets(A: Any) -> tuple[Array, Array, Array]:
    A = (A if A.dtype.isnative else A.astype(A.dtype.newbyteorder("="))).tocoo()
    return A.row, A.col, A.data


def _from_canonical(M: Any) -> CSR:
    index = _index_type(M.shape[0], M.nnz)
    starts, columns = (np.ascontiguousarray(x, index) for x in (M.indptr, M.indices[: M.nnz]))
    rows = np.repeat(np.arange(M.shape[0], dtype=index), starts[1:] - starts[:-1])
    return CSR(starts, rows, columns, M.data[: M.nnz])


def _to_scipy(M: CSR) -> Any:
    return _module("sparse").csr_array((M.values, M.columns, M.starts), shape=(M.n, M.n))


def _pattern(graph: CSR) -> Any:
    return _to_scipy(graph._replace(values=np.ones(len(graph.columns))))


def _public_product(M: CSR) -> Operator:
    """X ↦ MX, without SciPy's private loops."""
    if _module("sparse"):
        return _to_scipy(M).__matmul__
    filled = np.flatnonzero(np.diff(M.starts))

    def product(X: Array) -> Array:
        Y = np.zeros_like(X)
        Y[filled] = np.add.reduceat(M.values[:, None] * X[M.columns], M.starts[filled])
        return Y

    return product


def _by_diagonals(loop: Any, M: CSR, dtype: Any) -> Callable[[Array, Array], None] | None:
    """Y += MX along the diagonals of a stencil, which is twice as fast if they are real."""
    imaginary = dtype.kind == "c" and not M.values.real.any()
    if M.n < _SHORTEST_BAND or not (imaginary or np.isrealobj(M.values)):
        return None
    lags = M.columns - M.rows + M.n
    present, parts = np.bincount(lags) > 0, 1 + (dtype.kind == "c")
    if present.sum() * M.n > _MOST_PADDING * len(lags):
        return None
    values = np.zeros((present.sum(), M.n), np.finfo(dtype).dtype)
    values[(np.cumsum(present) - 1)[lags], M.columns] = M.values.imag if imaginary else M.values
    n, offsets = parts * M.n, parts * (np.flatnonzero(present) - M.n).astype(M.columns.dtype)
    add = partial(loop, n, n, len(offsets), n, offsets, values.repeat(parts, axis=1))
    if parts == 1:
        return add
    factor = 1j if imaginary else 1
    return lambda X, Y: add((X * factor).view(values.dtype), Y.view(values.dtype))


def _inverse(M: CSR) -> Factors | None:
    """What stands in for LU without SciPy, where a mass matrix can only be dense."""
    dense = to_dense(M)
    try:
        W = np.linalg.inv(dense)
    except np.linalg.LinAlgError:
        return None

    def solver(W: Array, dense: Array) -> Operator:
        return lambda B: (X := W @ B) + W @ (B - dense @ X)

    return Factors(solver(W, dense), solver(W.T, dense.T), lambda: np.linalg.eigvalsh(dense)[0] > 0)
