"""Where the spectrum of tA lies, by Gershgorin's discs.

The discs of the rows and of the columns each cover the eigenvalues. Those of the Hermitian and the
skew-Hermitian part bound the field of values from the sides, and from above and below. So one pass
over the entries tells how stiff a problem is, whether it oscillates, and how fast errors can grow.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phimat_backends import Array

VANISHES = 1500.0  # e to minus this takes the largest double below the smallest
ROUNDING = 8 * 2.0**-53  # relative differences that sums of a row's entries leave
POWER_MARGIN = 1.3  # a few steps of the power method find about 3/4 of the largest eigenvalue


class Spectrum(NamedTuple):
    """What is known of the eigenvalues of tA, and of its field of values."""

    # A box around the eigenvalues
    left: float
    right: float
    low: float
    high: float
    damping: float  # their mean real part, which is negative if they are damped
    skew: float  # a bound on the imaginary parts in the field of values
    growth: float  # a logarithmic norm: ‖e^(σtA)‖ ≤ e^(σ·growth)
    least_diagonal: float  # the least real part on the diagonal
    waves: bool  # whether they lie rather along the imaginary direction
    on_segment: bool = False  # whether tA is, but for a shift, Hermitian or skew-Hermitian
    hermitian: bool = False
    heights: Callable[[float], float] | None = None  # see `height`

    @property
    def norm(self) -> float:
        return max(-self.left, self.right, -self.low, self.high)

    def lifetime(self, p: int) -> float:
        """The σ by which the solution has surely vanished, or else 1."""
        return 1.0 if p else VANISHES / max(-self.growth, VANISHES)

    def height(self, decay: float) -> float:
        """A bound on |Im z| over that part of the spectrum where Re z ≥ −decay."""
        return 0.0 if self.hermitian else self.heights(decay) if self.heights else self.norm

    def scaled(self, c: float) -> "Spectrum":
        """That of c·tA, for c > 0."""
        *sizes, waves, on_segment, hermitian, heights = self
        scaled = heights and (lambda decay: c * heights(decay / c))
        return Spectrum._make([*[c * x for x in sizes], waves, on_segment, hermitian, scaled])


class Discs(NamedTuple):
    """Each set of radii covers the spectrum."""

    centres: Array
    by_rows: Array
    by_columns: Array
    hermitian_part: Array  # the radii of (A + Aᴴ)/2, or a bound on them
    skew_part: Array

    def spectrum(self, waves: bool) -> Spectrum:
        real, imaginary = self.centres.real, self.centres.imag
        along = self.by_rows, self.by_columns, self.hermitian_part
        across = self.by_rows, self.by_columns, self.skew_part
        right = min(highest(real, radii) for radii in along)
        hermitian, skew = (
            not (radii > ROUNDING * self.by_rows).any()
            and np.ptp(centres) <= ROUNDING * np.abs(self.centres).min()
            for radii, centres in ((self.skew_part, imaginary), (self.hermitian_part, real))
        )
        return Spectrum(
            left=-min(highest(-real, radii) for radii in along),
            right=right,
            low=-min(highest(-imaginary, radii) for radii in across),
            high=min(highest(imaginary, radii) for radii in across),
            damping=float(real.mean()),
            skew=highest(np.abs(imaginary), self.skew_part),
            growth=right,
            least_diagonal=float(real.min()),
            waves=waves,
            on_segment=bool(hermitian or skew),
            hermitian=bool(hermitian and abs(imaginary[0]) <= ROUNDING * abs(real[0])),
            heights=self._height,
        )

    def _height(self, decay: float) -> float:
        depth, height = np.maximum(-self.centres.real - decay, 0), np.abs(self.centres.imag)
        bounds = [highest(height, self.skew_part)]
        for radii in self.by_rows, self.by_columns:
            chords = np.sqrt(np.maximum(radii - depth, 0)) * np.sqrt(radii + depth)
            bounds.append(float(np.max(height + chords, where=radii >= depth, initial=0)))
        return min(bounds)


def highest(centres: Array, radii: Array) -> float:
    """The top of some intervals. One that ends within rounding of 0 is taken to end there."""
    tops = centres + radii
    if not abs(top := float(tops[place := tops.argmax()])) <= ROUNDING * radii[place]:
        return math.inf if math.isnan(top) else top
    return float(np.where(np.abs(tops) <= ROUNDING * radii, 0, tops).max())
