"""A complex array, as two real ones. The machine itself knows only reals."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phimat_backends._interface.engine import Array, Shape

from .real import Real, apply, number, product, whole_power
from .tape import Tape, broadcast_shapes


class Complex:
    __slots__ = ("imag", "real")
    device = None

    def __init__(self, real: Real, imag: Real) -> None:
        if real.shape != imag.shape:
            shape = broadcast_shapes(real.shape, imag.shape)
            real, imag = real.broadcast(shape), imag.broadcast(shape)
        self.real, self.imag = real, imag

    @property
    def tape(self) -> Tape:
        return self.real.tape

    @property
    def dtype(self) -> Any:
        return self.tape.complex

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def ndim(self) -> int:
        return self.real.ndim

    @property
    def mT(self) -> "Complex":
        return Complex(self.real.mT, self.imag.mT)

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(self.real[index], self.imag[index])

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __abs__(self) -> Real:
        return apply("HYPOT", self.real, self.imag)

    def __eq__(self, other: Any) -> Any:
        w = as_complex(self.tape, other)
        return (self.real == w.real) & (self.imag == w.imag)

    def __ne__(self, other: Any) -> Any:
        w = as_complex(self.tape, other)
        return (self.real != w.real) | (self.imag != w.imag)

    def __add__(self, other: Any) -> "Complex":
        w = as_complex(self.tape, other)
        return Complex(self.real + w.real, self.imag if w.imag.is_zero() else self.imag + w.imag)

    def __sub__(self, other: Any) -> "Complex":
        w = as_complex(self.tape, other)
        return Complex(self.real - w.real, self.imag - w.imag)

    def __mul__(self, other: Any) -> "Complex":
        z, w = self, as_complex(self.tape, other)
        if z.imag.is_zero():
            z, w = w, z
        if w.imag.is_zero():
            return Complex(z.real * w.real, z.imag * w.real)
        return Complex(z.real * w.real - z.imag * w.imag, z.real * w.imag + z.imag * w.real)

    def __truediv__(self, other: Any) -> "Complex":
        w = as_complex(self.tape, other)
        if w.imag.is_zero():
            return Complex(self.real / w.real, self.imag / w.real)
        # Smith's method, which divides through by the larger part of w.
        flat = abs(w.real) >= abs(w.imag)
        c, d = apply("WHERE", flat, w.real, w.imag), apply("WHERE", flat, w.imag, w.real)
        a = apply("WHERE", flat, self.real, self.imag)
        b = apply("WHERE", flat, self.imag, self.real)
        ratio = d / c
        size, turned = c + d * ratio, b - a * ratio
        return Complex((a + b * ratio) / size, apply("WHERE", flat, turned, -turned) / size)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Complex":
        return as_complex(self.tape, other) - self

    def __rtruediv__(self, other: Any) -> "Complex":
        return as_complex(self.tape, other) / self

    __pow__ = whole_power

    def __matmul__(self, other: Any) -> "Complex":
        return multiply(self, other)

    def __rmatmul__(self, other: Any) -> "Complex":
        return multiply(other, self)

    def exp(self) -> "Complex":
        # Near the top of the range, eˣ may overflow although both parts fit.
        high = self.real > math.floor(math.log(np.finfo(self.dtype).max))
        size = apply("EXP", apply("WHERE", high, self.real * 0.5, self.real))
        rest = apply("WHERE", high, size, number(self.tape, 1))
        cos, sin = apply("COS", self.imag), apply("SIN", self.imag)
        return Complex(cos * size * rest, sin * size * rest)

    def expm1(self) -> "Complex":
        x, y, half = self.real, self.imag, apply("SIN", self.imag * 0.5)
        real = apply("EXPM1", x) * apply("COS", y) - 2 * half * half
        return Complex(real, apply("EXP", x) * apply("SIN", y))


def as_complex(tape: Tape, x: Any) -> Complex:
    if type(x) is Complex:
        return x
    if type(x) is Real:
        return Complex(x, number(tape, 0))
    return Complex(number(tape, x.real), number(tape, x.imag))


def parts(x: Array) -> tuple[Real, ...]:
    return (x,) if type(x) is Real else (x.real, x.imag)


def partwise(function: Callable[..., Real], tape: Tape, *operands: Any) -> Array:
    """A function that treats real and imaginary parts alike, of arrays or numbers."""
    if len(operands) == 1 and type(operands[0]) is Real:
        return function(*operands)
    if not any(isinstance(x, (Complex, complex)) for x in operands):
        return function(*[x if type(x) is Real else number(tape, x) for x in operands])
    both = [as_complex(tape, x) for x in operands]
    return Complex(function(*[z.real for z in both]), function(*[z.imag for z in both]))


def multiply(X: Array, Y: Array, Z: Array = None) -> Array:
    """The matrix product XY, or Z + XY."""
    if type(X) is Real is type(Y) and type(Z) is not Complex:
        return product([X], [Y], [] if Z is None else [Z])[0]
    X, Y = as_complex(X.tape, X), as_complex(X.tape, Y)
    addend = () if Z is None else parts(as_complex(X.tape, Z))
    if X.imag.is_zero():
        real, imag = (product([X.real], [y], addend[k : k + 1]) for k, y in enumerate(parts(Y)))
        return Complex(*real, *imag)
    return Complex(*product(parts(X), parts(Y), addend))


def from_parts(found: Sequence[Real]) -> Array:
    return Complex(*found) if len(found) == 2 else found[0]
