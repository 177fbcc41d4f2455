"""Strided views of blocks of memory that have no address yet."""

import math
from functools import lru_cache
from typing import Any, Self

from phimat_backends._interface.aliases import Shape


class UnsupportedError(Exception):
    """The machine cannot run this operation, or it would not pay."""


class Block:
    """A run of elements. The assembler sets all but its size."""

    __slots__ = ("at", "first", "last", "parent", "size")

    def __init__(self, size: int) -> None:
        self.size = size
        self.at = 0  # in the workspace, or in its parent
        self.first = self.last = -1  # the steps between which it is in use
        self.parent: Block | None = None


CONSTANTS = Block(0)  # stands for each tape's constants


class View:
    __slots__ = ("block", "offset", "shape", "strides", "tape")

    def __init__(self, tape: Any, block: Block, offset: int, shape: Shape, strides: Shape) -> None:
        self.tape, self.block, self.offset = tape, block, offset
        self.shape, self.strides = shape, strides

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def mT(self) -> Self:
        (*batch, rows, columns), (*outer, down, across) = self.shape, self.strides
        return self.seen_as((*batch, columns, rows), (*outer, across, down))

    def new(self, shape: Shape) -> Self:
        """A fresh array on the same tape."""
        return type(self)(self.tape, Block(math.prod(shape)), 0, shape, dense_strides(shape))

    def seen_as(self, shape: Shape, strides: Shape, shift: int = 0) -> Self:
        return type(self)(self.tape, self.block, self.offset + shift, shape, strides)

    def copy(self) -> Self:
        result = self.new(self.shape)
        self.tape.emit("MOVE", result, self)
        return result

    def is_same(self, other: "View") -> bool:
        mine = self.block, self.offset, self.shape, self.strides
        return mine == (other.block, other.offset, other.shape, other.strides)

    def is_dense(self) -> bool:
        axes = len(self.shape)
        dense = spread(self.shape, dense_strides(self.shape), axes)
        return self.block is not CONSTANTS and spread(self.shape, self.strides, axes) == dense

    def is_whole(self) -> bool:
        """Whether this is all of a block, in order."""
        return not self.offset and math.prod(self.shape) == self.block.size and self.is_dense()

    def is_writable(self) -> bool:
        if self.block is CONSTANTS:
            return False
        return 0 not in self.strides or all(
            stride or n == 1 for n, stride in zip(self.shape, self.strides, strict=True)
        )

    def __getitem__(self, index: Any) -> Self:
        index = index if type(index) is tuple else (index,)
        shape: list[int] = []
        strides: list[int] = []
        axis = shift = 0
        for k in index:
            if k is None:
                shape.append(1)
                strides.append(0)
            elif k is ...:
                stop = axis + len(self.shape) - (len(index) - 1 - index.count(None))
                shape += self.shape[axis:stop]
                strides += self.strides[axis:stop]
                axis = stop
            else:
                picked, stride = range(self.shape[axis])[k], self.strides[axis]
                if type(picked) is range:
                    shape.append(len(picked))
                    strides.append(picked.step * stride)
                    picked = picked.start
                shift, axis = shift + picked * stride, axis + 1
        return self.seen_as((*shape, *self.shape[axis:]), (*strides, *self.strides[axis:]), shift)

    def broadcast(self, shape: Shape) -> Self:
        return self.seen_as(tuple(shape), spread(self.shape, self.strides, len(shape)))

    def diagonal(self, offset: int) -> Self:
        (*batch, rows, columns), (*outer, down, across) = self.shape, self.strides
        length = max(min(rows + min(offset, 0), columns - max(offset, 0)), 0)
        shift = offset * (across if offset > 0 else -down)
        return self.seen_as((*batch, length), (*outer, down + across), shift)


@lru_cache(maxsize=1024)
def dense_strides(shape: Shape) -> Shape:
    return tuple([math.prod(shape[i + 1 :]) for i in range(len(shape))])


@lru_cache(maxsize=1024)
def spread(shape: Shape, strides: Shape, axes: int) -> Shape:
    """The strides with which a view is broadcast to so many axes."""
    own = [0 if n == 1 else stride for n, stride in zip(shape, strides, strict=True)]
    return (*[0] * (axes - len(shape)), *own)


@lru_cache(maxsize=1024)
def broadcast_shapes(*shapes: Shape) -> Shape:
    common = [1] * max(map(len, shapes))
    for shape in shapes:
        for i, n in enumerate(shape, len(common) - len(shape)):
            if n != 1 and common[i] not in (1, n):
                raise ValueError(f"the shapes {shapes} do not broadcast")
            common[i] = common[i] if n == 1 else n
    return tuple(common)


@lru_cache(maxsize=1024)
def reshaped(shape: Shape, strides: Shape, wanted: Shape) -> Shape | None:
    """The strides that give a view the wanted shape; None if that takes a copy."""
    if 0 in shape:
        return dense_strides(wanted)
    axes = [(n, stride) for n, stride in zip(shape, strides, strict=True) if n != 1]
    result, left, stride = [], 1, 0  # the innermost run not yet given out
    for n in reversed(wanted):
        while left % n:
            length, step = axes.pop()
            if left > 1 and step != left * stride:
                return None
            left, stride = left * length, step if left == 1 else stride
        result.append(stride if n > 1 else 0)
        left, stride = left // n, stride * n
    return tuple(reversed(result))
