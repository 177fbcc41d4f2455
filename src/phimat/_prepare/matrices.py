"""Sparse matrices as arguments: their intake, and the way to the host."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Entries, Shape

from .._actions import deliver
from .._actions.operator.equilibration import equilibration
from .._actions.operator.mass import Mass, Pencil
from .._actions.operator.sparse_matrix import SparseMatrix


class Triplets(NamedTuple):
    """A sparse matrix in its own library's arrays, whose values may be unknown as yet."""

    n: int
    rows: Array
    columns: Array
    values: Array

    def entries(self, backend: Backend) -> Entries:
        rows, columns, values = map(backend.host_array, (self.rows, self.columns, self.values))
        inside = (rows < self.n) & (columns < self.n)  # the others are padding
        values = values[inside].astype(np.result_type(values, float), copy=False)
        return NUMPY.compress(self.n, rows[inside], columns[inside], values)


def checked(entries: Entries, name: str = "A", shared: bool = False) -> SparseMatrix:
    if not np.isfinite(entries.values).all():
        raise ValueError(f"{name} holds NaN or an infinity; make it finite")
    return SparseMatrix.of(entries, shared)


def restored(stored: dict[str, Any], name: str) -> SparseMatrix | Triplets:
    """A matrix from the state of a Prepared."""
    if "rows" in stored:
        return Triplets(**stored)
    starts, columns = stored["starts"], stored["columns"]
    rows = np.repeat(np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
    return checked(Entries(starts, rows, columns, stored["values"]), name, shared=True)


def with_mass(A: Any, M: Any) -> tuple[Any, Mass | None]:
    """A matrix takes the mass in. A function keeps it beside."""
    if not M.n:
        return A, None
    with np.errstate(all="ignore"):
        is_matrix = isinstance(A, SparseMatrix)
        change = equilibration(M, A if is_matrix else None)
        mass = Mass(change.mass(M) if change else M, change)
        return (Pencil(change.scaled(A) if change else A, mass), None) if is_matrix else (A, mass)


def act(
    backend: Backend,
    A: SparseMatrix | Triplets,
    tracked: bool,
    terms: dict[int, Array],
    t: Array,
    batch: Shape,
    tol: float | None,
) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (times, *batch, n). A `tracked` call is a host callback."""
    terms, u = deliver.as_columns(backend, terms, batch), None
    for_host = tracked or backend is NUMPY or (backend.on_cpu(t) and NUMPY.can_factorize())
    if not for_host and backend.can_assemble(t):
        A = checked(A.entries(backend)) if isinstance(A, Triplets) else A
        u = deliver.on_device(deliver.request_of(backend, A, terms, t, tol))
    if u is None:
        # PyTorch 2.8's compiler fails on a slice of a named tuple.
        known, *own = A if isinstance(A, Triplets) else (A,)
        work = partial(_callback, known, tuple(terms), tol, tracked)
        u = backend.call_on_host(
            work, (t.shape[0], *terms[max(terms)].shape), *own, *terms.values(), t
        )
    return deliver.as_batch(backend, u, batch)


def on_host(A: Any, terms: dict[int, Array], t: Array, tol: float | None) -> Array:
    """The same on NumPy's columns. A may still be SciPy's."""
    with np.errstate(all="ignore"):
        A = A if isinstance(A, SparseMatrix) else checked(NUMPY.entries(A))
        return deliver.on_host(deliver.request_of(NUMPY, A, terms, t, tol), (), False)[0]


def _callback(
    A: Any, indices: tuple[int, ...], tol: float | None, tracked: bool, *arrays: Array
) -> Any:
    """If A is only its order, its triplets lead the arrays."""
    own, vectors = arrays[: -len(indices) - 1], arrays[-len(indices) - 1 : -1]
    A = checked(Triplets(A, *own).entries(NUMPY)) if own else A
    request = deliver.request_of(
        NUMPY, A, dict(zip(indices, vectors, strict=True)), arrays[-1], tol
    )
    return deliver.on_host(request, own[:2], tracked)
