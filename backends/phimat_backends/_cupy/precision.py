"""Full precision for products in single precision, even with CUPY_TF32=1.

CuPy turns that variable into a compute type for the whole process, which only private
functions read and set. They are the only private names of CuPy that the adapter uses.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import cupy

from phimat_backends._shared import Hold, Undo

_LOWERED = (3, 6, 7)  # COMPUTE_TYPE_FP16, _BF16 and _TF32
_DEFAULT = 1
_hold = Hold()


@contextmanager
def full_precision(dtype: Any) -> Iterator[None]:
    _hold.enter(None if dtype in (cupy.float64, cupy.complex128) else _raise)
    try:
        yield
    finally:
        _hold.leave()


def _raise() -> Undo | None:
    try:
        get, put = cupy._core.get_compute_type, cupy._core.set_compute_type
    except AttributeError:
        if os.environ.get("CUPY_TF32", "0") != "0":
            warnings.warn(
                "this CuPy does not let phimat turn TF32 off, so results in single precision may "
                "have only three digits; unset CUPY_TF32, or use double precision",
                RuntimeWarning,
                stacklevel=2,
            )
        return None
    if (saved := get(cupy.float32)) not in _LOWERED:  # complex64 shares the setting
        return None
    put(cupy.float32, _DEFAULT)
    return partial(put, cupy.float32, saved)
