"""A function of NumPy arrays, with its pullback, as JAX's transformations see it."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, NoReturn

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from phimat_backends._interface.aliases import Array, Arrays, Shape
from phimat_backends._interface.sparse import HostFunction, Pullback

from .devices import upload
from .private import is_tracer

_UNSUPPORTED = (
    "phimat has only first derivatives, in reverse mode, for a sparse matrix; "
    "for forward mode or higher derivatives pass a dense A"
)


def call_on_host(function: HostFunction, shape: Shape, *arrays: Array) -> Array:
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
        raise TypeError(_UNSUPPORTED)

    @jax.custom_jvp
    def call(*arrays: Array) -> Any:
        return jax.pure_callback(on_host, types, *arrays, vmap_method="sequential")

    call.defjvp(refuse)
    if any(is_tracer(x) for x in arrays):
        return call(*arrays)
    results = on_host(*arrays)  # not through JAX, so that exceptions keep their types
    like = next((x for x in arrays if getattr(x, "committed", False)), arrays[-1])
    return jax.tree.map(partial(upload, like=like), results)
