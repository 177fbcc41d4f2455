"""What A is, decided once: a dense matrix, a sparse one or a function.

The other files hold what is known of A. Each fact is found when a method first needs it, and is
cached on the matrix. They are slow to import, so dense work leaves them alone.
"""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from phimat_backends import CSR, NUMPY, Array, Backend, Shape, find, host_sparse

Kind: TypeAlias = Literal["dense", "sparse", "function"]


class LinearMap(NamedTuple):
    """A, as the actions take it."""

    kind: Kind
    # A dense matrix or a function stands as it was given. A sparse matrix is a `SparseMatrix` on
    # the host, or `Triplets` in its library. With a mass matrix, any matrix is a `Pencil`.
    A: Any
    shape: Shape | None  # a plain function has none
    samples: dict[str, Array]  # of a sparse A and the mass matrix: their library, device and dtype
    mass: Any = None  # beside a function
    image: Array = None  # a function's first product, once that is known


class HasOperator:
    """An object that was made to hold an operator, as the public `Prepared` is."""

    _operator: LinearMap


class Triplets(NamedTuple):
    """A sparse matrix in its own library's arrays, whose values may be unknown as yet."""

    n: int
    rows: Array
    columns: Array
    values: Array

    def on_host(self, backend: Backend) -> CSR:
        """A copy in double precision."""
        rows, columns, values = map(backend.host_array, (self.rows, self.columns, self.values))
        inside = (rows < self.n) & (columns < self.n)  # the others are padding
        values = values[inside].astype(np.result_type(values, float), copy=False)
        return host_sparse.compress(self.n, rows[inside], columns[inside], values)


def kind_of(A: Any) -> Kind:
    """The kind that `as_operator` would find, without touching A's entries."""
    if isinstance(A, HasOperator):
        return A._operator.kind
    if owner := find(A):
        return "sparse" if owner.is_sparse(A) else "dense"
    return "function" if callable(A) or hasattr(A, "matvec") else "dense"


def as_operator(A: Any, reused: bool = False) -> LinearMap:
    """A sparse matrix that will be `reused` is copied to the host now, where caches can last."""
    if type(A) is LinearMap:
        return A
    if isinstance(A, HasOperator):
        return A._operator
    if NUMPY.is_sparse(A):
        if reused:  # in long double too, as `prepare` takes it
            A = A.astype({"g": float, "G": complex}.get(A.dtype.char, A.dtype))
        return _from_csr(host_sparse.from_scipy(A), np.empty(0, A.dtype), reused)
    if (kind := kind_of(A)) != "sparse":
        shape = np.shape(A) if isinstance(A, (list, tuple)) else getattr(A, "shape", None)
        return LinearMap(kind, A, shape, {})
    owner = find(A) or NUMPY
    triplets = Triplets(A.shape[0], *owner.triplets(A))
    if reused:
        return from_triplets(owner, triplets)
    return LinearMap("sparse", triplets, A.shape, {"A": triplets.values})


def from_triplets(backend: Backend, A: Triplets) -> LinearMap:
    """An operator to be reused, from arrays that nobody will change."""
    sample = backend.xp.zeros(1, dtype=A.values.dtype, device=backend.device(A.values))
    if is_tracked(backend, A.rows, A.columns, A.values):
        return LinearMap("sparse", A, (A.n, A.n), {"A": sample})
    return _from_csr(A.on_host(backend), sample, reused=True)


def from_dense(backend: Backend, A: Array) -> LinearMap:
    """A concrete dense matrix as a sparse one, so that it can be factorised and reused."""
    sample = backend.xp.zeros(1, dtype=A.dtype, device=backend.device(A))
    rows, columns = (values := backend.host_array(A)).nonzero()
    csr = Triplets(A.shape[0], rows, columns, values[rows, columns]).on_host(NUMPY)
    return _from_csr(csr, sample, reused=True)


def _from_csr(csr: CSR, sample: Array, reused: bool) -> LinearMap:
    import phimat._operators.sparse as sparse  # a third of the time of `from … import`

    return LinearMap("sparse", sparse.SparseMatrix.of(csr, reused), (csr.n, csr.n), {"A": sample})


def unwrapped(A: Any) -> Any:
    """A; or if it only holds a dense matrix or a function, that."""
    if isinstance(A, HasOperator) and A._operator.kind != "sparse" and A._operator.mass is None:
        return A._operator.A
    return A


def is_tracked(backend: Backend, *arrays: Array) -> bool:
    """Whether a call is traced or differentiated. Constants may show it only in arithmetic."""
    return any(map(backend.is_tracked, arrays)) or backend.is_tracked(-arrays[-1])
