"""An operation as PyTorch's transformations see it, in two layers.

The inner layer is a library operator: opaque, so that its data-dependent loop survives
compilation and meta tensors. The outer one is an autograd.Function with the rules for both
modes of differentiation and for vmap, which a library operator alone gets silently wrong.
"""

from functools import partial
from typing import Any

import torch
from torch.autograd import forward_ad

from phimat_backends._interface.engine import Apply, Array, Arrays
from phimat_backends._interface.operation import Operation, Product, apply_mapped, from_key

from . import private
from .tracking import are_plain, has_derivative

# The fallback behind `is_grads_batched` takes no list of tensors, so each count of operands
# has its own operator. A derivative of order r has r + 1 or r + 2 of them.
_MOST_OPERANDS = 12
# A CUDA graph cannot hold an operator that reads the host, as `applyN` does where no device
# kernel serves it, which is known only as it runs. What is sure not to read it has the operators
# `launchN`, which only torch.compile sees.
_MOST_LAUNCHED = 2
_library = torch.library.Library("phimat", "DEF")
_run: Apply


def register(run: Apply) -> None:
    """Define the operators, with `run` as their implementation on every device."""
    global _run
    _run = run

    def compute(key: str, *operands: Array) -> Array:
        _check_shapes(operation := from_key(key), operands)
        return run(operation, *operands)

    def fake(key: str, *operands: Array) -> Array:
        return operands[0].new_empty(from_key(key).shape(*[x.shape for x in operands]))

    def define(family: str, count: int, *tags: Any) -> None:
        name, tensors = f"{family}{count}", ", ".join(f"Tensor x{i}" for i in range(count))
        _library.define(f"{name}(str key, {tensors}) -> Tensor", tags=tags)
        _library.impl(name, compute, "CompositeExplicitAutograd")
        torch.library.register_fake(f"phimat::{name}", fake, lib=_library)
        _attach_rules(name)

    for count in range(1, _MOST_OPERANDS + 1):
        define("apply", count, torch.Tag.cudagraph_unsafe)
    for count in range(1, _MOST_LAUNCHED + 1):
        define("launch", count)


def _check_shapes(operation: Operation, operands: Arrays) -> None:
    """A traced program may be given other shapes than those that the public function checked."""
    first, *others = shapes = [tuple(x.shape) for x in operands]
    if isinstance(operation, Product):
        fits = first[:-2] == others[0][:-2] and first[-1] == others[0][-2]
    else:
        fits = all(x[1:] in (first[1:], (*first[1:-2], 1, 1)) for x in others)
    if not fits:
        raise RuntimeError(
            f"phimat's operands have the shapes {shapes}, which do not fit together; a traced "
            "program must be traced again for them, or made by torch.export with dynamic shapes"
        )


def apply(operation: Operation, *operands: Array) -> Array:
    """Run an operation through no more layers than its operands need."""
    if not are_plain(operands):
        return apply_traced(operation, *operands)
    for x in operands:
        if has_derivative(x):
            return _PlainRules.apply(operation, *operands)
    return _run(operation, *operands)


def apply_traced(operation: Operation, *operands: Array) -> Array:
    if torch.jit.is_tracing():  # which can save an operator, but not a Function
        return _operator(operation, *operands)
    result = private.below_layer(partial(_mapped, operation), operands)
    return Rules.apply(operation, *operands) if result is None else result


def _mapped(operation: Operation, operands: Arrays, axes: Arrays) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return apply(operation, *operands), None
    return apply_mapped(apply, torch, operation, operands, axes)


def _operator(operation: Operation, *operands: Array) -> Array:
    family = "launch" if _can_be_captured(operation) else "apply"
    return getattr(torch.ops.phimat, f"{family}{len(operands)}")(operation.key(), *operands)


def _can_be_captured(operation: Operation) -> bool:
    """Whether it makes no host read, in a program that is compiled here and not stored."""
    if not (operation.entrywise or isinstance(operation, Product)):
        return False
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def _saved(operation: Operation, operands: Arrays, result: Array) -> Arrays:
    return (*operands, result) if operation.saves_result else operands


def _attach_rules(name: str) -> None:
    """An exported or traced program calls the bare operator, which must lead back to the rules."""
    below_autograd = private.below_autograd

    def with_rules(key: str, *operands: Array) -> Array:
        return Rules.apply(from_key(key), *operands)

    def for_autograd(key: str, *operands: Array) -> Array:
        if any(map(has_derivative, operands)):
            return with_rules(key, *operands)
        with below_autograd():
            return getattr(torch.ops.phimat, name)(key, *operands)

    def save(ctx: Any, inputs: Arrays, output: Array) -> None:
        ctx.operation = from_key(inputs[0])
        ctx.save_for_backward(*_saved(ctx.operation, inputs[1:], output))

    if below_autograd is None:  # the public way, which has reverse mode alone
        torch.library.register_autograd(
            f"phimat::{name}", Rules.backward, setup_context=save, lib=_library
        )
        return
    _library.impl(name, for_autograd, "Autograd")
    if private.FUNC_KEY:
        _library.impl(name, with_rules, private.FUNC_KEY)


def backward(apply: Apply, ctx: Any, weight: Array) -> Arrays:
    operands, cotangent = ctx.saved_tensors, partial(ctx.operation.cotangent, apply)

    def gradient(i: int) -> Array:
        """PyTorch wants the conjugate transpose."""
        if torch.is_grad_enabled():  # the way below would give second derivatives as lazy views
            return cotangent(i, operands, weight.conj()).conj().resolve_conj()
        # It is the transpose at the conjugates, which a device kernel forms as it reads them.
        return cotangent(i, tuple([x.conj() for x in operands]), weight)

    return None, *(
        gradient(i) if needed and weight is not None else None
        for i, needed in enumerate(ctx.needs_input_grad[1:])
    )


class Rules(torch.autograd.Function):
    forward = staticmethod(_operator)

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: Array) -> None:
        ctx.operation = inputs[0]
        saved = _saved(ctx.operation, inputs[1:], output)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, weight: Array) -> Arrays:
        return backward(apply, ctx, weight)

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
        return apply_mapped(apply, torch, operation, operands, axes[1:])


class _PlainRules(torch.autograd.Function):
    """The same rules in the form that torch.func cannot use, which is far quicker to call."""

    @staticmethod
    def forward(ctx: Any, operation: Operation, *operands: Array) -> Array:
        result = _run(operation, *operands)
        Rules.setup_context(ctx, (operation, *operands), result)
        return result

    backward = staticmethod(Rules.backward)
    jvp = staticmethod(Rules.jvp)
