"""The scheme of fewer products, multiplied out in exact arithmetic."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest

from phimat._tables.candidates import NESTED, candidates


def expanded(rows):
    """Each coefficient of the polynomial, over Taylor's."""
    tau = len(rows[0]) - 1
    first = np.array([*[0] * (tau + 1), *rows[0][:-1]], object)
    B = [np.array([0, *row[:-1], *[0] * tau], object) + row[-1] * first for row in rows[1:]]
    total = B[0]
    for factor, addend in zip(B[1::2], B[2::2], strict=True):
        total = np.convolve(total, factor)
        total[: len(addend)] += addend
    return [c * factorial(k) for k, c in enumerate(total)]


@pytest.mark.parametrize(("bits", "dtype"), [(53, float), (24, np.float32)])
def test_it_is_the_taylor_polynomial_and_hardly_cancels(bits, dtype):
    rows = [[Fraction(float(dtype(c))) for c in row] for row in NESTED[bits]]
    constant, *ratios = expanded(rows)
    assert (constant, len(ratios)) == (0, candidates("nested", 0, bits)[-1].degree)
    errors = [abs(ratio - 1) * 2**bits for ratio in ratios]
    assert max(errors[:-3]) < 1  # as if each were rounded; the last are below u to begin with
    assert max(errors) < 3
    assert max(expanded([[abs(c) for c in row] for row in rows])) < 1.11
