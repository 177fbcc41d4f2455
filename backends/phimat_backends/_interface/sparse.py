"""Sparse matrices: their entries, their products and factors, and their graphs."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .aliases import Array, Arrays, Operator
from .intake import Intake

Ordering: TypeAlias = Literal["NATURAL", "MMD_AT_PLUS_A", "COLAMD"]  # SuperLU's names
# (X, Y or None) ↦ Y + MX. A mutable Y is overwritten with it.
Accumulator: TypeAlias = Callable[[Array, Array], Array]
Pullback: TypeAlias = Callable[[Array, tuple[bool, ...]], Arrays]
HostFunction: TypeAlias = Callable[..., tuple[Array, Pullback]]


class Entries(NamedTuple):
    """A square matrix on the host: sorted by row and then by column, with no place twice."""

    starts: Array  # where each row begins, and where the last one ends
    rows: Array
    columns: Array
    values: Array

    @property
    def n(self) -> int:
        return len(self.starts) - 1


class Factors(NamedTuple):
    """An LU factorisation."""

    solve: Operator  # B ↦ M⁻¹B, for columns B of the dtype of M
    solve_transposed: Operator
    is_definite: Callable[[], bool]  # whether M, if Hermitian, is shown to be positive definite


class Sparse(Intake):
    """A library without sparse matrices needs none of this."""

    # Supply these where the library has sparse matrices

    def is_sparse(self, x: object) -> bool:
        return False

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        """Rows, columns and values. Repeated places add up, and those out of range are padding."""
        A = A.tocoo()
        return A.row, A.col, A.data

    def can_assemble(self, like: Array) -> bool:
        """Whether the device of `like` has sparse products. If not, the host serves."""
        return False

    def assemble(self, entries: Entries, like: Array) -> Operator:
        """X ↦ MX, for columns X with the dtype and device of `like`."""
        raise NotImplementedError

    def accumulator(self, entries: Entries, like: Array, often: bool) -> Accumulator:
        """As `assemble`, with a sum. If it will be used `often`, a faster format may pay."""
        product = self.assemble(entries, like)

        def accumulate(X: Array, Y: Array) -> Array:
            if Y is None:
                return product(X)
            Y += product(X)
            return Y

        return accumulate

    def can_factorize(self) -> bool:
        return False

    def factorize(
        self, entries: Entries, like: Array, ordering: Ordering, pivoting: float
    ) -> Factors | None:
        """Sparse LU beside `like`, or None for a singular matrix.

        A diagonal pivot stays unless it is below `pivoting` times the largest in its column.
        """
        raise NotImplementedError

    def sparse_like(self, X: Array, model: Array) -> Array:
        """A dense result as the library's users expect it, given a sparse `model`."""
        return X

    # Supply this where the library traces or differentiates

    def call_on_host(self, function: HostFunction, shape: tuple[int, ...], *arrays: Array) -> Array:
        """Run a function of NumPy arrays. Its result has `shape` and the last array's dtype.

        The function also returns its pullback, which maps a weight on the result, and a flag for
        each array, to the unconjugated gradients in the flagged arrays.
        """
        result, _ = function(*map(self.host_array, arrays))
        return self.from_host(result, arrays[-1].dtype, arrays[-1])

    # Supply these where its arrays are immutable

    def set_row(self, V: Array, k: int, row: Array) -> Array:
        """V with row k replaced. V may be overwritten."""
        V[k, ...] = row
        return V

    def rows(self, V: Array, start: int, stop: int) -> Array:
        """V[start:stop], and maybe some rows of zeros after them."""
        return V[start:stop, ...]

    # Tuning

    def on_cpu(self, x: Array) -> bool:
        """Whether `host_array` costs nothing."""
        return False

    def scratch(self, shape: tuple[int, ...], like: Array) -> Array | None:
        """A NumPy array to write in, if `like` is one; else None."""
        return None

    def column_squares(self, X: Array) -> Array:
        """The squared 2-norms over axis −2."""
        size = self.xp.abs(X) if self.is_complex(X) else X
        return self.xp.sum(size * size, axis=-2)

    def column_peaks(self, X: Array) -> Array:
        """The size of each column's largest entry, or NaN."""
        return self.xp.max(self.xp.abs(X), axis=0)

    def overlaps(self, rows: Array, z: Array) -> Array:
        """The inner products of a matrix's rows, conjugated, with a vector."""
        return self.xp.conj(rows @ self.xp.conj(z)) if self.is_complex(z) else rows @ z

    def prefers_host(self, x: Array) -> bool:
        """Whether a long run of small steps on x is better done by NumPy."""
        return False

    def host_array(self, x: Array) -> Array:
        """A concrete array of any shape in NumPy. It may be a view, so never write to it."""
        return self.to_host(self.xp.reshape(x, (-1,))).reshape(x.shape)

    # Structure, on the host. SciPy does these faster, and its adapter adds those that LU needs.

    def compress(self, n: int, rows: Array, columns: Array, values: Array) -> Entries:
        """Triplets sorted and summed. Zeros stay."""
        keys = rows.astype(np.int64) * n + columns
        order = keys.argsort(kind="stable")
        keys, first = np.unique(keys[order], return_index=True)
        rows, columns = np.divmod(keys, n)
        starts = rows.searchsorted(np.arange(n + 1))
        return Entries(starts, rows, columns, np.add.reduceat(values[order], first))

    def entries(self, A: Array) -> Entries:
        """Those of a matrix of the host's, in double precision. They may share its memory."""
        rows, columns, values = self.triplets(A)
        return self.compress(
            A.shape[0], rows, columns, values.astype(np.result_type(values, float))
        )

    def transpose(self, M: Entries) -> Entries:
        return self.compress(M.n, M.columns, M.rows, M.values)

    def line_sums(self, M: Entries) -> tuple[Array, Array]:
        """The sums of a real matrix's rows, and of its columns."""
        return np.bincount(M.rows, M.values, M.n), np.bincount(M.columns, M.values, M.n)

    def reachable(self, graph: Entries, seeds: Array) -> Array:
        """A mask of the nodes to which paths lead from the masked seeds, from rows to columns."""
        starts, targets = graph.starts.tolist(), graph.columns.tolist()
        seen, queue = seeds.tolist(), np.flatnonzero(seeds).tolist()
        for node in queue:
            for target in targets[starts[node] : starts[node + 1]]:
                if not seen[target]:
                    seen[target] = True
                    queue.append(target)
        return np.array(seen)

    def components(self, graph: Entries, strong: bool) -> Array:
        """A label for each node, the same within a component. Components may come merged."""
        return np.zeros(graph.n, int)

    def band_order(self, graph: Entries) -> Array:
        """The nodes of a symmetric graph, in an order that keeps neighbours close."""
        return np.arange(graph.n)


def superlu(splu: Callable[..., Any], M: Any, ordering: Ordering, pivoting: float) -> Any:
    """SuperLU's factors, by SciPy's `splu` or a namesake; None if M is singular."""
    options = {"SymmetricMode": ordering != "COLAMD", "Equil": False}
    try:
        # Narrow panels take half the time on grids of one or two dimensions, and no more in three.
        return splu(M, ordering, pivoting, relax=1, panel_size=4, options=options)
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        raise MemoryError(str(error)) from error  # SuperLU has several ways to say so


def superlu_factors(lu: Any) -> Factors:
    def is_definite() -> bool:
        # With diagonal pivots U = DLᴴ, and D has the inertia of the matrix.
        return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all())

    return Factors(lu.solve, lambda B: lu.solve(B, trans="T"), is_definite)
