"""CuPy. Written against its source and tested on a stand-in; it has not been run on a GPU.

CuPy allocates on the current device, not beside its operands, so whatever the public functions
call outside `context` selects the device itself.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import cupy
import numpy as np
from array_api_compat import cupy as compat

from phimat_backends._eager import EagerBackend
from phimat_backends._interface.aliases import Array, Arrays
from phimat_backends._interface.operation import Operation
from phimat_backends._shared import on_stream

from . import machine
from .precision import full_precision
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
        with cupy.cuda.Device(self.device(like)), full_precision(like.dtype):
            yield

    def replay(self, operation: Operation, operands: Arrays) -> Array | None:
        return machine.replay(operation, operands)

    def exp2(self, k: Array) -> Array:
        return cupy.ldexp(cupy.ones_like(k), k.astype(cupy.int32))

    def at_least(self, x: Array, floor: float) -> Array:
        return cupy.maximum(x, floor)

    def at_most(self, x: Array, ceiling: float) -> Array:
        return cupy.minimum(x, ceiling)

    def expm1(self, z: Array) -> Array:
        if not self.is_complex(z):
            return cupy.expm1(z)
        # CuPy's complex expm1 is exp(z) − 1, which cancels.
        x, y = z.real, z.imag
        real = cupy.expm1(x) * cupy.cos(y) - 2 * cupy.sin(y / 2) ** 2
        return real + 1j * (cupy.exp(x) * cupy.sin(y))


def _placing(create: Callable[..., Array]) -> Callable[..., Array]:
    """array-api-compat's functions take a device and ignore it."""

    def placed(*args: Any, device: int | None = None, **options: Any) -> Array:
        with cupy.cuda.Device(device):
            return create(*args, **options)

    return placed


_CREATORS = ("arange", "empty", "eye", "full", "linspace", "ones", "zeros")
_xp = SimpleNamespace(**vars(compat) | {name: _placing(vars(compat)[name]) for name in _CREATORS})

CUPY = CuPyBackend(_xp)
