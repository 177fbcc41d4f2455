"""A real array whose arithmetic is written to a tape. Truth values are the reals 0 and 1."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phimat_backends._interface.engine import Array, Shape

from .tape import CONSTANTS, Tape, View, broadcast_shapes, dense_strides, reshaped


def _operator(code: str, swapped: bool = False) -> Callable[["Real", Any], Any]:
    def method(x: "Real", y: Any) -> Any:
        if type(y) is not Real:
            if not isinstance(y, (int, float)):
                return NotImplemented
            y = number(x.tape, y)
        return apply(code, y, x) if swapped else apply(code, x, y)

    return method


_divide = _operator("DIV")


class Real(View):
    __slots__ = ()
    device = None

    @property
    def dtype(self) -> Any:
        return self.tape.real

    __add__ = __radd__ = _operator("ADD")
    __mul__ = __rmul__ = __and__ = __rand__ = _operator("MUL")
    __sub__, __rsub__ = _operator("SUB"), _operator("SUB", swapped=True)
    __rtruediv__ = _operator("DIV", swapped=True)
    __lt__, __gt__ = _operator("LT"), _operator("LT", swapped=True)
    __le__, __ge__ = _operator("LE"), _operator("LE", swapped=True)
    __eq__, __ne__ = _operator("EQ"), _operator("NE")
    __or__ = __ror__ = _operator("MAX")

    def __neg__(self) -> "Real":
        return apply("NEGATE", self)

    def __abs__(self) -> "Real":
        return apply("ABS", self)

    def __invert__(self) -> "Real":
        return self == 0

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, (int, float)) and math.frexp(other)[0] == 0.5 and 1 <= other < 2**100:
            return self * (1 / other)  # exact, and faster
        return _divide(self, other)

    def __pow__(self, exponent: "float | Real") -> "Real":
        """A whole power, by squaring; or any other of a positive number, to most of its digits."""
        if isinstance(exponent, int):
            return whole_power(self, exponent)
        return apply("EXP", apply("LOG2", self) * (exponent * math.log(2)))

    def __matmul__(self, other: Any) -> Any:
        return product([self], [other])[0] if type(other) is Real else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("a recorded array has no value; use `when`, `repeat` or `bounds`")

    def is_zero(self) -> bool:
        """Whether this is known, while recording, to be all zeros."""
        uniform = self.block is CONSTANTS and not any(self.strides)
        return uniform and self.tape.constants[self.offset] == 0

    def reshape(self, shape: Shape) -> "Real":
        if -1 in shape:
            missing = math.prod(self.shape) // -math.prod(shape)
            shape = tuple([missing if n == -1 else n for n in shape])
        strides = reshaped(self.shape, self.strides, tuple(shape))
        return self.copy().reshape(shape) if strides is None else self.seen_as(shape, strides)


def number(tape: Tape, value: float) -> Real:
    return Real(tape, CONSTANTS, tape.place(value, (value,), 1), (), ())


def constant(tape: Tape, values: Array) -> Real:
    values = np.asarray(values, float)
    place = tape.place(values.tobytes(), values.flat, values.size)
    return Real(tape, CONSTANTS, place, values.shape, dense_strides(values.shape))


def apply(code: str, *operands: Real) -> Real:
    """An elementwise function."""
    first = operands[0]
    shape = first.shape
    for x in operands:
        if x.shape and x.shape != shape:
            shape = broadcast_shapes(shape, x.shape)
    result = first.new(shape)
    last = first.tape.steps[-1]
    if last.code == "MUL" and code in ("ADD", "SUB"):
        # A product just formed is fused with its sum, and is dropped if nothing else reads it.
        if last.writes is operands[1]:
            code, operands = f"MUL_{code}", (*last.reads, first)
        elif last.writes is first and code == "ADD":
            code, operands = "MUL_ADD", (*last.reads, operands[1])
    first.tape.emit(code, result, *operands)
    return result


def whole_power(x: Array, k: int) -> Array:
    power = x
    for digit in bin(k)[3:]:
        power = power * power * x if digit == "1" else power * power
    return power


def _fused_sum(x: Real) -> tuple[str, View]:
    """The fold that sums x; straight from their source, if x is sizes or squares just formed."""
    last = x.tape.steps[-1]
    if last.writes is not None and last.writes.is_same(x):
        if last.code == "ABS":
            return "SUM_ABS", last.reads[0]
        if last.code == "MUL" and last.reads[0] is last.reads[1]:
            return "SUM_SQUARES", last.reads[0]
    return "SUM", x


def fold(code: str, x: Real, axis: int | Shape | None, keepdims: bool = False) -> Real:
    """SUM or LARGEST. The outer axes go first, which leaves rows for vectors to run along."""
    given = range(x.ndim) if axis is None else (axis,) if isinstance(axis, int) else axis
    axes = sorted(k % x.ndim for k in given)
    for k in axes:
        shape = (*x.shape[:k], 1, *x.shape[k + 1 :])
        if x.shape[k] == 0:
            x = number(x.tape, 0).broadcast(shape)
        elif x.shape[k] > 1:
            fused, whole = _fused_sum(x) if code == "SUM" else (code, x)
            x = x.new(shape)
            x.tape.emit(fused, x, whole).index = k
    return x if keepdims else x.reshape(tuple([n for k, n in enumerate(x.shape) if k not in axes]))


# Products and solves take each matrix as a list of its parts: a real one, and maybe an imaginary.


def product(X: Sequence[Real], Y: Sequence[Real], Z: Sequence[Real] = ()) -> list[Real]:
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


def solve(XY: Sequence[Real]) -> list[Real]:
    """X⁻¹Y, in the place of Y in a fresh array [X Y]."""
    _emit("SOLVE", XY)
    return [part[..., part.shape[-2] :] for part in XY]


def _alike(X: Sequence[Real]) -> Sequence[Real]:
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
