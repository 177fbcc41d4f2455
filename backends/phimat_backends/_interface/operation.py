"""What an adapter is asked to run: a function of stacks of matrices, with its derivatives."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from .aliases import Apply, Array, Arrays, Shape
from .control import Engine


@dataclass(frozen=True)
class Operation:
    """A function that acts on each member of a batch independently.

    Operands and result have one dtype and the shape (stack, *batch, rows, columns), with
    equal batch shapes. An adapter may therefore split the batch, or add a mapped axis at
    position 1. No transformation looks inside `compute`: derivatives come from `tangent`
    and `cotangent`, which are operations again, and so exist to every order.

    Subclasses are frozen dataclasses whose fields are Python literals.
    """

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
