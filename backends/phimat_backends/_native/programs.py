"""Which calls the machine serves, in which layout, and the cache of their programs."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from phimat_backends._interface.aliases import Shape
from phimat_backends._interface.operation import Operation

from . import settings
from .recording import MOST_BUFFERS, Recording

# The orders above which BLAS is faster, for one matrix and for a batch that threads can share.
_LARGEST_ALONE, _LARGEST_IN_BATCH = 96, 128
KEPT = 256  # programs, of some tens of kilobytes each


class Launch(NamedTuple):
    recording: Recording
    shape: Shape  # the result's


@lru_cache(maxsize=KEPT)
def prepare(variant: str, operation: Operation, dtype: Any, *shapes: Shape) -> Launch | None:
    """How to run an operation on operands of these shapes; None if the machine should not."""
    shape, members = tuple(operation.shape(*shapes)), math.prod(shapes[0][1:-2])
    extents = tuple([(x[0], x[-2], x[-1]) for x in shapes])
    order = max([n for x in (shape, *shapes) for n in x[-2:]])
    if any(0 in x for x in (shape, *shapes)) or len(shapes) >= MOST_BUFFERS:
        return None
    if order > (_LARGEST_ALONE if members == 1 else _LARGEST_IN_BATCH):
        return None
    width = settings.machine.VARIANTS[variant] // (np.finfo(dtype).bits // 8)
    recording = recording_of(variant, operation, dtype, extents, _lanes(order, members, width))
    return Launch(recording, shape) if recording else None


def _lanes(order: int, members: int, width: int) -> int:
    """How many members go side by side. Tiny ones need many, to share each instruction's cost."""
    if order > 12 or members < 3:
        return 1
    vectors = {1: 16, 2: 4, 3: 2, 4: 2}.get(order, 1)
    while vectors > 1 and vectors * width >= 2 * members:
        vectors //= 2
    return vectors * width


@lru_cache(maxsize=KEPT)
def recording_of(*arguments: Any) -> Recording | None:
    recording = Recording(*arguments)
    return recording if recording.add(0) else None


def forget() -> None:
    prepare.cache_clear()
    recording_of.cache_clear()
