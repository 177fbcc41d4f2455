"""The adapter for PyTorch, as users' tensors meet it. They may be traced or differentiated."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from array_api_compat import torch as xp

from phimat_backends._interface.engine import Array
from phimat_backends._interface.operation import Composite, Operation
from phimat_backends._interface.running import Result

from . import private, rules, shards, tracking
from .arrays import PlainTorchBackend
from .loops import TorchLoops


class TorchBackend(TorchLoops, PlainTorchBackend):
    """For any tensor that a user may pass."""

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        if tracking.is_observed(like):  # a tensor that is made here may not outlive the call
            return torch.tensor(table(*args), dtype=like.dtype, device=like.device)
        return super().constant(like, table, *args)

    def apply(self, operation: Operation, *operands: Array) -> Array:
        if not self.will_expand(*operands):
            return _PLAIN.apply(operation, *operands)
        if (mesh := shards.mesh_of(operands)) is not None:
            return shards.run(partial(self.apply, operation), mesh, operands)
        if isinstance(operation, Composite):
            return operation.expand(self, *operands, unshared=private.is_in_func() is False)
        if torch.compiler.is_compiling():
            from .compiler import apply_in_graph

            return apply_in_graph(operation.key(), *operands)
        return rules.apply(operation, *operands)

    def will_expand(self, *operands: Array) -> bool:
        if torch.compiler.is_compiling() or not tracking.are_plain(operands):
            return True
        return any(map(tracking.has_derivative, operands))

    def locally(self, function: Callable[..., Result], *operands: Array) -> Result:
        mesh = shards.mesh_of(operands)
        return function(*operands) if mesh is None else shards.run(function, mesh, operands)

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        x, mesh = super().from_host(values, dtype, like), shards.mesh_of((like,))
        return x if mesh is None else shards.replicated(x, mesh)

    # The gradient of an index would be a copy into zeros.

    def only(self, stack: Array) -> Array:
        return stack.squeeze(0)

    def split(self, x: Array, widths: Sequence[int]) -> list[Array]:
        return list(torch.split_with_sizes_copy(x, widths, -1))

    def is_tracked(self, x: Array) -> bool:
        return tracking.is_transformed(x) or tracking.has_derivative(x)

    def may_vary(self, x: Array) -> bool:
        return tracking.may_vary(x)

    def unrecorded(self, name: str, work: Callable[[], Array]) -> Array:
        return tracking.unrecorded(name, work)

    def on_host(self, x: Array) -> bool:
        return x.is_cpu and not tracking.is_observed(x)


TORCH, _PLAIN = TorchBackend(xp), PlainTorchBackend(xp)

rules.register(_PLAIN.apply)
