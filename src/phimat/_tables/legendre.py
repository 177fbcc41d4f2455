"""The Gramian's approximant: e^(sX) in the orthonormal Legendre polynomials of s on [0, 1].

With e^(sX) = Σₖ Pₖ(X)·ℓₖ(s), the integral of e^(sX)·Q·e^(sXᴴ) is Σₖ Pₖ(X)·Q·Pₖ(X)ᴴ. Since Pₖ
starts with Xᵏ, q terms leave an error of the order 2q.
"""

import math
from fractions import Fraction
from math import factorial

from .candidates import Candidate
from .series import rounded, taylor

TERMS = {53: 5, 24: 3}  # q, by precision
# Pₖ and eˣ are cut at this degree. Up to θ, that and the first term left out stay below u; a
# test holds it. Longer sums reach further, but cost more than the doublings that they save.
APPROXIMANT = {
    53: Candidate(degree=12, rational=False, block=6, theta=0.24, cost=21),
    24: Candidate(degree=8, rational=False, block=4, theta=0.38, cost=13),
}


def legendre(k: int, degree: int) -> list[Fraction]:
    """The series of Pₖ/√(2k + 1), lowest power first."""
    return [Fraction(math.perm(i, k), factorial(i + k + 1)) for i in range(degree + 1)]


def coefficients(bits: int) -> list[list[float]]:
    """Rows for eˣ − I and P_(q−1), …, P₀, with the highest power first."""
    m = APPROXIMANT[bits].degree
    rows = [[Fraction(), *taylor(m - 1, 1)]]
    for k in reversed(range(TERMS[bits])):
        rows.append([c * Fraction(math.sqrt(2 * k + 1)) for c in legendre(k, m)])
    return [[rounded(c, bits) for c in reversed(row)] for row in rows]
