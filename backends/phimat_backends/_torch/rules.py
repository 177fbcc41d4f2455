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

from . import private
from .tracking import has_derivative, is_plain

# The fallback behind `is_grads_batched` takes no list of tensors, so each count of operands
# has its own operator. A derivative of order r has r + 1 or r + 2 of them.
_MOST_OPERANDS = 12
_library = torch.library.Library("phimat", "DEF")
_run: Apply


def register(run: Apply) -> None:
    """Define the operators, with `run` as their implementation on every device."""
    global _run
    _run = run

    def compute(key: str, *operands: Array) -> Array:
        return run(from_key(key), *operands)

    def fake(key: str, *operands: Array) -> Array:
        return operands[0].new_empty(from_key(key).shape(*[x.shape for x in operands]))

    for count in range(1, _MOST_OPERANDS + 1):
        name, tensors = f"apply{count}", ", ".join(f"Tensor x{i}" for i in range(count))
        _library.define(f"{name}(str key, {tensors}) -> Tensor")
        _library.impl(name, compute, "CompositeExplicitAutograd")
        torch.library.register_fake(f"phimat::{name}", fake, lib=_library)
        _attach_rules(name)


def apply(operation: Operation, *operands: Array) -> Array:
    """Run an operation through no more layers than its operands need."""
    rules = False
    for x in operands:
        if not is_plain(x):
            return apply_traced(operation, *operands)
        rules = rules or has_derivative(x)
    return (_PlainRules.apply if rules else _run)(operation, *operands)


def apply_traced(operation: Operation, *operands: Array) -> Array:
    return _Rules.apply(operation, *operands)


def _attach_rules(name: str) -> None:
    """An exported or traced program calls the bare operator, which must lead back to the rules."""
    below_autograd = private.below_autograd

    def with_rules(key: str, *operands: Array) -> Array:
        return apply_traced(from_key(key), *operands)

    def for_autograd(key: str, *operands: Array) -> Array:
        if any(map(has_derivative, operands)):
            return with_rules(key, *operands)
        with below_autograd():
            return getattr(torch.ops.phimat, name)(key, *operands)

    def save(ctx: Any, inputs: Arrays, output: Array) -> None:
        ctx.operation = from_key(inputs[0])
        ctx.save_for_backward(*inputs[1:])

    if below_autograd is None:  # the public way, which has reverse mode alone
        torch.library.register_autograd(
            f"phimat::{name}", _Rules.backward, setup_context=save, lib=_library
        )
        return
    _library.impl(name, for_autograd, "Autograd")
    if private.FUNC_KEY:
        _library.impl(name, with_rules, private.FUNC_KEY)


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
        # Leaving inference mode is the public way to turn it on. The operands must then shed
        # their tangents. A compiled graph enters the dual level without telling Python, so it
        # is named: there is only level 0.
        reverse = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(reverse):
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


class _PlainRules(torch.autograd.Function):
    """The same rules in the form that torch.func cannot use, which is far quicker to call."""

    @staticmethod
    def forward(ctx: Any, operation: Operation, *operands: Array) -> Array:
        _Rules.setup_context(ctx, (operation, *operands), None)
        return _run(operation, *operands)

    backward = staticmethod(_Rules.backward)
    jvp = staticmethod(_Rules.jvp)
