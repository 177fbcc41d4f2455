"""The way in for torch.compile. It has its own module because it loads the compiler."""

import math
from types import SimpleNamespace
from typing import Any

import torch
from array_api_compat import torch as xp

from phimat_backends._interface import Backend
from phimat_backends._interface.engine import Array, Arrays
from phimat_backends._interface.operation import Operation, from_key

from . import rules
from .arrays import PlainTorchBackend


@torch.compiler.allow_in_graph
def apply_in_graph(key: str, *operands: Array) -> Array:
    """Dynamo rejects a Function with a forward rule, so it must not look in here."""
    operation = from_key(key)
    # An exported program would lose the rules of what it sees into. ONNX has no use for them.
    opaque = torch.compiler.is_exporting() and not torch.onnx.is_in_onnx_export()
    if operation.entrywise and not opaque:
        return _Fusible.apply(operation, *operands)
    return rules.apply_traced(operation, *operands)


class _Open(PlainTorchBackend):
    """Arithmetic for a compiler to trace, which keeps no tensor for a later call."""

    horner = Backend.horner


def _expm1(z: Array) -> Array:
    """ONNX, and some of the compiler's targets, would take eᶻ − 1, which cancels."""
    terms = tuple([1 / math.factorial(i) for i in range(1, _OPEN.precision(z) // 4 + 6)])
    return torch.where(z.abs() < 1, z * _OPEN.horner(z, terms), z.exp() - 1)


_OPEN = _Open(SimpleNamespace(**vars(xp) | {"expm1": _expm1}))


class _Fusible(rules.Rules):
    """An entrywise kernel in the open, so that it becomes one launch with its neighbours."""

    @staticmethod
    def forward(operation: Operation, *operands: Array) -> Array:
        return torch.stack(operation.compute(_OPEN, *operands))

    @staticmethod
    def backward(ctx: Any, weight: Array) -> Arrays:
        return rules.backward(_Fusible.apply, ctx, weight)
