"""JAX: arrays, control flow and arithmetic. _jax_rules.py attaches the transformations.

No code here merges batch axes or names a device, so a sharded batch stays sharded.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import _jax_rules
from ._generic import Backend, Step
from ._operation import Array, Arrays, Operation

_UNROLLED_STEPS = 12  # longer recurrences become loops, to bound the time spent compiling


class JaxBackend(Backend):
    def device(self, x: Array) -> Any:
        return None

    def default_dtype(self, like: Array, kind: str) -> Any:
        return jnp.result_type(int if kind == "integral" else float)

    def is_sparse(self, x: object) -> bool:
        return not isinstance(x, jax.Array)

    def dense(self, x: Array) -> Array:
        return x.todense() if self.is_sparse(x) else x

    def sparse(self, A: Array, dtype: Any) -> Array:
        return jax.tree.map(lambda x: x.astype(dtype) if x is A.data else x, A)

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        return jnp.asarray(_host_constant(like.dtype, table, args))  # a tracer must not be kept

    def apply(self, operation: Operation, *operands: Array) -> Array:
        return _jax_rules.apply(operation, *operands)

    def context(self, like: Array) -> AbstractContextManager[Any]:
        return _jax_rules.settings()

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x)

    def is_tracked(self, x: Array) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))

    def bounds(self, *arrays: Array) -> list[float]:
        return [math.inf] * len(arrays)  # a kernel is always traced

    def read(self, x: Array) -> list[float]:
        return x.tolist()

    def when(self, needed: Array, function: Callable[[Array], Array], x: Array) -> Array:
        return lax.cond(jnp.any(needed), function, lambda x: x, x)

    def repeat(
        self, step: Step, counts: Array, most: float, state: Arrays, fixed: Arrays
    ) -> Arrays:
        def body(carry: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
            level, state = carry
            new = step(level, state, fixed)
            return level - 1, self.merge(counts >= level, new, state) if counts.ndim else new

        return lax.while_loop(lambda carry: carry[0] > 0, body, (jnp.max(counts), state))[1]

    def unfold(self, step: Callable[[Any, Array], Array], start: Array, indices: range) -> Array:
        if len(indices) <= _UNROLLED_STEPS:
            return super().unfold(step, start, indices)
        _, rest = lax.scan(lambda x, j: (step(j, x),) * 2, start, np.array(indices[1:]))
        return jnp.moveaxis(jnp.concat([start[None], rest])[:: indices.step], 0, -3)

    def combine(self, C: Array, stack: Array) -> Array:
        return weighted_sum(C.T[(..., *[None] * (stack.ndim - 1))], list(stack))

    def mix(self, C: Array, stack: Array) -> Array:
        if stack.shape[-3] > _UNROLLED_STEPS:
            return jnp.einsum("jk,...kab->...jab", C, stack)
        members = [stack[..., k, None, :, :] for k in range(stack.shape[-3])]
        return weighted_sum(C.T[..., None, None], members)

    def exp2(self, k: Array) -> Array:
        # jnp.exp2 is inexact, so the exponent field is written directly.
        info = jnp.finfo(k.dtype)
        field = jnp.clip(k, info.minexp - 1, info.maxexp).astype(f"int{info.bits}")
        return lax.bitcast_convert_type((field + (info.maxexp - 1)) << info.nmant, k.dtype)

    def at_least(self, x: Array, floor: float) -> Array:
        return jnp.maximum(x, floor)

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


def weighted_sum(weights: Array, members: list[Array]) -> Array:
    """A short sum written out, which fuses into one pass where a thin product would not."""
    return reduce(jnp.add, [c * x for c, x in zip(weights, members, strict=True)])


@lru_cache(maxsize=512)
def _host_constant(dtype: Any, table: Callable[..., Any], args: tuple[Hashable, ...]) -> Array:
    return np.asarray(table(*args)).astype(dtype)


JAX = JaxBackend(jnp)

_jax_rules.register(partial(Backend.apply, JAX))
