"""The Gramian's approximant."""

from fractions import Fraction
from math import factorial

import pytest

from phimat._tables.backward_error import threshold
from phimat._tables.candidates import GRAMIAN_APPROXIMANT, LEGENDRE_TERMS, legendre


@pytest.mark.parametrize("bits", [24, 53])
def test_the_error_is_below_roundoff(bits):
    m, theta = GRAMIAN_APPROXIMANT[bits].degree, Fraction(GRAMIAN_APPROXIMANT[bits].theta)
    series = [legendre(k, m) + [0] * 20 for k in range(LEGENDRE_TERMS[bits])]

    def defect(i, j):  # in the coefficient of Xⁱ·Q·Xʲᴴ
        found = sum((2 * k + 1) * c[i] * c[j] for k, c in enumerate(series))
        return abs(found - Fraction(1, factorial(i) * factorial(j) * (i + j + 1)))

    bound = sum(defect(i, j) * theta ** (i + j) for i in range(m + 20) for j in range(m + 20))
    assert bound < 2.0**-bits
    assert theta < threshold(m, 0, bits, rational=False)
