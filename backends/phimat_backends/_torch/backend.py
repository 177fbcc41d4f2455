"""The adapter that users' tensors meet, which PyTorch may be tracing or differentiating."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from array_api_compat import torch as xp

from phimat_backends._interface.aliases import Array, Arrays
from phimat_backends._interface.operation import Operation

from . import rules
from .arrays import PlainTorchBackend
from .tracking import has_derivative, is_plain, is_transformed, may_keep


class TorchBackend(PlainTorchBackend):
    """For any tensor that a user may pass."""

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        if not may_keep(like):
            return torch.tensor(table(*args), dtype=like.dtype, device=like.device)
        return super().constant(like, table, *args)

    def apply(self, operation: Operation, *operands: Array) -> Array:
        if torch.compiler.is_compiling():
            from .compiler import apply_in_graph

            return apply_in_graph(operation.key(), *operands)
        return rules.apply(operation, *operands)

    def replay(self, operation: Operation, operands: Arrays) -> Array | None:
        if torch.compiler.is_compiling() or any(
            not is_plain(x) or has_derivative(x) for x in operands
        ):
            return None
        return _PLAIN.replay(operation, operands)

    def is_tracked(self, x: Array) -> bool:
        return is_transformed(x) or has_derivative(x)

    def on_host(self, x: Array) -> bool:
        return x.is_cpu and not is_transformed(x)


TORCH, _PLAIN = TorchBackend(xp), PlainTorchBackend(xp)

rules.register(_PLAIN.apply)
