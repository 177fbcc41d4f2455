"""Exact scaling by powers of two, and the exponents for it."""

from phimat_backends import Array, Engine


def power_of_two(backend: Engine, k: Array | int) -> Array | float:
    return 2.0**k if isinstance(k, int) else backend.exp2(k)


def ldexp(backend: Engine, x: Array, k: Array | int) -> Array:
    """x·2ᵏ, in two steps because 2ᵏ may be out of range when the product is not."""
    half = k // 2 if isinstance(k, int) else backend.xp.floor(k / 2)
    return x * power_of_two(backend, half) * power_of_two(backend, k - half)


def exponent(backend: Engine, x: Array, axis: int | tuple[int, ...]) -> Array:
    """The k that brings the largest entry of x·2⁻ᵏ along `axis` near 1, with `axis` kept.

    It is 0 where x vanishes or is not finite, and a constant for differentiation.
    """
    xp = backend.xp
    k = xp.ceil(xp.log2(xp.max(xp.abs(backend.detach(x)), axis=axis, keepdims=True)))
    return xp.where(xp.isfinite(k), k, xp.zeros_like(k))


def at_most(backend: Engine, x: Array, ceiling: float) -> Array:
    """The smaller of x and a number. NaN stays NaN."""
    return backend.at_most(x, ceiling)
