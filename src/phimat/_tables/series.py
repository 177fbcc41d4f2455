"""The approximants' coefficients, as exact rationals, and how they become floats.

Equation numbers here and throughout are those of Al-Mohy and Liu, arXiv:2506.01193.
"""

import math
from fractions import Fraction
from functools import cache
from math import factorial

MAX_EXPONENT = {24: 128, 53: 1024}  # every float of this precision is below 2 to this power


def taylor(m: int, p: int) -> list[Fraction]:
    """The Taylor polynomial of φₚ of degree m, lowest power first."""
    return [Fraction(1, factorial(i + p)) for i in range(m + 1)]


def pade(m: int, p: int) -> tuple[list[Fraction], list[Fraction]]:
    """Numerator and denominator of the [m/m] Padé approximant to φₚ: equation 2.8."""
    denominator = [
        Fraction((-1) ** i * math.comb(m, i), math.perm(2 * m + p, i)) for i in range(m + 1)
    ]
    series = taylor(m, p)
    numerator = [
        sum((denominator[j] * series[i - j] for j in range(i + 1)), Fraction())
        for i in range(m + 1)
    ]
    return numerator, denominator


def split(x: Fraction, bits: int) -> tuple[float, int]:
    """(f, e) with f·2ᵉ = x rounded once to `bits` bits, and 1 ≤ |f| ≤ 2 unless x is 0."""
    e = x.numerator.bit_length() - x.denominator.bit_length()
    if abs(x) < Fraction(2) ** e:
        e -= 1
    return math.ldexp(round(x * Fraction(2) ** (bits - 1 - e)), 1 - bits), e


def rounded(x: Fraction, bits: int) -> float:
    """x rounded once to `bits` bits."""
    return math.ldexp(*split(x, bits))


@cache
def lift(j: int, bits: int) -> int:
    """The e for which the kernel carries 2ᵉ·φⱼ in place of φⱼ.

    φⱼ is about 1/j! near zero, which underflows for high j. A power of two prevents that
    without a rounding error. That power is 1 up to j = 20 in single precision and 97 in double.
    """
    return max(0, factorial(j).bit_length() - MAX_EXPONENT[bits] // 2 + 2)
