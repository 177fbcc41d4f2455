"""Memory for NumPy's large temporaries, kept from call to call.

The C library hands such blocks back to the system, and the page faults of getting them again
can take as long as the arithmetic.
"""

import math
from typing import Any

import numpy as np

from ._interface.aliases import Array, Shape

SMALLEST = 1 << 15  # bytes; the C library keeps smaller blocks itself
_MOST_KEPT = 32 << 20  # bytes

_idle: dict[int, list[Array]] = {}  # by size


class _Loan:
    """The owner of a temporary's memory, which it returns when the last view of it has gone."""

    __slots__ = ("__array_interface__", "block")

    def __init__(self, block: Array, shape: Shape, dtype: Any) -> None:
        self.block = block
        self.__array_interface__ = {
            "data": block.__array_interface__["data"],  # an address, so that NumPy keeps the loan
            "shape": shape,
            "typestr": dtype.str,
            "version": 3,
        }

    def __del__(self, idle: dict[int, list[Array]] = _idle, most: int = _MOST_KEPT) -> None:
        size = len(self.block)
        if size + sum(n * len(blocks) for n, blocks in idle.copy().items()) > most:
            idle.clear()
        idle.setdefault(size, []).append(self.block)


def borrow(shape: Shape, dtype: Any) -> Array:
    """An uninitialised array."""
    size = math.prod(shape) * dtype.itemsize
    if not SMALLEST <= size <= _MOST_KEPT // 2:
        return np.empty(shape, dtype)
    try:
        block = _idle[size].pop()
    except (KeyError, IndexError):
        block = np.empty(size, np.uint8)
    return np.asarray(_Loan(block, shape, dtype))
