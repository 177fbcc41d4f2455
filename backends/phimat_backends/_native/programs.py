"""Which calls the machine serves, in which layout, and the cache of their programs."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from phimat_backends._interface.aliases import Shape
from phimat_backends._interface.operation import Operation

from . import settings
from .recording import Recording

# The order above which BLAS is faster: if complex, and if there is a batch for threads to share.
_LARGEST = {(False, False): 128, (True, False): 104, (False, True): 128, (True, True): 104}
_LARGEST_IN_LANES = {4: 20, 8: 12}  # by a real's bytes; the lanes of larger ones leave the cache
KEPT = 256  # programs, of some tens of kilobytes each


class Launch(NamedTuple):
    recording: Recording
    shape: Shape  # the result's


@lru_cache(maxsize=KEPT)
def prepare(variant: str | None, operation: Operation, dtype: Any, *shapes: Shape) -> Launch | None:
    """How to run an operation on operands of these shapes; None if the machine should not."""
    shape, members = tuple(operation.shape(*shapes)), math.prod(shapes[0][1:-2])
    extents = tuple([(x[0], x[-2], x[-1]) for x in shapes])
    order = max([n for x in (shape, *shapes) for n in x[-2:]])
    if any(0 in x for x in (shape, *shapes)) or order > _LARGEST[dtype.kind == "c", members > 1]:
        return None
    if not variant:
        settings.warn_if_missing()
        return None
    if len(shape) > settings.machine.MOST_AXES:  # under JAX, a refusal as it runs comes too late
        return None
    dtype = np.dtype(dtype.char)  # without the byte order or metadata that a file's reader gave it
    real_bytes = np.finfo(dtype).bits // 8
    lanes = _lanes(order, members, real_bytes, settings.machine.VARIANTS[variant] // real_bytes)
    recording = recording_of(variant, operation, dtype, extents, lanes)
    return Launch(recording, shape) if recording else None


def _lanes(order: int, members: int, real_bytes: int, width: int) -> int:
    """How many members go side by side. Tiny ones need many, to share each instruction's cost."""
    if order > _LARGEST_IN_LANES[real_bytes] or members < (3 if order <= 4 else width):
        return 1
    most = settings.machine.MOST_LANES // width
    vectors = min({1: 32, 2: 8, 3: 4, 4: 4, 5: 2, 6: 2}.get(order, 1), most)
    while vectors > 1 and vectors * width >= 2 * members:
        vectors //= 2
    return vectors * width


@lru_cache(maxsize=KEPT)
def recording_of(*arguments: Any) -> Recording | None:
    recording = Recording(*arguments)
    return recording if recording.add(0, probe=True) else None


def forget() -> None:
    prepare.cache_clear()
    recording_of.cache_clear()
