"""Sparse matrices, and the long runs of small steps on vectors that their actions take."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .engine import Array, Arrays, Operator, Shape
from .running import Intake

Ordering: TypeAlias = Literal["NATURAL", "MMD_AT_PLUS_A", "COLAMD"]  # SuperLU's names
# (X, Y or None) ↦ Y + MX. A mutable Y is overwritten with it.
Accumulator: TypeAlias = Callable[[Array, Array], Array]
Pullback: TypeAlias = Callable[[Array, tuple[bool, ...]], Arrays]
HostFunction: TypeAlias = Callable[..., tuple[Array, Pullback]]

ONLY_REVERSE_MODE = (
    "phimat has only first derivatives, in reverse mode, for a sparse matrix; "
    "for forward mode or higher derivatives pass a dense A"
)


class CSR(NamedTuple):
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


class Capabilities(NamedTuple):
    """What a library can do on one device. For what it cannot, the host serves."""

    products: bool = False  # whether `assemble` works there
    lu: bool = False  # whether `factorize` gives a sparse LU
    on_cpu: bool = False  # whether `host_array` costs nothing
    prefers_host: bool = False  # whether a long run of small steps is better done by NumPy
    is_host: bool = False  # whether the arrays are NumPy's, with masks, `out=` and long double


class Sparse(Intake):
    """A library without sparse matrices needs none of this."""

    # Supply these where the library has sparse matrices

    def is_sparse(self, x: object) -> bool:
        return False

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        """Rows, columns and values. Repeated places add up, and those out of range are padding."""
        A = A.tocoo()
        return A.row, A.col, A.data

    def capabilities(self, like: Array) -> Capabilities:
        """Those on the device of `like`."""
        return Capabilities()

    def assemble(self, M: CSR, like: Array, often: bool) -> Accumulator:
        """The product with columns like these. If it is used `often`, a faster format may pay."""
        raise NotImplementedError

    def factorize(self, M: CSR, like: Array, ordering: Ordering, pivoting: float) -> Factors | None:
        """Sparse LU beside `like`, or None for a singular matrix.

        A diagonal pivot stays unless it is below `pivoting` times the largest in its column.
        """
        raise NotImplementedError

    # Supply this where the library traces or differentiates

    def call_on_host(self, function: HostFunction, shape: Shape, *arrays: Array) -> Array:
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

    def host_array(self, x: Array) -> Array:
        """A concrete array in NumPy. It may be a view, so never write to it."""
        xp = self.xp
        parts = xp.stack([xp.real(x), xp.imag(x)], axis=-1) if self.is_complex(x) else x
        flat = xp.reshape(parts, (-1,))
        values = np.array([float(flat[i]) for i in range(flat.shape[0])], float)
        return (values.view(complex) if self.is_complex(x) else values).reshape(x.shape)

    def column_squares(self, X: Array) -> Array:
        """The squared 2-norms over axis −2."""
        size = self.xp.abs(X) if self.is_complex(X) else X
        return self.xp.sum(size * size, axis=-2)

    def overlaps(self, rows: Array, z: Array) -> Array:
        """The inner products of a matrix's rows, conjugated, with a vector."""
        return self.xp.conj(rows @ self.xp.conj(z)) if self.is_complex(z) else rows @ z


def accumulator(product: Operator) -> Accumulator:
    """For a library whose product X ↦ MX cannot add to an array by itself."""

    def accumulate(X: Array, Y: Array) -> Array:
        if Y is None:
            return product(X)
        Y += product(X)
        return Y

    return accumulate


def superlu(
    splu: Callable[..., Any], M: Any, ordering: Ordering, pivoting: float
) -> Factors | None:
    """SuperLU's factors, by SciPy's `splu` or a namesake; None if M is singular."""
    options = {"SymmetricMode": ordering != "COLAMD", "Equil": False}
    try:
        # Narrow panels take half the time on grids of one or two dimensions, and no more in three.
        lu = splu(M, ordering, pivoting, relax=1, panel_size=4, options=options)
    except (RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        raise MemoryError(str(error)) from error  # SuperLU has several ways to say so

    def is_definite() -> bool:
        # With diagonal pivots U = DLᴴ, and D has the inertia of the matrix.
        return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all())

    return Factors(lu.solve, lambda B: lu.solve(B, trans="T"), is_definite)
