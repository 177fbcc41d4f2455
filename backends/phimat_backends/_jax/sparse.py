"""JAX's sparse matrices, bases of vectors in arrays that cannot be changed, and host calls."""

import sys
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from phimat_backends._interface.engine import Array, Arrays, Shape
from phimat_backends._interface.sparse import (
    CSR,
    ONLY_REVERSE_MODE,
    Accumulator,
    Capabilities,
    HostFunction,
    Pullback,
    Sparse,
    accumulator,
)

from .devices import upload
from .private import is_tracer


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

    def capabilities(self, like: Array) -> Capabilities:
        on_cpu = not is_tracer(like) and all(device.platform == "cpu" for device in like.devices())
        # Every new shape would be compiled, which NumPy avoids.
        return Capabilities(products=True, on_cpu=on_cpu, prefers_host=on_cpu)

    def assemble(self, M: CSR, like: Array, often: bool) -> Accumulator:
        values = self.from_host(M.values, like.dtype, like)
        return accumulator(partial(_product, upload(M.rows, like), upload(M.columns, like), values))

    def call_on_host(self, function: HostFunction, shape: Shape, *arrays: Array) -> Array:
        return _call_on_host(function, shape, *arrays)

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


def _call_on_host(function: HostFunction, shape: Shape, *arrays: Array) -> Array:
    """A function of NumPy arrays, with its pullback, as JAX's transformations see it."""
    # A compiled program carries only arrays from its forward pass to its backward pass. So the
    # latest pullback waits here, and serves if the backward pass brings the same arrays.
    waiting: list[tuple[Arrays, Pullback]] = []
    result = jax.ShapeDtypeStruct(shape, arrays[-1].dtype)

    def value(*arrays: Array) -> Array:
        return function(*arrays)[0]

    def value_to_keep(*arrays: Array) -> Array:
        arrays = tuple(x.copy() for x in arrays)  # XLA uses its buffers again
        u, pullback = function(*arrays)
        waiting[:] = [(arrays, pullback)]
        return u

    def pull(wanted: tuple[bool, ...], weight: Array, *arrays: Array) -> Arrays:
        kept, waiting[:] = waiting[:], []
        same = (found for given, found in kept if all(map(np.array_equal, given, arrays)))
        return tuple((next(same, None) or function(*arrays)[1])(weight, wanted))

    def forward(*primals: Any) -> tuple[Array, Any]:
        arrays = tuple(x.value for x in primals)
        flags = tuple(() if x.perturbed else None for x in primals)  # static, as a tree's shape
        return _callback(value_to_keep, result, *arrays), (arrays, flags)

    def backward(kept: Any, weight: Array) -> Arrays:
        arrays, flags = kept
        wanted = tuple(flag is not None for flag in flags)
        if isinstance(weight, SymbolicZero):
            return (None,) * len(arrays)
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in compress(arrays, wanted))
        gradients = iter(_callback(partial(pull, wanted), types, weight, *arrays))
        return tuple(next(gradients) if needed else None for needed in wanted)

    call = jax.custom_vjp(partial(_callback, value, result))
    call.defvjp(forward, backward, symbolic_zeros=True)
    return call(*arrays)


def _callback(function: Callable[..., Any], types: Any, *arrays: Array) -> Any:
    """function(*arrays) on the host, with results of the given types and no derivative."""

    def on_host(*arrays: Array) -> Any:
        results = function(*map(np.asarray, arrays))
        return jax.tree.map(lambda x, kind: np.asarray(x, kind.dtype), results, types)

    def refuse(*_: object) -> NoReturn:
        raise TypeError(ONLY_REVERSE_MODE)

    @jax.custom_jvp
    def call(*arrays: Array) -> Any:
        return jax.pure_callback(on_host, types, *arrays, vmap_method="sequential")

    call.defjvp(refuse)
    if any(is_tracer(x) for x in arrays):
        return call(*arrays)
    results = on_host(*arrays)  # not through JAX, so that exceptions keep their types
    like = next((x for x in arrays if getattr(x, "committed", False)), arrays[-1])
    return jax.tree.map(partial(upload, like=like), results)
