"""Exact scaling by powers of two, and the exponents for it."""

import math

from phimat_backends import Array, Engine

from .series import MAX_EXPONENT

_ALWAYS_IN_RANGE = MAX_EXPONENT[24] - 2  # up to this |k|, 2ᵏ is normal in either precision


def ldexp(backend: Engine, x: Array, k: Array | int) -> Array:
    """x·2ᵏ, in two steps because 2ᵏ may be out of range when the product is not."""
    if isinstance(k, int) and abs(k) < _ALWAYS_IN_RANGE:
        return x * 2.0**k
    if isinstance(k, int):
        return x * 2.0 ** (k // 2) * 2.0 ** (k - k // 2)
    half = backend.xp.floor(k / 2)
    return x * backend.exp2(half) * backend.exp2(k - half)


def exponent(backend: Engine, x: Array, axis: int | tuple[int, ...]) -> Array:
    """The k that brings the largest entry of x·2⁻ᵏ along `axis` near 1, with `axis` kept.

    It is 0 where x vanishes or is not finite, and a constant for differentiation.
    """
    xp = backend.xp
    k = xp.ceil(xp.log2(xp.max(xp.abs(backend.detach(x)), axis=axis, keepdims=True)))
    return xp.where(xp.abs(k) < math.inf, k, xp.zeros_like(k))


def to_unit_size(backend: Engine, x: Array, axis: int | tuple[int, ...]) -> tuple[Array, Array]:
    """(x/c, c) for a normal power of two c near x's largest entry along `axis`."""
    xp, limit = backend.xp, MAX_EXPONENT[backend.precision(x)] - 2.0
    k = xp.ceil(xp.log2(xp.max(xp.abs(x), axis=axis, keepdims=True)))
    k = backend.at_most(backend.at_least(k, -limit), limit)
    return x * backend.exp2(-k), backend.exp2(k)
