"""JAX's sparse matrices, and bases of vectors in arrays that cannot be changed."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from phimat_backends._interface.aliases import Array
from phimat_backends._interface.sparse import Sparse


class JaxSparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        return not isinstance(x, jax.Array)

    def sparse(self, A: Array, dtype: Any) -> Array:
        return jax.tree.map(lambda x: x.astype(dtype) if x is A.data else x, A)

    def set_row(self, V: Array, k: int, row: Array) -> Array:
        return _set_row(V, k, row)

    def rows(self, V: Array, start: int, stop: int) -> Array:
        # Every new shape is compiled afresh, so the count is rounded up to one of a few.
        count = next(size for size in (2, 8, 32, 128, len(V)) if size >= stop - start)
        return _padded_rows(V, start, stop, count)


@partial(jax.jit, donate_argnums=0)
def _set_row(V: Array, k: int, row: Array) -> Array:
    return V.at[k].set(row)


@partial(jax.jit, static_argnums=3)
def _padded_rows(V: Array, start: int, stop: int, count: int) -> Array:
    index = start + jnp.arange(count)
    return jnp.where(index[:, None] < stop, V.take(index, axis=0, mode="clip"), 0)
