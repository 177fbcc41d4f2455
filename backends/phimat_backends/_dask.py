"""Dask: an operation becomes one lazy task for each chunk of the batch."""

from functools import partial
from typing import Any

import dask.array
from array_api_compat.dask import array as xp
from dask.array.utils import meta_from_array

from . import find
from ._interface import Backend
from ._interface.aliases import Array
from ._interface.operation import Operation
from ._numpy import NumPyBackend


class DaskBackend(Backend):
    kind = NumPyBackend.kind
    itemsize = NumPyBackend.itemsize

    def device(self, x: Array) -> Any:
        return None

    def cast(self, x: Array, dtype: Any) -> Array:
        return x.astype(dtype)

    def is_tracked(self, x: Array) -> bool:
        return True

    def apply(self, operation: Operation, *operands: Array) -> Array:
        # A chunk must hold whole matrices. Where they come split, joining them would swell the
        # chunks, so the batch axes are divided to match.
        first = operands[0]
        batch = first.chunks[1:-2]
        if (joined := first.numblocks[-2] * first.numblocks[-1]) > 1:
            batch = _divided(batch, joined)
        operands = tuple(x.rechunk((-1, *batch, -1, -1)) for x in operands)
        stack, *_, rows, columns = operation.shape(*[x.shape for x in operands])
        return dask.array.map_blocks(
            partial(_on_chunk, operation),
            *operands,
            chunks=((stack,), *batch, (rows,), (columns,)),
            meta=meta_from_array(first),
            token="phimat",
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


def _on_chunk(operation: Operation, *chunks: Array) -> Array:
    backend = find(chunks[0])
    if backend is None:
        raise TypeError(f"a Dask chunk is a {type(chunks[0]).__name__}; make its chunks arrays")
    return backend.apply(operation, *map(backend.dense, chunks))


DASK = DaskBackend(xp)
