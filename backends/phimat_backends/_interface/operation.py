"""What an adapter is asked to run: a function of stacks of matrices, with its derivatives."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

from .engine import Apply, Array, Arrays, Engine, Shape


@dataclass(frozen=True)
class Operation:
    """A function that acts on each member of a batch independently.

    Operands and result have one dtype and the shape (stack, *batch, rows, columns), with
    equal batch shapes. An adapter may therefore split the batch, or add a mapped axis at
    position 1. No transformation looks inside `compute`: derivatives come from `tangent`
    and `cotangent`, which are operations again, and so exist to every order. Conjugating all
    the operands conjugates the result.

    Subclasses are frozen dataclasses whose fields are Python literals.
    """

    # Each member is one number, and no value is read. A compiler may fuse such a kernel.
    entrywise: ClassVar[bool] = False
    # The rules get the result too, after the operands.
    saves_result: ClassVar[bool] = False

    def shape(self, *shapes: Shape) -> Shape:
        """The result's shape, from the operands' shapes."""
        raise NotImplementedError

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        """The members of the result's stack. The operands are not empty and not written to."""
        raise NotImplementedError

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        """The derivative with respect to operand i, in the given direction."""
        raise NotImplementedError

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        """The transpose, without conjugation, of `tangent`, applied to `weight`.

        It must not read operand i if the operation is linear in it.
        """
        raise NotImplementedError

    def key(self) -> str:
        """The operation as text, for compilers whose graphs hold only plain values."""
        names: tuple[str, ...] = self.__match_args__
        return f"{(type(self).__name__, *[getattr(self, name) for name in names])}"


@lru_cache(maxsize=256)
def from_key(key: str) -> Operation:
    """The inverse of `Operation.key`."""
    name, *fields = ast.literal_eval(key)
    return {kind.__name__: kind for kind in Operation.__subclasses__()}[name](*fields)


class Composite(Operation):
    """A whole call: one kernel where only its value is wanted, and otherwise other operations.

    It has no rules of its own. Under a transformation an adapter runs `expand` in its place,
    so that derivatives keep what the parts have computed, and a matrix that is not mapped
    does its work once.
    """

    def expand(self, backend: Any, *operands: Array, unshared: bool = False) -> Array:
        """The result, from `backend.apply` and array functions. The batch shapes may broadcast.

        If `unshared`, no vmap will give the same matrix other vectors.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Product(Operation):
    """The matrix product, in full precision under every transformation."""

    def shape(self, *shapes: Shape) -> Shape:
        return (*shapes[0][:-1], shapes[1][-1])

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        X, Y = operands
        return [backend.matmul(X[i, ...], Y[i, ...]) for i in range(X.shape[0])]

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        X, Y = operands
        return apply(self, X, direction) if i else apply(self, direction, Y)

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        X, Y = operands
        return apply(self, X.mT, weight) if i else apply(self, weight, Y.mT)


def apply_mapped(
    apply: Apply,
    xp: Any,
    operation: Operation,
    operands: Arrays,
    axes: Sequence[int | None],
    columns: bool = True,
) -> tuple[Array, int]:
    """The rule for vmap: the result, and its mapped axis.

    The axis joins the batch; or the columns, where one matrix multiplies all that is mapped.
    """
    moveaxis = getattr(xp, "movedim", xp.moveaxis)  # PyTorch's vmap knows only its own name
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    if columns and isinstance(operation, Product) and axes[0] is None:
        X, Y = operands[0], moveaxis(operands[1], axes[1], -2)
        product = apply(operation, X, xp.reshape(Y, (*Y.shape[:-2], size * Y.shape[-1])))
        return xp.reshape(product, (*X.shape[:-1], *Y.shape[-2:])), X.ndim - 1
    batched = (
        xp.broadcast_to(x[:, None], (x.shape[0], size, *x.shape[1:]))
        if axis is None
        else moveaxis(x, axis, 1)
        for x, axis in pairs
    )
    return apply(operation, *batched), 1
