"""The scalar function φₖ, and its derivatives.

Inside the disc |z| ≤ k the terms of the series fall from the first. Outside it so do those of

    φₖ(z) = eᶻ/zᵏ − Σⱼ₌₁..ₖ z⁻ʲ/(k − j)!,

whose two parts cancel only near the zeros of φₖ. A derivative takes these same two formulas,
differentiated term by term, since φₖ′ = φₖ − kφₖ₊₁ cancels for large negative z. Both are
evaluated everywhere, and what one gives outside its domain is dropped.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import count
from operator import add
from typing import NamedTuple

from phimat._tables.scaling import ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Apply, Array, Arrays, Backend, Engine, Operation, Shape, real_part

_UNITS_ABOVE = 7  # the radius up to which the plain coefficients are in single precision's range
# log 2 in two parts, the first so short that its multiples are exact (Cody and Waite).
_LOG_2 = {
    24: (0.693359375, -2.1219444005469057e-4),
    53: (0.6931471803691238, 1.9082149292705877e-10),
}
_LARGEST_EXPONENT = 2.0**20  # beyond that of any zᵏ
_PLAIN_UP_TO = 12  # repeated squaring loses about k units of roundoff


def apply_to_entries(backend: Backend, operation: "Entrywise", z: Array) -> Array:
    """The operation's stack, with the shape of z after its first axis."""
    stack = backend.apply(operation, z[None, ..., None, None])
    # The gradient of an index would be a copy into zeros.
    return backend.reshape(stack, stack.shape[:-2]) if backend.may_vary(z) else stack[..., 0, 0]


@dataclass(frozen=True)
class Entrywise(Operation):
    """The derivatives of order r of the φⱼ, for j in `indices`, of numbers held as 1×1 matrices.

        (z)     ↦  the stack of φⱼ⁽ʳ⁾(z)
        (z, E)  ↦  the stack of φⱼ⁽ʳ⁾(z)·E
        (z, G)  ↦  Σⱼ φⱼ⁽ʳ⁾(z)·Gⱼ, if `summed`

    A factor of zero gives zero, so a φⱼ that overflows does not spoil the gradient of another.
    """

    indices: tuple[int, ...]
    order: int = 0
    summed: bool = False

    entrywise = True

    def shape(self, *shapes: Shape) -> Shape:
        return (1 if self.summed else len(self.indices), *shapes[0][1:])

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        values = [_phi(backend, operands[0][0, ...], k, self.order) for k in self.indices]
        if len(operands) == 1:
            return values
        factors = (operands[1][i if self.summed else 0, ...] for i in range(len(values)))
        terms = [backend.xp.where(c == 0, c, c * x) for c, x in zip(factors, values, strict=True)]
        return [reduce(add, terms)] if self.summed else terms

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        if i == 1:
            return apply(self, operands[0], direction)
        return apply(replace(self, order=self.order + 1), *_with_factor(operands, direction))

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        if i == 1:
            return apply(Entrywise(self.indices, self.order, not self.summed), operands[0], weight)
        return apply(Entrywise(self.indices, self.order + 1, True), *_with_factor(operands, weight))


def _with_factor(operands: Arrays, factor: Array) -> Arrays:
    return operands[0], operands[1] * factor if len(operands) > 1 else factor


def _phi(backend: Engine, z: Array, k: int, order: int) -> Array:
    xp, is_complex = backend.xp, backend.is_complex(z)
    if not is_complex and k == 1 and order == 0:
        return _first(backend, z)
    if not is_complex and k <= _PLAIN_UP_TO:  # real arithmetic finds the limits by itself
        return _in_two_domains(backend, z, k, order)
    rises, falls = z == math.inf, real_part(backend, z) == -math.inf
    value = _in_two_domains(backend, z + (z - z), k, order)  # any infinity becomes NaN
    return xp.where(rises, z, xp.where(falls, xp.zeros_like(z), value))


def _first(backend: Engine, x: Array) -> Array:
    """φ₁ of real numbers, (eˣ − 1)/x, which is all that most models ask for."""
    xp, half = backend.xp, x * 0.5
    large = x > _log_of_largest(backend, x) - 1
    m = xp.expm1(xp.where(large, half, x))
    quotient = m / x
    return xp.where(x == half, m + 1, xp.where(large, quotient * m, quotient))  # at 0 and ±Inf


def _in_two_domains(backend: Engine, z: Array, k: int, order: int) -> Array:
    """The derivative of this order of φₖ, if z is finite or real."""
    xp, bits = backend.xp, backend.precision(z)
    if k == 0:
        return xp.exp(z)
    size, (radius, near, far, rising) = xp.abs(z), _expansions(k, order, bits)
    if not backend.is_complex(z) and k <= _PLAIN_UP_TO:
        # eᶻ in halves. Beyond the cap the result overflows, and Inf/Inf would be NaN.
        inverse, x = 1 / z, backend.at_most(z, 2 * _log_of_largest(backend, z) - 1)
        half = xp.exp(x * 0.5)
        leading = rising.times(backend, inverse, half / (x**k if k > 1 else x)) * half
    elif k == 1:  # a library's complex division may square its divisor
        scale, half = 1 / size, xp.exp(z * 0.5)
        inverse = xp.conj(z) * scale * scale
        leading = rising.times(backend, inverse, half * inverse) * half
    else:
        zeta, e = _normalised(backend, z)
        inverse = backend.exp2(-e) / zeta if backend.is_complex(z) else 1 / z
        significand, exponent = _exp_over_power(backend, z, zeta, e, k)
        leading = ldexp(backend, rising.times(backend, inverse, significand), exponent)
    rest = far.times(backend, inverse, reduce(lambda x, _: x * inverse, range(order), inverse))
    outside = leading + rest if order % 2 else leading - rest
    return xp.where(size <= radius, near.at(backend, z), outside)


def _log_of_largest(backend: Engine, x: Array) -> float:
    return MAX_EXPONENT[backend.precision(x)] * math.log(2)


@dataclass(frozen=True)
class _Series:
    """factor·Σᵢ coefficients[i]·(x/unit)ⁱ. With these two taken out, all stay in range."""

    factor: float
    unit: float
    coefficients: tuple[float, ...]

    def at(self, backend: Engine, x: Array) -> Array:
        total = backend.horner(x if self.unit == 1 else x * (1 / self.unit), self.coefficients)
        return total if self.factor == 1 else total * self.factor

    def times(self, backend: Engine, x: Array, y: Array) -> Array:
        if len(self.coefficients) > 1:
            return y * self.at(backend, x)
        return y if self.factor == 1 else y * self.factor


@lru_cache(maxsize=256)
def _expansions(k: int, r: int, bits: int) -> tuple[int, _Series, _Series, _Series]:
    """The disc's radius, and the series `near`, `far` and `rising` for which

    φₖ⁽ʳ⁾(z) = near(z) = rising(1/z)·eᶻ/zᵏ + far(1/z)/(−z)ʳ⁺¹.
    """
    radius, negligible = k + r // 2, 2.0 ** -(bits + 3 + r)  # near(−k) is about 2⁻ʳ⁻¹ of near(0)

    def series(first: Fraction, ratios: Iterable[Fraction], reach: float) -> _Series:
        """As far as the terms matter for |x| ≤ reach. `ratios` are those of the coefficients."""
        unit = Fraction(2) ** math.floor(math.log2(reach)) if radius > _UNITS_ABOVE else 1
        coefficients, term = [Fraction(1)], 1.0
        for ratio in ratios:
            if (term := term * abs(ratio) * reach) <= negligible:
                break
            coefficients.append(coefficients[-1] * ratio * unit)
        return _Series(float(first), float(unit), tuple(map(float, coefficients)))

    near = (Fraction(i + r, i * (i + r + k)) for i in count(1))
    far = (Fraction((j + r) * (k - j), j) for j in range(1, k))
    rising = (Fraction((i - r) * (k + i), i + 1) for i in range(r))
    return (
        radius,
        series(Fraction(math.factorial(r), math.factorial(k + r)), near, radius),
        series(Fraction(math.factorial(r), math.factorial(k - 1)), far, 1 / radius),
        series(Fraction(1), rising, 1 / radius),
    )


def _normalised(backend: Engine, z: Array) -> Arrays:
    """(ζ, e) with z = ζ·2ᵉ and 1 ≤ |ζ| ≤ 2, or a little more at the top of the range."""
    xp = backend.xp
    e = backend.at_most(xp.floor(xp.log2(xp.abs(z))), MAX_EXPONENT[backend.precision(z)] - 2.0)
    return z * backend.exp2(-e), e


def _exp_over_power(backend: Engine, z: Array, zeta: Array, e: Array, k: int) -> Arrays:
    """eᶻ/zᵏ as a significand and an exponent, given `_normalised(z)`.

    It has a few units of roundoff, even where eᶻ and zᵏ are both far out of range.
    """
    high, low = _LOG_2[backend.precision(z)]
    n = backend.xp.round(real_part(backend, z) / math.log(2))
    n = backend.at_most(backend.at_least(n, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    power, shift = (zeta**k, 0) if k <= _PLAIN_UP_TO else _long_power(backend, zeta, k)
    return backend.xp.exp(z - n * high - n * low) / power, n - k * e - shift


class _Long(NamedTuple):
    """(head + rest)·2ᵉ, where the head is so short that heads multiply exactly."""

    head: Array
    rest: Array
    e: Array


def _long_power(backend: Engine, zeta: Array, k: int) -> Arrays:
    """ζᵏ as a significand and an exponent, by squaring in about 1½ times the precision."""
    xp, grid = backend.xp, 2.0 ** (backend.precision(zeta) // 2 - 2)

    def split(exact: Array, small: Array, e: Array) -> _Long:
        x, shift = _normalised(backend, exact + small)
        head = xp.round(real_part(backend, x) * grid) / grid
        if backend.is_complex(x):
            head = head + 1j * backend.cast(xp.round(xp.imag(x) * grid) / grid, x.dtype)
        scale = backend.exp2(-shift)
        return _Long(head, (exact * scale - head) + small * scale, e + shift)

    def times(x: _Long, y: _Long) -> _Long:
        return split(x.head * y.head, x.head * y.rest + x.rest * (y.head + y.rest), x.e + y.e)

    power = base = split(zeta, 0, 0)
    for digit in bin(k)[3:]:
        power = times(power, power)
        if digit == "1":
            power = times(power, base)
    return power.head + power.rest, power.e
