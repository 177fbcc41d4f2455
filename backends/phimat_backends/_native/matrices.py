"""Products and solves. Each matrix is a list of its parts: a real one, and maybe an imaginary."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

from .views import CONSTANTS, View, broadcast_shapes

Part = TypeVar("Part", bound=View)


def product(X: Sequence[Part], Y: Sequence[Part], Z: Sequence[Part] = ()) -> list[Part]:
    """XY, or Z + XY."""
    if Y[0].strides[-1] != 1 and Y[0].shape[-1] > 1:
        Y = [y.copy() for y in Y]
    X, Y = _alike(X), _alike(Y)
    batch = broadcast_shapes(X[0].shape[:-2], Y[0].shape[:-2])
    shape = (*batch, X[0].shape[-2], Y[0].shape[-1])
    result = [x.new(shape) for x in X]
    if Z:
        Z = _alike(
            [z if z.shape == shape and z.is_dense() else z.broadcast(shape).copy() for z in Z]
        )
        _emit("ADD_PRODUCT", result, X, Y, Z)
    else:
        _emit("PRODUCT", result, X, Y)
    return result


def solve(XY: Sequence[Part]) -> list[Part]:
    """X⁻¹Y, in the place of Y in a fresh array [X Y]."""
    _emit("SOLVE", XY)
    return [part[..., part.shape[-2] :] for part in XY]


def _alike(X: Sequence[Part]) -> Sequence[Part]:
    """The parts in one layout, since they share their instruction's steps."""
    layouts = {(x.strides, x.block is CONSTANTS) for x in X}
    return X if len(layouts) == 1 else [x.copy() for x in X]


def _emit(code: str, *matrices: Sequence[View]) -> None:
    """One step for each member of a stack. The first matrix is written."""
    first = matrices[0][0]
    parts, batch = list(zip(*matrices, strict=True)), first.shape[:-2]
    if not batch:
        first.tape.emit_parts(code, *parts)
        return
    stacks = [[x.broadcast((*batch, *x.shape[-2:])) for x in part] for part in parts]
    for index in itertools.product(*map(range, batch)):
        first.tape.emit_parts(code, *[[x[index] for x in part] for part in stacks])
