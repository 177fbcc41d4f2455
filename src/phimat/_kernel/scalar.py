"""The scalar function φₖ.

Inside the disc |z| ≤ k the terms of the series fall from the first. Outside it so do those of

    φₖ(z) = eᶻ/zᵏ − Σⱼ₌₁..ₖ z⁻ʲ/(k − j)!,

whose two parts cancel only near the zeros of φₖ. Each formula is given a harmless argument
where the other one applies, so that automatic differentiation meets no NaN.
"""

import math

from phimat._tables.scaling import ldexp
from phimat_backends import Array, Engine

from .exp_over_power import exp_over_power, normalised


def scalar_phi(backend: Engine, z: Array, k: int) -> Array:
    xp, u = backend.xp, 2.0 ** -backend.precision(z)
    if k == 0:
        return xp.exp(z)
    inside = xp.abs(backend.detach(z)) <= k
    near, far = xp.where(inside, z, xp.zeros_like(z)), xp.where(inside, xp.full_like(z, -k), z)

    series = _nested(near, [1 / i for i in range(k + 1, 3 * k + 30)], k, u / 8)
    significand, exponent = normalised(backend, far)
    inverse = ldexp(backend, 1 / significand, -exponent)
    polynomial = inverse * _nested(inverse, list(range(k - 1, 0, -1)), 1 / k, u / 8)
    outside = exp_over_power(backend, far, significand, exponent, k)
    return xp.where(
        inside, _over_factorial(series, k), outside - _over_factorial(polynomial, k - 1)
    )


def _nested(x: Array, ratios: list[float], radius: float, negligible: float) -> Array:
    """1 + r₁x(1 + r₂x(1 + …)), as far as the terms matter for |x| ≤ radius."""
    count, term = 0, 1.0
    while count < len(ratios) and term > negligible:
        count, term = count + 1, term * ratios[count] * radius
    total: Array = 1.0
    for ratio in reversed(ratios[:count]):
        total = total * (ratio * x) + 1.0
    return total


def _over_factorial(x: Array, k: int) -> Array:
    return x * (1 / math.factorial(k)) if k > 1 else x
