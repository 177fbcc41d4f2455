"""PyTorch: arrays and arithmetic. backend.py takes them to the transformations."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch

from phimat_backends._eager import EagerBackend
from phimat_backends._interface.engine import Array, Arrays, Shape
from phimat_backends._interface.operation import Operation
from phimat_backends._shared import on_stream
from phimat_backends._workspace import borrow, trim

from . import machine
from .precision import FullPrecision
from .sparse import TorchSparse

_BATCHED_SOLVE_UP_TO = 128
_SINGLE_MAX = 3e38  # `full` raises where it would overflow
_KEPT_FROM = 1 << 18  # bytes, above which fresh memory takes longer than borrowing it
_DOUBLE = (torch.float64, torch.complex128)


class PlainTorchBackend(TorchSparse, EagerBackend):
    """For tensors with values, which are all that an operation's kernel sees."""

    chunk_bytes = 1 << 20  # a call costs several of NumPy's, and can use several threads

    def default_dtype(self, like: Array, kind: str) -> Any:
        return torch.int64 if kind == "integral" else torch.get_default_dtype()

    def kind(self, dtype: Any) -> str:
        return "complex" if dtype.is_complex else "real" if dtype.is_floating_point else "integer"

    def dense(self, x: Array) -> Array:
        return x.to_dense() if self.is_sparse(x) else x

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else x.to(dtype)

    def is_complex(self, x: Array) -> bool:
        return x.dtype.is_complex

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        if isinstance(values, (int, float, complex)) and abs(values) < _SINGLE_MAX:
            return torch.full((), values, dtype=dtype, device=like.device)
        if isinstance(values, np.ndarray):
            return _from_numpy(values, dtype, like.device)
        return torch.as_tensor(values, dtype=dtype, device="cpu").to(like.device)

    def beside(self, x: Array, like: Array) -> Array:
        return x if x.device == like.device else x.to(like.device)

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        if like.is_cuda:
            stream = torch.cuda.current_stream(like.device).cuda_stream
            return super().constant(like, on_stream, stream, table, *args)
        return super().constant(like, table, *args)

    def upload(self, values: Any, dtype: Any, device: Any) -> Array:
        with torch.inference_mode(False):  # autograd refuses to save an inference tensor
            return _from_numpy(values, dtype, device)

    def context(self, like: Array) -> AbstractContextManager[Any]:
        if like.dtype in _DOUBLE or torch.compiler.is_compiling():
            return nullcontext()
        return FullPrecision("cpu" if like.is_cpu else like.device.type)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def on_host(self, x: Array) -> bool:
        return x.is_cpu

    def replay(self, operation: Operation, operands: Arrays) -> Array | None:
        if self.on_host(operands[0]):
            return machine.replay(operation, operands)
        return machine.launch(operation, operands) if machine.is_nvidia(operands[0]) else None

    def contiguous(self, x: Array) -> Array:
        return x.resolve_conj().resolve_neg().contiguous()

    def take(self, x: Array, index: Array) -> Array:
        return x.index_select(0, index)

    def put(self, x: Array, index: Array, values: Array) -> None:
        x.index_copy_(0, index, values)

    def empty(self, shape: Shape, like: Array) -> Array:
        return like.new_empty(shape)

    def temporary(self, shape: Shape, like: Array) -> Array:
        kept = self._kept(shape, like)
        return self.empty(shape, like) if kept is None else kept

    def _kept(self, shape: Shape, like: Array) -> Array | None:
        """Borrowed memory, for a large result inside a kernel. Users' tensors take no `out=`."""
        if type(self) is not PlainTorchBackend or not self.on_host(like):
            return None
        if math.prod(shape) * like.itemsize < _KEPT_FROM:
            return None
        return torch.from_numpy(borrow(tuple(shape), _numpy_dtype(like.dtype)))

    def walk(self, operation: Operation, operands: Arrays) -> Array:
        try:
            return super().walk(operation, operands)
        finally:
            trim()

    def matmul(self, X: Array, Y: Array, out: Array = None) -> Array:
        if out is None and X.shape == Y.shape:
            out = self._kept(X.shape, X)
        return (torch.bmm if X.ndim == 3 == Y.ndim else torch.matmul)(X, Y, out=out)

    def combine(self, C: Array, stack: Array) -> Array:
        flat = stack.reshape(len(stack), -1)
        result = torch.mm(C, flat, out=self._kept((len(C), flat.shape[1]), flat))
        return result.reshape(len(C), *stack.shape[1:])

    def add_product(self, Z: Array, X: Array, Y: Array) -> Array:
        # On the CPU the fused forms round more: they add each term to Z, and not the finished sum.
        fits = Z.ndim == 3 and Z.shape == X.shape == Y.shape and Z.dtype == X.dtype
        if self.on_host(Z) or not fits or Z.data_ptr() in (X.data_ptr(), Y.data_ptr()):
            return super().add_product(Z, X, Y)
        return Z.baddbmm_(X, Y)

    def add_multiples(self, stack: Array, weights: Array, X: Array) -> Array:
        return stack.addcmul_(weights[(..., *[None] * X.ndim)], X)

    def solve(self, X: Array, Y: Array) -> Array:
        if X.is_cpu and X.ndim > 2 and X.shape[-1] > _BATCHED_SOLVE_UP_TO:
            # Batched LU of large matrices returns garbage after torch.set_num_threads.
            return torch.stack([self.solve(x, y) for x, y in zip(X, Y, strict=True)])
        if X.is_mps and X.is_complex():  # MPS factorises real matrices only
            return self._solve_in_parts(X, Y)
        X = X.mT.contiguous().mT  # PyTorch 2.8 would factorise the transpose, and pivot by columns
        return torch.linalg.solve_ex(X, Y).result.contiguous()  # `solve` would read the device

    def _solve_in_parts(self, X: Array, Y: Array) -> Array:
        n = X.shape[-1]
        real_form = torch.cat(
            [torch.cat([X.real, -X.imag], -1), torch.cat([X.imag, X.real], -1)], -2
        )
        parts = self.solve(real_form, torch.cat([Y.real, Y.imag], -2))
        return torch.complex(parts[..., :n, :], parts[..., n:, :])

    def exp2(self, k: Array) -> Array:
        return torch.exp2(k)

    def unstack(self, x: Array) -> Sequence[Array]:
        return x.unbind()

    def row_sums(self, X: Array) -> Array:
        return X.sum(-1)

    def at_least(self, x: Array, floor: Array | float) -> Array:
        return x.clamp_min(floor)

    def at_most(self, x: Array, ceiling: float) -> Array:
        return x.clamp_max(ceiling)

    def horner(self, x: Array, coefficients: tuple[float, ...]) -> Array:
        *lower, total = self.constant(x, tuple, coefficients)
        for c in reversed(lower):
            total = torch.addcmul(c, total, x)
        return total

    def one_norm(self, X: Array) -> Array:
        return torch.abs(X, out=None if X.is_complex() else self._kept(X.shape, X)).sum(-2).amax(-1)

    # On MPS, `vector_norm` takes no complex numbers.

    def sum_of_sizes(self, X: Array) -> Array:
        return torch.linalg.vector_norm(X.abs() if X.is_complex() else X, 1, dim=(-2, -1))

    def frobenius_norm(self, X: Array) -> Array:
        if X.is_complex():
            parts = torch.view_as_real(X.conj() if X.is_conj() else X)
            return torch.linalg.vector_norm(parts, dim=(-3, -2, -1))
        return torch.linalg.vector_norm(X, dim=(-2, -1))


def _numpy_dtype(dtype: Any) -> Any:
    return np.dtype(str(dtype).removeprefix("torch."))


def _from_numpy(values: Any, dtype: Any, device: Any) -> Array:
    """Rounded on the host, because the device may have no double precision."""
    with np.errstate(all="ignore"):
        host = np.asarray(values).astype(_numpy_dtype(dtype), order="C")
    return torch.from_numpy(host).to(device)
