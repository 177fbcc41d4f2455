"""CuPy. Written against its source; it has not been run on a GPU."""

from contextlib import AbstractContextManager
from typing import Any

import cupy
from array_api_compat import cupy as xp

from phimat_backends._eager import EagerBackend
from phimat_backends._interface.aliases import Array

from .sparse import CuPySparse


class CuPyBackend(CuPySparse, EagerBackend):
    def device(self, x: Array) -> Any:
        return x.device.id  # a Device cannot key a cache, and every `device=` takes the number

    def default_dtype(self, like: Array, kind: str) -> Any:
        return cupy.dtype(cupy.int64 if kind == "integral" else cupy.float64)

    def dense(self, x: Array) -> Array:
        return x.toarray() if self.is_sparse(x) else x

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        return self.upload(values, dtype, like.device.id)

    def upload(self, values: Any, dtype: Any, device: Any) -> Array:
        with cupy.cuda.Device(device):
            return cupy.asarray(values, dtype=dtype)

    def context(self, like: Array) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(like.device.id)  # CuPy allocates on the current device

    def exp2(self, k: Array) -> Array:
        return cupy.ldexp(cupy.ones_like(k), k.astype(cupy.int32))

    def at_least(self, x: Array, floor: float) -> Array:
        return cupy.maximum(x, floor)

    def expm1(self, z: Array) -> Array:
        if not self.is_complex(z):
            return cupy.expm1(z)
        # CuPy's complex expm1 is exp(z) − 1, which cancels.
        x, y = z.real, z.imag
        real = cupy.expm1(x) * cupy.cos(y) - 2 * cupy.sin(y / 2) ** 2
        return real + 1j * (cupy.exp(x) * cupy.sin(y))


CUPY = CuPyBackend(xp)
