"""The part of the array API standard that can be recorded."""

import builtins
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from phimat_backends._interface.engine import Array, Shape

from .complex import Complex, parts, partwise
from .real import Real, apply, constant, fold
from .tape import UnsupportedError

abs, bool, finfo = builtins.abs, np.bool, np.finfo
ceil, floor, round = partial(apply, "CEIL"), partial(apply, "FLOOR"), partial(apply, "ROUND")
cos, sin = partial(apply, "COS"), partial(apply, "SIN")
log2, sqrt = partial(apply, "LOG2"), partial(apply, "SQRT")


def __getattr__(name: str) -> Any:
    raise (AttributeError if name.startswith("_") else UnsupportedError)(name)


# Entry by entry


def exp(x: Array) -> Array:
    return x.exp() if type(x) is Complex else apply("EXP", x)


def expm1(x: Array) -> Array:
    return x.expm1() if type(x) is Complex else apply("EXPM1", x)


def real(x: Array) -> Real:
    return parts(x)[0]


def imag(x: Complex) -> Real:
    return x.imag


def conj(x: Array) -> Array:
    return Complex(x.real, -x.imag) if type(x) is Complex else x


def isfinite(x: Array) -> Real:
    return isfinite(x.real) & isfinite(x.imag) if type(x) is Complex else abs(x) < math.inf


def maximum(x: Real, y: Real | float) -> Real:
    return partwise(partial(apply, "MAX"), x.tape, x, y)


def minimum(x: Real, y: Real | float) -> Real:
    return partwise(partial(apply, "MIN"), x.tape, x, y)


def where(condition: Real, x: Array, y: Array) -> Array:
    return partwise(partial(apply, "WHERE", condition), condition.tape, x, y)


def tril(x: Array, k: int = 0) -> Array:
    # One row of ones and zeros, seen with a step back for each step down, makes the mask.
    rows, columns = x.shape[-2:]
    lags = constant(x.tape, np.arange(1 - rows, columns) <= k)
    return where(lags.seen_as((rows, columns), (-1, 1), rows - 1), x, 0)


# Constants


def full_like(x: Array, value: complex, dtype: Any = None) -> Array:
    value = complex(value) if np.dtype(dtype or x.dtype).kind == "c" else value
    return partwise(lambda c: c.broadcast(x.shape), x.tape, value)


def zeros_like(x: Array, dtype: Any = None) -> Array:
    return full_like(x, 0, dtype)


def ones_like(x: Array, dtype: Any = None) -> Array:
    return full_like(x, 1, dtype)


# Reductions


def sum(x: Array, axis: int | Shape | None = None, keepdims: Any = False) -> Array:
    return partwise(lambda part: fold("SUM", part, axis, keepdims), x.tape, x)


def max(x: Real, axis: int | Shape | None = None, keepdims: Any = False) -> Real:
    return fold("LARGEST", x, axis, keepdims)


def min(x: Real, axis: int | Shape | None = None, keepdims: Any = False) -> Real:
    return -max(-x, axis, keepdims)


def all(x: Real, axis: int | Shape | None = None, keepdims: Any = False) -> Real:
    return ~max(~x, axis, keepdims)


any = max  # of truth values


def mean(x: Array, axis: int) -> Array:
    return sum(x, axis) / x.shape[axis]


def searchsorted(rising: Real, x: Real) -> Real:
    """How many entries of a short sorted vector each entry of x exceeds; a NaN exceeds all."""
    return sum(~(x[..., None] <= rising), axis=-1)


# Shapes


def reshape(x: Array, shape: Shape) -> Array:
    return partwise(lambda part: part.reshape(tuple(shape)), x.tape, x)


def broadcast_to(x: Array, shape: Shape) -> Array:
    return partwise(lambda part: part.broadcast(shape), x.tape, x)


def stack(arrays: Sequence[Array], axis: int = 0) -> Array:
    index = (*[slice(None)] * (axis % (arrays[0].ndim + 1)), None)
    return concat([x[index] for x in arrays], axis)


def concat(arrays: Sequence[Array], axis: int = 0) -> Array:
    def joined(*pieces: Real) -> Real:
        shape, start = list(pieces[0].shape), 0
        shape[axis] = builtins.sum(x.shape[axis] for x in pieces)
        result = pieces[0].new(tuple(shape))
        for x in pieces:
            x.tape.emit("MOVE", result.seen_as(x.shape, result.strides, start), x)
            start += x.shape[axis] * result.strides[axis]
        return result

    return partwise(joined, arrays[0].tape, *arrays)
