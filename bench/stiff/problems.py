"""Five problems of the Test Set for IVP Solvers (F. Mazzia and C. Magherini, University of Bari).

The equations and end values are the set's. `rates(y, xp)` takes y of shape (..., n) in any library.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

LISTS = SimpleNamespace(stack=lambda parts, axis: parts)


class Case(NamedTuple):
    rates: Callable
    start: list
    time: float
    end: list
    floor: float  # atol is rtol times this

    def f(self, t, y):
        return self.rates(y, np)

    def plain(self, t, y):
        """f as it is quickest for a small system: on Python's floats, and giving a list."""
        return self.rates(y.tolist(), LISTS)

    def jac(self, t, y):
        """Exact, by one complex step for all columns."""
        return self.rates(y + 1e-100j * np.eye(len(y)), np).imag.T * 1e100

    def error(self, y):
        return np.max(np.abs(y - np.array(self.end)) / (np.abs(self.end) + self.floor))


def parts(y):
    return y if isinstance(y, list) else [y[..., i] for i in range(y.shape[-1])]


def hires(y, xp):
    a, b, c, d, e, f, g, h = parts(y)
    r = 280 * f * h
    return xp.stack(
        [
            -1.71 * a + 0.43 * b + 8.32 * c + 7e-4,
            1.71 * a - 8.75 * b,
            -10.03 * c + 0.43 * d + 0.035 * e,
            8.32 * b + 1.71 * c - 1.12 * d,
            -1.745 * e + 0.43 * (f + g),
            0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g - r,
            r - 1.81 * g,
            1.81 * g - r,
        ],
        -1,
    )


def robertson(y, xp):
    a, b, c = parts(y)
    slow, back, fast = 0.04 * a, 1e4 * b * c, 3e7 * b * b
    return xp.stack([back - slow, slow - back - fast, fast], -1)


def oregonator(y, xp):
    a, b, c = parts(y)
    return xp.stack(
        [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)], -1
    )


def van_der_pol(y, xp):
    a, b = parts(y)
    return xp.stack([b, 1e3 * (1 - a * a) * b - a], -1)


def pyrolysis(y, xp):
    """E5, to t = 1e5; this end value is Hairer's."""
    a, b, c, d = parts(y)
    p, q, r, s = 7.89e-10 * a, 1.1e7 * a * c, 1.13e9 * b * c, 1.13e3 * d
    return xp.stack([-p - q, p - r, (p - r) - (q - s), q - s], -1)


CASES = {
    "hires": Case(
        hires,
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        321.8122,
        [
            0.7371312573325668e-3,
            0.1442485726316185e-3,
            0.5888729740967575e-4,
            0.1175651343283149e-2,
            0.2386356198831331e-2,
            0.6238968252742796e-2,
            0.2849998395185769e-2,
            0.2850001604814231e-2,
        ],
        1e-4,
    ),
    "robertson": Case(
        robertson,
        [1, 0, 0],
        1e11,
        [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050],
        1e-8,
    ),
    "oregonator": Case(
        oregonator, [1, 2, 3], 360, [1.000814870318523, 1228.178521549917, 132.0554942846706], 1
    ),
    "van_der_pol": Case(van_der_pol, [2, 0], 2000, [1.706167732170469, -0.8928097010248125e-3], 1),
    "pyrolysis": Case(
        pyrolysis,
        [1.76e-3, 0, 0, 0],
        1e5,
        [
            7.4813208224292220e-6,
            2.3734781561205975e-12,
            2.2123586689581664e-12,
            1.6111948716243114e-13,
        ],
        1e-18,
    ),
}
