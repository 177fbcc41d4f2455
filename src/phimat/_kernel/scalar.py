"""The scalar function φₖ.

Inside the disc |z| ≤ k the terms of the series fall from the first. Outside it so do those of

    φₖ(z) = eᶻ/zᵏ − Σⱼ₌₁..ₖ z⁻ʲ/(k − j)!,

whose two parts cancel only near the zeros of φₖ. Each formula is given a harmless argument
where the other one applies, so that automatic differentiation meets no NaN.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from phimat._tables.scaling import ldexp
from phimat_backends import Array, Engine, Operation, Shape

from .exp_over_power import exp_over_power, normalised


@dataclass(frozen=True)
class Entrywise(Operation):
    """φⱼ of each entry, for j in `indices`. It is differentiated line by line."""

    indices: tuple[int, ...]

    def shape(self, *shapes: Shape) -> Shape:
        return (len(self.indices), *shapes[0][1:])

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        xp, z = backend.xp, operands[0][0, ...]
        x = backend.real(z)
        rises, falls = backend.detach(z) == math.inf, backend.detach(x) == -math.inf
        rising = xp.where(rises, x, xp.zeros_like(x))
        limits = backend.cast(rising * rising, z.dtype)  # Inf or 0, and so is the slope
        at_limit = rises | falls
        z = xp.where(at_limit, xp.zeros_like(z), z)
        if backend.is_complex(z):
            z = z + (backend.detach(z) - backend.detach(z))  # any other infinity becomes NaN
        return [xp.where(at_limit, limits, _phi(backend, z, j)) for j in self.indices]


def _phi(backend: Engine, z: Array, k: int) -> Array:
    xp, u = backend.xp, 2.0 ** -backend.precision(z)
    if k == 0:
        return xp.exp(z)
    inside = xp.abs(backend.detach(z)) <= k
    near, far = xp.where(inside, z, xp.zeros_like(z)), xp.where(inside, xp.full_like(z, -k), z)

    series = _series(near, [(1, i) for i in range(k + 1, 3 * k + 30)], k, u / 8)
    significand, exponent = normalised(backend, far)
    # A library's complex division may square its divisor.
    inverse = ldexp(backend, 1 / significand, -exponent) if backend.is_complex(z) else 1 / far
    polynomial = inverse * _series(inverse, [(i, 1) for i in range(k - 1, 0, -1)], 1 / k, u / 8)
    outside = exp_over_power(backend, far, significand, exponent, k)
    return xp.where(
        inside, _over_factorial(series, k), outside - _over_factorial(polynomial, k - 1)
    )


def _series(x: Array, ratios: list[tuple[int, int]], radius: float, negligible: float) -> Array:
    """1 + r₁x + r₁r₂x² + …, as far as the terms matter for |x| ≤ radius. The r are fractions.

    In units of a power of two near the radius, the coefficients stay in range.
    """
    unit = math.floor(math.log2(radius))
    up, down = 2 ** max(unit, 0), 2 ** max(-unit, 0)
    coefficients, numerator, denominator, term = [1.0], 1, 1, 1.0
    for above, below in ratios:
        if term <= negligible:
            break
        numerator, denominator = numerator * above * up, denominator * below * down
        coefficients.append(numerator / denominator)
        term *= above / below * radius
    x = x if up == down else x * (down / up)
    total: Array = coefficients.pop()
    for c in reversed(coefficients):
        total = total * x + c
    return total


def _over_factorial(x: Array, k: int) -> Array:
    return x * (1 / math.factorial(k)) if k > 1 else x
