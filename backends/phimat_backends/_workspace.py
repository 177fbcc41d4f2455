"""Memory for large temporaries on the CPU, kept from call to call.

The C library hands such blocks back to the system, and the page faults of getting them again
can take as long as the arithmetic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ._interface.engine import Array, Shape

SMALLEST = 1 << 15  # bytes; the C library keeps smaller blocks itself
_CACHE_LINE = 64  # on which blocks begin, since the bits of a BLAS may depend on alignment
_MOST_KEPT = 32 << 20  # bytes


class _Block(NamedTuple):
    memory: Array
    data: tuple[int, bool]  # its address, as the array interface has it


_idle: dict[int, list[_Block]] = {}  # by size


class _Loan:
    """The owner of a temporary's memory, which it returns when the last view of it has gone."""

    __slots__ = ("__array_interface__", "block", "shelf")

    def __init__(self, block: _Block, shelf: list[_Block], shape: Shape, dtype: Any) -> None:
        self.block, self.shelf = block, shelf
        self.__array_interface__ = {
            "data": block.data,
            "shape": shape,
            "typestr": dtype.str,
            "version": 3,
        }

    def __del__(self) -> None:
        self.shelf.append(self.block)


def borrow(shape: Shape, dtype: Any) -> Array:
    """An uninitialised array."""
    size = math.prod(shape) * dtype.itemsize
    if not SMALLEST <= size <= _MOST_KEPT // 2:
        return np.empty(shape, dtype)
    shelf = _idle.setdefault(size, [])
    try:
        block = shelf.pop()
    except IndexError:
        trim()  # only a new block can exceed the limit
        _idle[size] = shelf
        memory = np.empty(size + _CACHE_LINE, np.uint8)
        address = memory.__array_interface__["data"][0]
        block = _Block(memory, (address + -address % _CACHE_LINE, False))
    return np.asarray(_Loan(block, shelf, shape, dtype))


def trim() -> None:
    """Keep the blocks of the newest sizes, as far as the limit allows."""
    room = _MOST_KEPT
    for size, shelf in reversed(_idle.copy().items()):
        del shelf[room // size :]
        room = max(room - size * len(shelf), 0)
        if not shelf:
            _idle.pop(size, None)
