"""CuPy. Written against its source and tested on a stand-in; it has not been run on a GPU.

CuPy allocates on the current device, not beside its operands, so whatever the public functions
call outside `context` selects the device itself.
"""

import os
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np
from array_api_compat import cupy as compat

from phimat_backends._eager import EagerBackend
from phimat_backends._interface.engine import Array, Arrays
from phimat_backends._interface.operation import Operation
from phimat_backends._shared import SettingsHold, Undo, on_stream

from . import machine
from .sparse import CuPySparse


class CuPyBackend(CuPySparse, EagerBackend):
    def device(self, x: Array) -> Any:
        # A Device cannot key a cache, and a sparse matrix has none.
        return (x.data if self.is_sparse(x) else x).device.id

    def default_dtype(self, like: Array, kind: str) -> Any:
        return cupy.dtype(cupy.int64 if kind == "integral" else cupy.float64)

    def dense(self, x: Array) -> Array:
        if not self.is_sparse(x):
            return x
        with cupy.cuda.Device(self.device(x)):
            return x.toarray()

    def cast(self, x: Array, dtype: Any) -> Array:
        if x.dtype == dtype:
            return x
        with cupy.cuda.Device(self.device(x)):
            return x.astype(dtype)

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        with cupy.cuda.Device(self.device(like)), np.errstate(all="ignore"):
            host = np.asarray(values, dtype)
            # A CUDA graph can hold a fill, but no copy from the host.
            return cupy.asarray(host) if host.ndim else cupy.full((), host[()], dtype)

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        stream = cupy.cuda.get_current_stream(self.device(like))
        return super().constant(like, on_stream, stream.ptr, table, *args)

    def upload(self, values: Any, dtype: Any, device: Any) -> Array:
        # It waits, because the threads' default streams all have one address.
        with cupy.cuda.Device(device):
            return cupy.asarray(np.asarray(values), dtype=dtype, blocking=True)

    @contextmanager
    def context(self, like: Array) -> Iterator[None]:
        with cupy.cuda.Device(self.device(like)), _full_precision(like.dtype):
            yield

    def replay(self, operation: Operation, operands: Arrays) -> Array | None:
        return machine.replay(operation, operands)

    def exp2(self, k: Array) -> Array:
        return cupy.ldexp(cupy.ones_like(k), k.astype(cupy.int32))

    def at_least(self, x: Array, floor: Array | float) -> Array:
        return cupy.maximum(x, floor)

    def at_most(self, x: Array, ceiling: float) -> Array:
        return cupy.minimum(x, ceiling)


def _expm1(z: Array) -> Array:
    """CuPy's complex expm1 is exp(z) − 1, which cancels."""
    if z.dtype.kind != "c":
        return cupy.expm1(z)
    x, y = z.real, z.imag
    real = cupy.expm1(x) * cupy.cos(y) - 2 * cupy.sin(y / 2) ** 2
    return real + 1j * (cupy.exp(x) * cupy.sin(y))


def _placing(create: Callable[..., Array]) -> Callable[..., Array]:
    """array-api-compat's functions take a device and ignore it."""

    def placed(*args: Any, device: int | None = None, **options: Any) -> Array:
        with cupy.cuda.Device(device):
            return create(*args, **options)

    return placed


_LOWERED = (3, 6, 7)  # COMPUTE_TYPE_FP16, _BF16 and _TF32
_DEFAULT = 1
_hold = SettingsHold()


@contextmanager
def _full_precision(dtype: Any) -> Iterator[None]:
    """Full precision for products in single precision, even with CUPY_TF32=1.

    CuPy turns that variable into a compute type for the whole process, which only private
    functions read and set. They are the only private names of CuPy that the adapter uses.
    """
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


_CREATORS = ("arange", "empty", "eye", "full", "linspace", "ones", "zeros")
_MENDED = {name: _placing(vars(compat)[name]) for name in _CREATORS} | {"expm1": _expm1}

CUPY = CuPyBackend(SimpleNamespace(**vars(compat) | _MENDED))
