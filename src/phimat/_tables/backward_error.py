"""The derivation of the thresholds θ: section 3 of Al-Mohy and Liu, arXiv:2506.01193.

`python -m phimat._tables.backward_error` prints the tables that thresholds.py stores.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

from . import series

_TERMS = 150  # the series' tails beyond are far below the digits that are stored


@cache
def threshold(m: int, p: int, bits: int, rational: bool) -> float:
    """The largest θ at which a degree-m approximant to φₚ has backward error at most 2⁻ᵇⁱᵗˢ."""
    numerator, denominator = series.pade(m, p) if rational else (series.taylor(m, p), [Fraction(1)])
    # The recurrence turns N/D for φₚ into (zᵖN + D·Σ_{j<p} zʲ/j!)/D for the exponential.
    exponential = [Fraction()] * p + numerator
    for j in range(p):
        for i, d in enumerate(denominator):
            exponential[i + j] += d / math.factorial(j)
    h = [a - b for a, b in zip(_log(exponential), _log(denominator), strict=True)]
    h[1] -= 1  # now h(z) = log(e⁻ᶻR(z))
    sizes = [abs(float(c)) for c in h]

    def error(theta: float) -> float:
        """The larger of the relative backward errors in A and in E."""
        bound = math.fsum(c * theta**k for k, c in enumerate(sizes))
        return bound / min(theta, theta**p) if p else bound / theta

    return _largest(error, 2.0**-bits)


def taylor_threshold(m: int, p: int, bits: int) -> float:
    """`threshold`, lowered until φₚ itself has a relative truncation error of 2⁻ᵇⁱᵗˢ.

    The backward error bounds the absolute error of φₚ, whose size is only about 1/p!.
    """

    def error(theta: float) -> float:
        return math.fsum(theta**k / math.perm(k + p, k) for k in range(m + 1, m + 60))

    return min(threshold(m, p, bits, rational=False), _largest(error, 2.0**-bits))


def _log(polynomial: list[Fraction]) -> list[Fraction]:
    """The Taylor series of log q for a polynomial q with q(0) = 1, from q·(log q)′ = q′."""
    slope: list[Fraction] = []
    for k in range(_TERMS):
        term = Fraction((k + 1) * polynomial[k + 1] if k + 1 < len(polynomial) else 0)
        for i in range(1, min(k + 1, len(polynomial))):
            term -= polynomial[i] * slope[k - i]
        slope.append(term)
    return [Fraction(), *(c / (k + 1) for k, c in enumerate(slope))]


def _largest(increasing: Callable[[float], float], limit: float) -> float:
    low, high = 1e-20, 32.0
    for _ in range(60):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if increasing(middle) <= limit else (low, middle)
    return low


def table(method: str, bits: int, degrees: list[int]) -> dict[int, tuple[float, ...]]:
    """For each degree, θ at p = 0, …, 7, rounded down to five digits."""

    def stored(m: int, p: int) -> float:
        theta = threshold(m, p, bits, True) if method == "pade" else taylor_threshold(m, p, bits)
        exponent = math.floor(math.log10(theta)) - 4
        return float(f"{math.floor(theta / 10.0**exponent)}e{exponent}")

    return {m: tuple(stored(m, p) for p in range(8)) for m in degrees}


if __name__ == "__main__":
    from .thresholds import THETA

    print("THETA =", {key: table(*key, list(degrees)) for key, degrees in THETA.items()})
