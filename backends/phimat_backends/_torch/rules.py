"""An operation as PyTorch's transformations see it, in two layers.

The inner layer is a library operator: opaque, so that its data-dependent loop survives
compilation and meta tensors. The outer one is an autograd.Function with the rules for both
modes of differentiation and for vmap, which a library operator alone gets silently wrong.
"""

from typing import Any

import torch
from torch.autograd import forward_ad

from phimat_backends._interface.aliases import Apply, Array, Arrays
from phimat_backends._interface.operation import Operation, from_key

# The fallback behind `is_grads_batched` takes no list of tensors, so each count of operands
# has its own operator. A derivative of order r has r + 1 or r + 2 of them.
_MOST_OPERANDS = 12
_library = torch.library.Library("phimat", "DEF")


def register(run: Apply) -> None:
    """Define the operators, with `run` as their implementation on every device."""

    def compute(key: str, *operands: Array) -> Array:
        return run(from_key(key), *operands)

    def fake(key: str, *operands: Array) -> Array:
        return operands[0].new_empty(from_key(key).shape(*[x.shape for x in operands]))

    for count in range(1, _MOST_OPERANDS + 1):
        tensors = ", ".join(f"Tensor x{i}" for i in range(count))
        _library.define(f"apply{count}(str key, {tensors}) -> Tensor")
        _library.impl(f"apply{count}", compute, "CompositeExplicitAutograd")
        torch.library.register_fake(f"phimat::apply{count}", fake, lib=_library)


def apply(operation: Operation, *operands: Array) -> Array:
    return _Rules.apply(operation, *operands)


class _Rules(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *operands: Array) -> Array:
        return getattr(torch.ops.phimat, f"apply{len(operands)}")(operation.key(), *operands)

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: Array) -> None:
        ctx.operation, *operands = inputs
        ctx.save_for_backward(*operands)
        ctx.save_for_forward(*operands)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, weight: Array) -> Arrays:
        operands = ctx.saved_tensors
        # PyTorch wants the conjugate transpose.
        return None, *(
            ctx.operation.cotangent(apply, i, operands, weight.conj()).conj().resolve_conj()
            if needed and weight is not None
            else None
            for i, needed in enumerate(ctx.needs_input_grad[1:])
        )

    @staticmethod
    def jvp(ctx: Any, _: None, *directions: Array) -> Array:
        # PyTorch turns forward mode off in here, which would make jvp(jvp(f)) silently zero.
        # With it on, the operands must shed their tangents. A compiled graph enters the
        # dual level without telling Python, so it is named: there is only level 0.
        with forward_ad._set_fwd_grad_enabled(True):
            operands = tuple(forward_ad.unpack_dual(x, level=0).primal for x in ctx.saved_tensors)
            first, *rest = (
                ctx.operation.tangent(apply, i, operands, direction)
                for i, direction in enumerate(directions)
                if direction is not None
            )
            return sum(rest, first)

    @staticmethod
    def vmap(info: Any, axes: Arrays, operation: Operation, *operands: Array) -> tuple[Array, int]:
        batched = (
            x.unsqueeze(1).expand(x.shape[0], info.batch_size, *x.shape[1:])
            if axis is None
            else x.movedim(axis, 1)
            for x, axis in zip(operands, axes[1:], strict=True)
        )
        return apply(operation, *batched), 1
