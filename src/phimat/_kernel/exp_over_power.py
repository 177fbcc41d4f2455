"""eᶻ/zᵏ to a few units of roundoff, even where eᶻ and zᵏ are both far out of range."""

import math
from typing import NamedTuple

from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Arrays, Engine

# log 2 in two parts, the first so short that its multiples are exact (Cody and Waite).
_LOG_2 = {
    24: (0.693359375, -2.1219444005469057e-4),
    53: (0.6931471803691238, 1.9082149292705877e-10),
}
_LARGEST_EXPONENT = 2.0**20  # beyond that of any zᵏ
PLAIN_UP_TO = 12  # repeated squaring loses about k units of roundoff


def normalised(backend: Engine, z: Array) -> Arrays:
    """(ζ, e) with z = ζ·2ᵉ and 1 ≤ |ζ| ≤ 2, or a little more at the top of the range."""
    xp = backend.xp
    e = backend.at_most(xp.floor(xp.log2(xp.abs(z))), MAX_EXPONENT[backend.precision(z)] - 2.0)
    return z * backend.exp2(-e), e


def exp_over_power(backend: Engine, z: Array, zeta: Array, e: Array, k: int) -> Arrays:
    """eᶻ/zᵏ as a significand and an exponent, given `normalised(z)`."""
    high, low = _LOG_2[backend.precision(z)]
    n = backend.xp.round(backend.real(z) / math.log(2))
    n = backend.at_most(backend.at_least(n, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    power, shift = (zeta**k, 0) if k <= PLAIN_UP_TO else _long_power(backend, zeta, k)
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
        x, shift = normalised(backend, exact + small)
        head = xp.round(backend.real(x) * grid) / grid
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
