"""PyTorch: arrays and arithmetic. rules.py attaches the transformations."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from array_api_compat import torch as xp

from phimat_backends._eager import EagerBackend
from phimat_backends._interface.aliases import Array
from phimat_backends._interface.operation import Operation

from . import rules
from .sparse import TorchSparse

_BATCHED_SOLVE_UP_TO = 128


class PlainTorchBackend(TorchSparse, EagerBackend):
    """For tensors with values, which are all that an operation's kernel sees."""

    chunk_bytes = 1 << 20  # a call costs several of NumPy's, and can use several threads

    def default_dtype(self, like: Array, kind: str) -> Any:
        return torch.int64 if kind == "integral" else torch.get_default_dtype()

    def kind(self, dtype: Any) -> str:
        return "complex" if dtype.is_complex else "real" if dtype.is_floating_point else "integer"

    def itemsize(self, dtype: Any) -> int:
        return dtype.itemsize // 2 if dtype.is_complex else dtype.itemsize

    def dense(self, x: Array) -> Array:
        return x.to_dense() if self.is_sparse(x) else x

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else x.to(dtype)

    def is_complex(self, x: Array) -> bool:
        return x.dtype.is_complex

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        if isinstance(values, (int, float, complex)):
            return torch.full((), values, dtype=dtype, device=like.device)
        values = values if isinstance(values, (list, tuple)) else values.copy()  # of any strides
        return torch.tensor(values, dtype=dtype, device=like.device)

    def upload(self, values: Any, dtype: Any, device: Any) -> Array:
        with torch.inference_mode(False):  # autograd refuses to save an inference tensor
            return super().upload(values, dtype, device)

    def context(self, like: Array) -> AbstractContextManager[Any]:
        return nullcontext() if torch.compiler.is_compiling() else _full_precision(like.device.type)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def on_host(self, x: Array) -> bool:
        return x.is_cpu

    def contiguous(self, x: Array) -> Array:
        return x.resolve_conj().resolve_neg().contiguous()

    def take(self, x: Array, index: Array) -> Array:
        return x.index_select(0, index)

    def put(self, x: Array, index: Array, values: Array) -> None:
        x.index_copy_(0, index, values)

    def empty(self, shape: tuple[int, ...], like: Array) -> Array:
        return like.new_empty(shape)

    def matmul(self, X: Array, Y: Array, out: Array = None) -> Array:
        return (torch.bmm if X.ndim == 3 == Y.ndim else torch.matmul)(X, Y, out=out)

    # addmm and baddbmm would save a pass, but they round more: each term is added to the sum.

    def solve(self, X: Array, Y: Array) -> Array:
        if X.is_cpu and X.ndim > 2 and X.shape[-1] > _BATCHED_SOLVE_UP_TO:
            # Batched LU of large matrices returns garbage after torch.set_num_threads.
            return torch.stack([self.solve(x, y) for x, y in zip(X, Y, strict=True)])
        return torch.linalg.solve_ex(X, Y).result.contiguous()  # `solve` would read the device

    def exp2(self, k: Array) -> Array:
        return torch.exp2(k)

    def row_sums(self, X: Array) -> Array:
        return X.sum(-1)

    def larger(self, x: Array, y: Array) -> Array:
        return torch.maximum(x, y)

    def at_least(self, x: Array, floor: float) -> Array:
        return x.clamp_min(floor)

    def count_below(self, rising: Array, x: Array) -> Array:
        return torch.bucketize(x, rising)

    def one_norm(self, X: Array) -> Array:
        return X.abs().sum(-2).amax(-1)

    def frobenius_norm(self, X: Array) -> Array:
        return torch.linalg.vector_norm(X, dim=(-2, -1))


class TorchBackend(PlainTorchBackend):
    """For any tensor that a user may pass."""

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        if _is_transformed(like):  # what is made under a transformation must not outlive it
            return torch.tensor(table(*args), dtype=like.dtype, device=like.device)
        return super().constant(like, table, *args)

    def apply(self, operation: Operation, *operands: Array) -> Array:
        if torch.compiler.is_compiling():
            from .compiler import apply_in_graph

            return apply_in_graph(operation.key(), *operands)
        if any(type(x) is not torch.Tensor or self.is_tracked(x) for x in operands):
            return rules.apply(operation, *operands)
        return _PLAIN.apply(operation, *operands)

    def is_tracked(self, x: Array) -> bool:
        return (
            _is_transformed(x)
            or (x.requires_grad and torch.is_grad_enabled())
            or torch.autograd.forward_ad.unpack_dual(x).tangent is not None
        )

    def on_host(self, x: Array) -> bool:
        return x.is_cpu and not _is_transformed(x)


def _is_transformed(x: Array) -> bool:
    """Whether x may have no values to read: compiled, traced, fake, meta, or inside torch.func."""
    return (
        torch.compiler.is_compiling()
        or x.is_meta
        or isinstance(x, torch._subclasses.FakeTensor)
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
        or torch.jit.is_tracing()
    )


class _Products:
    """Holds float32 products at full precision while any thread is inside.

    The settings are process-wide, so the first to enter saves them and the last restores them.
    """

    lock = threading.Lock()
    inside = 0
    saved: tuple[tuple[Any, str], ...] = ()

    @classmethod
    def __enter__(cls) -> None:
        with cls.lock:
            if not cls.inside:
                settings = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
                values = [(setting, setting.fp32_precision) for setting in settings]
                cls.saved = tuple(pair for pair in values if pair[1] not in ("none", "ieee"))
                for setting, _ in cls.saved:
                    setting.fp32_precision = "ieee"
            cls.inside += 1

    @classmethod
    def __exit__(cls, *_: object) -> None:
        with cls.lock:
            cls.inside -= 1
            for setting, value in () if cls.inside else cls.saved:
                # A value that was inherited from the general setting must stay inherited.
                setting.fp32_precision = "none"
                if setting.fp32_precision != value:
                    setting.fp32_precision = value


@contextmanager
def _full_precision(device: str) -> Iterator[None]:
    autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    with _Products(), torch.autocast(device, enabled=False) if autocast else nullcontext():
        yield


TORCH, _PLAIN = TorchBackend(xp), PlainTorchBackend(xp)

rules.register(_PLAIN.apply)
