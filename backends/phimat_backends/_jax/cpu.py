"""How JAX operations are lowered for the CPU.

A small one on one CPU becomes a call to the tape machine, which leaves nothing to compile.
"""

import math
import re
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from phimat_backends._interface import Backend
from phimat_backends._interface.engine import Apply, Array, Arrays
from phimat_backends._interface.operation import Operation
from phimat_backends._native import settings, threads
from phimat_backends._native.programs import prepare

from . import private, rules
from .arrays import JaxBackend, weighted_sum

_TINY, _SMALL = 7, 16  # the orders up to which sums and products are written out


class JaxCpuBackend(JaxBackend):
    """XLA's CPU routines take longer to start on a tiny matrix than to finish it.

    Sums that are written out fuse with their neighbours instead.
    """

    def matmul(self, X: Array, Y: Array) -> Array:
        if X.shape[-1] > (_TINY if X.dtype == jnp.float32 else _SMALL):
            return X @ Y
        columns, rows = jnp.split(X, X.shape[-1], -1), jnp.split(Y, X.shape[-1], -2)
        return weighted_sum(columns, rows)

    def row_sums(self, X: Array) -> Array:
        if X.shape[-1] > _TINY:
            return X.sum(axis=-1)
        return reduce(jnp.add, jnp.unstack(X, axis=-1))

    def frobenius_norm(self, X: Array) -> Array:
        if X.shape[-1] > _TINY:
            return super().frobenius_norm(X)
        return jnp.sqrt(self.row_sums(self.row_sums((X * X.conj()).real.mT)))

    def diagonal(self, X: Array, offset: int = 0) -> Array:
        n = X.shape[-1]  # a strided slice, where jnp.diagonal would gather
        start, stop = max(offset, -offset * n), n * (n - max(offset, 0))
        return lax.slice_in_dim(X.reshape(*X.shape[:-2], n * n), min(start, stop), stop, n + 1, -1)


class JaxChunkedBackend(JaxCpuBackend):
    """A batch that is not sharded goes in cache-sized chunks, each with its own loop count."""

    chunk_bytes = 1 << 19

    def walk(self, operation: Operation, operands: Arrays) -> Array:
        first = operands[0]
        count = math.prod(first.shape[1:-2])
        size = math.ceil(count / math.ceil(first.nbytes / len(first) / self.chunk_bytes))
        if size == count:
            return super().walk(operation, operands)
        flat = [x.reshape(len(x), count, *x.shape[-2:]) for x in operands]

        def fill(i: Array, result: Array) -> Array:
            # The last chunk slides back to fit, and so repeats a few matrices.
            chunk = tuple(lax.dynamic_slice_in_dim(x, i * size, size, 1) for x in flat)
            values = Backend.walk(self, operation, chunk)
            return lax.dynamic_update_slice_in_dim(result, values, i * size, 1)

        result = jnp.zeros(operation.shape(*[x.shape for x in flat]), first.dtype)
        result = lax.fori_loop(0, math.ceil(count / size), fill, result)
        return result.reshape(operation.shape(*[x.shape for x in operands]))


_sharded = partial(Backend.apply, JaxCpuBackend(jnp))
_chunked = partial(Backend.apply, JaxChunkedBackend(jnp))


def _replayed(operation: Operation, *operands: Array) -> Array:
    result = _on_the_tape(operation, *operands)
    return _chunked(operation, *operands) if result is None else result


def _choose(context: Any) -> Apply:
    if not private.is_for_one_device(context):
        return _sharded
    return _chunked if private.may_be_exported(context) else _replayed  # which needs phimat to run


def _on_the_tape(operation: Operation, *operands: Array) -> Array | None:
    """The result, if the machine serves these operands."""
    dtype, shapes = operands[0].dtype, [x.shape for x in operands]
    launch = prepare(settings.variant, operation, dtype, *shapes)
    if not launch or not (target := _target()) or not (program := launch.recording.as_text()):
        return None
    call = jax.ffi.ffi_call(target, jax.ShapeDtypeStruct(launch.shape, dtype))
    return call(*operands, program=program)


@cache
def _target() -> str | None:
    """The handler's name, if XLA's interface is of the major version that it was written for."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    if version.get("MAJOR") != "0" or "MINOR" not in version:
        return None
    name = f"phimat_tape_{settings.machine.FORMAT}"  # JAX caches programs on disk
    handler = settings.machine.xla_handler(int(version["MINOR"]), *threads.for_xla())
    jax.ffi.register_ffi_target(name, handler, platform="cpu")
    return name


rules.register(_choose, platform="cpu")
