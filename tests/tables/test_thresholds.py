"""The stored thresholds, and Tables 3.1 and 3.2 of Al-Mohy and Liu, arXiv:2506.01193."""

from fractions import Fraction

import numpy as np
import pytest

from phimat._tables.backward_error import table, threshold
from phimat._tables.series import pade
from phimat._tables.thresholds import THETA

DEGREES = (1, 2, 3, 4, 6, 8, 10, 12)
PRINTED_THETA = {
    1: (2.00e-5, 3.81e-3, 3.97e-2, 1.54e-1, 7.26e-1, 1.76, 3.17, 4.87),
    2: (3.76e-5, 6.09e-3, 5.81e-2, 2.13e-1, 9.28e-1, 2.06, 3.54, 5.28),
    3: (7.37e-5, 9.87e-3, 8.53e-2, 2.94e-1, 1.16, 2.37, 3.91, 5.69),
    4: (1.50e-4, 1.62e-2, 1.26e-1, 4.06e-1, 1.40, 2.69, 4.28, 6.09),
    5: (3.15e-4, 2.70e-2, 1.87e-1, 5.62e-1, 1.66, 3.01, 4.65, 6.50),
    6: (6.86e-4, 4.55e-2, 2.80e-1, 7.79e-1, 1.92, 3.34, 5.02, 6.90),
    7: (1.54e-3, 7.75e-2, 4.18e-1, 1.05, 2.20, 3.68, 5.40, 7.30),
    8: (3.54e-3, 1.33e-1, 6.26e-1, 1.26, 2.48, 4.01, 5.77, 7.69),
    9: (8.35e-3, 2.30e-1, 9.34e-1, 1.48, 2.77, 4.35, 6.14, 8.08),
    10: (2.01e-2, 3.99e-1, 1.16, 1.71, 3.07, 4.69, 6.51, 8.47),
}
PRINTED_POLES = (3.00, 4.47, 5.65, 7.05, 9.68, 12.3, 15.0, 17.6)
PRINTED_BOUNDS = {
    1: (1.00, 1.00, 1.03, 1.13, 1.86, 4.78, 17.9, 89.8),
    2: (1.00, 1.00, 1.04, 1.17, 2.10, 5.68, 21.8, 110),
    3: (1.00, 1.00, 1.05, 1.22, 2.39, 6.68, 26.1, 132),
    4: (1.00, 1.01, 1.07, 1.28, 2.69, 7.78, 30.8, 156),
    5: (1.00, 1.01, 1.10, 1.38, 3.02, 8.98, 36.0, 183),
    6: (1.00, 1.02, 1.14, 1.52, 3.38, 10.3, 41.7, 211),
    7: (1.00, 1.03, 1.20, 1.69, 3.75, 11.7, 47.7, 242),
    8: (1.00, 1.04, 1.28, 1.81, 4.14, 13.1, 54.0, 274),
    9: (1.00, 1.07, 1.42, 1.93, 4.56, 14.7, 60.7, 307),
    10: (1.00, 1.11, 1.51, 2.06, 4.98, 16.2, 67.6, 342),
}

pytestmark = pytest.mark.xdist_group("thresholds")


def printed(values):
    return tuple(float(f"{x:.2e}") for x in values)


def theta(m, p):
    return threshold(m, p, 53, True)


def condition_bound(m, p, radius):
    """‖D‖‖D⁻¹‖ from the moduli of the two Taylor series."""
    d, inverse = pade(m, p)[1], [Fraction(1)]
    for k in range(1, 120):
        inverse.append(-sum(d[i] * inverse[k - i] for i in range(1, min(k, m) + 1)))
    return np.prod([sum(abs(c) * radius**k for k, c in enumerate(f)) for f in (d, inverse)])


@pytest.mark.parametrize("p", PRINTED_THETA)
def test_table_of_theta(p):
    assert printed(theta(m, p) for m in DEGREES) == PRINTED_THETA[p]


def test_smallest_poles():
    denominators = (np.array(pade(m, 1)[1], float) for m in DEGREES)
    assert printed(np.abs(np.roots(d[::-1])).min() for d in denominators) == PRINTED_POLES


@pytest.mark.parametrize("p", PRINTED_BOUNDS)
def test_table_of_condition_bounds(p):
    # The printed row p belongs to the denominator of p + 1.
    assert printed(condition_bound(m, p + 1, theta(m, p)) for m in DEGREES) == PRINTED_BOUNDS[p]


def test_condition_bound_as_the_formula_has_it():
    found = printed(condition_bound(m, 1, theta(m, 1)) for m in DEGREES)
    assert found == (1.00, 1.00, 1.03, 1.15, 1.95, 5.24, 20.5, 107)


def test_single_precision():
    found = printed(threshold(m, 1, 24, rational=True) for m in DEGREES[:6])
    assert found == (0.0162, 0.210, 0.692, 1.41, 3.31, 5.55)


@pytest.mark.parametrize("key", THETA, ids=str)
def test_stored_thresholds_are_the_derived_ones(key):
    assert table(*key, list(THETA[key])) == THETA[key]
