"""JAX's sparse matrices, and bases of vectors in arrays that cannot be changed."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from phimat_backends._interface.aliases import Array, Operator
from phimat_backends._interface.sparse import Entries, HostFunction, Sparse

from .devices import upload
from .sparse_rules import call_on_host


class JaxSparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        return not isinstance(x, jax.Array)

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        sparse = sys.modules["jax.experimental.sparse"]
        if isinstance(A, sparse.COO):
            return A.row, A.col, A.data
        if isinstance(A, sparse.CSC):
            columns, rows, values = self.triplets(A.T)
            return rows, columns, values
        if isinstance(A, (sparse.CSR, sparse.BCSR)):
            rows = jnp.searchsorted(A.indptr, jnp.arange(len(A.indices)), side="right") - 1
            return rows, A.indices, A.data
        if A.n_batch or A.n_dense:
            A = A.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
        return A.indices[:, 0], A.indices[:, 1], A.data

    def can_assemble(self, like: Array) -> bool:
        return True

    def assemble(self, entries: Entries, like: Array) -> Operator:
        values = self.from_host(entries.values, like.dtype, like)
        return partial(_product, upload(entries.rows, like), upload(entries.columns, like), values)

    def call_on_host(self, function: HostFunction, shape: tuple[int, ...], *arrays: Array) -> Array:
        return call_on_host(function, shape, *arrays)

    def on_cpu(self, x: Array) -> bool:
        return all(device.platform == "cpu" for device in x.devices())

    def prefers_host(self, x: Array) -> bool:
        return self.on_cpu(x)  # every new shape would be compiled

    def host_array(self, x: Array) -> Array:
        return np.asarray(x)

    def set_row(self, V: Array, k: int, row: Array) -> Array:
        return _set_row(V, k, row)

    def rows(self, V: Array, start: int, stop: int) -> Array:
        # Every new shape is compiled afresh, so the count is rounded up to one of a few.
        count = next(size for size in (2, 8, 32, 128, len(V)) if size >= stop - start)
        return _padded_rows(V, start, stop, count)


@jax.jit
def _product(rows: Array, columns: Array, values: Array, X: Array) -> Array:
    return jax.ops.segment_sum(values[:, None] * X[columns], rows, len(X), indices_are_sorted=True)


@partial(jax.jit, donate_argnums=0)
def _set_row(V: Array, k: int, row: Array) -> Array:
    return V.at[k].set(row)


@partial(jax.jit, static_argnums=3)
def _padded_rows(V: Array, start: int, stop: int, count: int) -> Array:
    index = start + jnp.arange(count)
    return jnp.where(index[:, None] < stop, V.take(index, axis=0, mode="clip"), 0)
