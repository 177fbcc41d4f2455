"""JAX: arrays, control flow and arithmetic. rules.py attaches the transformations.

No kernel merges batch axes or names a device, so a sharded batch stays sharded.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from phimat_backends._interface import Backend
from phimat_backends._interface.engine import Array, LoopBody, Tree, merge
from phimat_backends._interface.operation import Operation

from . import devices, private, rules
from .loops import JaxLoops
from .sparse import JaxSparse

_UNROLLED_STEPS = 12  # longer recurrences become loops, to bound the time spent compiling


class JaxBackend(JaxLoops, JaxSparse, Backend):
    def device(self, x: Array) -> Any:
        return None

    def default_dtype(self, like: Array, kind: str) -> Any:
        return jnp.result_type(int if kind == "integral" else float)

    def dense(self, x: Array) -> Array:
        return x.todense() if self.is_sparse(x) else x

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        with np.errstate(all="ignore"):  # NumPy does the rounding
            return devices.upload(jnp.asarray(values, dtype), like)

    def beside(self, x: Array, like: Array) -> Array:
        return devices.beside(x, like)

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        return jnp.asarray(_host_constant(like.dtype, table, args))  # a tracer must not be kept

    def apply(self, operation: Operation, *operands: Array) -> Array:
        return rules.apply(operation, *operands)

    def context(self, like: Array) -> AbstractContextManager[Any]:
        return rules.settings()

    def detach(self, x: Array) -> Array:
        return lax.stop_gradient(x)

    def is_tracked(self, x: Array) -> bool:
        return any(private.is_tracer(leaf) for leaf in jax.tree.leaves(x))

    def bounds(self, *arrays: Array, usual: Sequence[float] = ()) -> list[float]:
        return [math.inf] * len(arrays)  # a kernel is always traced

    def when(self, needed: Array, function: Callable[[Array], Array], x: Array) -> Array:
        return lax.cond(jnp.any(needed), function, lambda x: x, x)

    def repeat(self, step: LoopBody, counts: Array, most: float, state: Tree, fixed: Any) -> Tree:
        def body(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
            level, state = carry
            new = step(level, state, fixed)
            return level - 1, merge(self, counts >= level, new, state) if counts.ndim else new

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

    def at_least(self, x: Array, floor: Array | float) -> Array:
        return jnp.maximum(x, floor)

    def at_most(self, x: Array, ceiling: float) -> Array:
        return jnp.minimum(x, ceiling)


def weighted_sum(weights: Array, members: list[Array]) -> Array:
    """A short sum written out, which fuses into one pass where a thin product would not."""
    return reduce(jnp.add, [c * x for c, x in zip(weights, members, strict=True)])


@lru_cache(maxsize=512)
def _host_constant(dtype: Any, table: Callable[..., Any], args: tuple[Hashable, ...]) -> Array:
    return np.asarray(table(*args)).astype(dtype)


JAX = JaxBackend(jnp)

rules.register(lambda _: partial(Backend.apply, JAX))
