"""Dask: an operation becomes one lazy task for each chunk of the batch."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import dask.array
import numpy as np
from array_api_compat.dask import array as compat
from dask.array.utils import meta_from_array

from . import find
from ._interface import Backend
from ._interface.engine import Array
from ._interface.operation import Operation
from ._native.threads import one_of
from ._numpy import NumPyBackend


class DaskBackend(Backend):
    kind = NumPyBackend.kind

    def device(self, x: Array) -> Any:
        return None

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else _quietly(partial(_astype, dtype), x)

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        with np.errstate(all="ignore"):
            return dask.array.asarray(np.asarray(values, dtype))

    def exp2(self, k: Array) -> Array:
        return _quietly(partial(pow, 2.0), k)

    def is_tracked(self, x: Array) -> bool:
        return True

    def may_vary(self, x: Array) -> bool:
        return False

    def apply(self, operation: Operation, *operands: Array) -> Array:
        # A chunk must hold whole matrices. Where they come split, joining them would swell the
        # chunks, so the batch axes are divided to match.
        first = operands[0]
        # What has been broadcast along an axis is in one chunk there, so the finest division wins.
        batch = tuple(
            max(x, key=len) for x in zip(*[x.chunks[1:-2] for x in operands], strict=True)
        )
        if (joined := max(x.numblocks[-2] * x.numblocks[-1] for x in operands)) > 1:
            batch = _divided(batch, joined)
        operands = tuple(x.rechunk((-1, *batch, -1, -1)) for x in operands)
        stack, *_, rows, columns = operation.shape(*[x.shape for x in operands])
        return dask.array.map_blocks(
            partial(_on_chunk, operation, math.prod(map(len, batch))),
            *operands,
            chunks=((stack,), *batch, (rows,), (columns,)),
            meta=meta_from_array(first),
        )


def _divided(batch: tuple[tuple[int, ...], ...], parts: int) -> tuple[tuple[int, ...], ...]:
    """The batch's chunks, each cut into about this many parts."""
    result = []
    for sizes in batch:
        longest = max(max(sizes) // parts, 1)
        parts = -(-parts * longest // max(*sizes, 1))
        cut = [min(longest, size - start) for size in sizes for start in range(0, size, longest)]
        result.append(tuple(cut) or sizes)
    return tuple(result)


def _on_chunk(operation: Operation, tasks: int, *chunks: Array) -> Array:
    backend = find(chunks[0])
    if backend is None:
        raise TypeError(f"a Dask chunk is a {type(chunks[0]).__name__}; make its chunks arrays")
    with one_of(tasks):
        return backend.apply(operation, *map(backend.dense, chunks))


def _astype(dtype: Any, chunk: Array) -> Array:
    return chunk.astype(dtype)


def _quietly(function: Callable[[Array], Array], x: Array) -> Array:
    """An elementwise function. Its tasks run later, where `context` cannot silence them."""
    silent = partial(_without_warnings, function)
    return x.map_blocks(silent, meta=silent(meta_from_array(x, ndim=1)))


def _without_warnings(function: Callable[[Array], Array], chunk: Array) -> Array:
    with np.errstate(all="ignore"):
        return function(chunk)


# The exponent of zero is part of the ordinary course.
DASK = DaskBackend(SimpleNamespace(**vars(compat) | {"log2": partial(_quietly, np.log2)}))
