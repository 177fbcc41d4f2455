"""A tape as it is recorded: steps on strided views of memory that has no address yet."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np

from phimat_backends._interface.engine import Shape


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


# Beyond these, as for an index in the hundreds, recording takes longer than it can save.
_MOST_STEPS, _MOST_CONSTANTS = 4000, 40_000
_KINDS = {
    **dict.fromkeys(["SUM", "SUM_ABS", "SUM_SQUARES", "LARGEST"], "fold"),
    **dict.fromkeys(["PRODUCT", "ADD_PRODUCT"], "product"),
    **dict.fromkeys(["SOLVE", "LOAD", "ENTER", "AGAIN"], "writes"),
    **dict.fromkeys(["STORE", "GUARD", "STOP", "UNLESS", "JUMP"], "reads"),  # and writes no view
}


def kind(code: str) -> str:
    """How a code's loops relate to its views."""
    return _KINDS.get(code, "map")


class TapeStep:
    """One of the machine's codes; or MOVE, a copy into fresh memory; or a LABEL to go to."""

    __slots__ = ("code", "imaginary", "index", "link", "reads", "target", "views", "writes")

    def __init__(self, code: str, writes: View | None, reads: tuple[View, ...]) -> None:
        self.code, self.writes, self.reads = code, writes, reads
        self.views = reads if writes is None else (writes, *reads)
        self.link = self.index = 0
        self.target: TapeStep | None = None
        self.imaginary: TapeStep | None = None  # the other half of a complex step

    @property
    def parts(self) -> tuple["TapeStep", ...]:
        return (self,) if self.imaginary is None else (self, self.imaginary)


class Tape:
    def __init__(self, dtype: Any) -> None:
        self.real = np.finfo(dtype).dtype
        self.complex = np.result_type(dtype, np.complex64)
        self.steps: list[TapeStep] = []
        self.constants: list[float] = []
        self._places: dict[Hashable, int] = {}

    def emit(self, code: str, writes: View | None, *reads: View) -> TapeStep:
        step = TapeStep(code, writes, reads)
        if writes is None or 0 not in writes.shape:
            self.steps.append(step)
            if len(self.steps) > _MOST_STEPS:
                raise UnsupportedError("too many steps")
        return step

    def emit_parts(self, code: str, real: Sequence[View], *imaginary: Sequence[View]) -> None:
        """A product or a solve, which is complex if it has a second list of views."""
        step = self.emit(code, *real)
        for writes, *reads in imaginary:
            step.index, step.imaginary = 1, TapeStep(code, writes, tuple(reads))

    def label(self, *sources: TapeStep) -> TapeStep:
        """Mark the present place, as the target of these steps."""
        label = self.emit("LABEL", None)
        for source in sources:
            source.target = label
        return label

    def place(self, key: Hashable, values: Iterable[float], count: int) -> int:
        """Where some constants are, which are stored once for each key."""
        if key not in self._places:
            if len(self.constants) + count > _MOST_CONSTANTS:
                raise UnsupportedError("too many constants")
            self._places[key] = len(self.constants)
            self.constants += values
        return self._places[key]
