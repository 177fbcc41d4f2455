"""Where the spectrum of tA lies: from Gershgorin's discs, or guessed from a few products."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Entries

VANISHES = 1500.0  # e to minus this takes the largest double below the smallest
_ROUNDING = 8 * 2.0**-53  # relative differences that sums of a row's entries leave


class Spectrum(NamedTuple):
    # A box around the eigenvalues
    left: float
    right: float
    low: float
    high: float
    waves: bool  # whether they lie rather along the imaginary direction
    damping: float  # their mean real part
    on_segment: bool  # whether tA is, but for a shift, Hermitian or skew-Hermitian
    hermitian: bool
    skew: float  # a bound on the imaginary parts in the field of values
    growth: float  # a logarithmic norm: ‖e^(σtA)‖ ≤ e^(σ·growth)
    least_diagonal: float

    @property
    def norm(self) -> float:
        return max(-self.left, self.right, -self.low, self.high)

    def lifetime(self, p: int) -> float:
        """The σ by which the solution has surely vanished, or else 1."""
        return 1.0 if p else VANISHES / max(-self.growth, VANISHES)


@dataclass(frozen=True)
class Discs:
    """Gershgorin's discs of tA. Each set of radii covers the spectrum."""

    centres: Array
    by_rows: Array
    by_columns: Array
    hermitian_part: Array  # the radii of (tA + (tA)ᴴ)/2
    skew_part: Array
    square_trace: float  # Re Σ (λ − mean)², up to a scale; it is negative for waves

    @cached_property
    def spectrum(self) -> Spectrum:
        real, imaginary = self.centres.real, self.centres.imag
        along = self.by_rows, self.by_columns, self.hermitian_part
        across = self.by_rows, self.by_columns, self.skew_part
        right = min(_highest(real, radii) for radii in along)
        plain = [
            not (radii > _ROUNDING * self.by_rows).any() and np.ptp(centres) <= noise
            for radii, centres in ((self.skew_part, imaginary), (self.hermitian_part, real))
            for noise in [_ROUNDING * np.abs(self.centres).min()]
        ]
        return Spectrum(
            left=-min(_highest(-real, radii) for radii in along),
            right=right,
            low=-min(_highest(-imaginary, radii) for radii in across),
            high=min(_highest(imaginary, radii) for radii in across),
            waves=self.square_trace < 0,
            damping=float(real.mean()),
            on_segment=any(plain),
            hermitian=plain[0] and abs(imaginary[0]) <= _ROUNDING * abs(real[0]),
            skew=_highest(np.abs(imaginary), self.skew_part),
            growth=right,
            least_diagonal=float(real.min()),
        )

    def scaled(self, c: float) -> "Discs":
        """Those of c·tA, for c > 0."""
        return Discs(**{name: c * getattr(self, name) for name in self.__match_args__})

    def reach(self, decay: float) -> float:
        """A bound on |z| over that part of the spectrum where Re z ≥ −decay."""
        return math.hypot(self.height(decay), max(self.spectrum.right, decay))

    def height(self, decay: float) -> float:
        """The same for |Im z|."""
        depth, height = np.maximum(-self.centres.real - decay, 0), np.abs(self.centres.imag)
        highest = [_highest(height, self.skew_part)]
        for radii in self.by_rows, self.by_columns:
            chords = np.sqrt(np.maximum(radii - depth, 0)) * np.sqrt(radii + depth)
            highest.append(float(np.max(height + chords, where=radii >= depth, initial=0)))
        return min(highest)


def discs(entries: Entries, transposed: Entries, t: complex) -> Discs:
    """For a matrix that stores its whole diagonal."""
    if np.array_equal(entries.columns, transposed.columns):
        pairs, mirror = entries, transposed.values
    else:  # both on the union of their patterns
        rows = np.concatenate([entries.rows, transposed.rows])
        columns = np.concatenate([entries.columns, transposed.columns])
        zeros = np.zeros_like(entries.values)
        pairs = NUMPY.compress(entries.n, rows, columns, np.concatenate([entries.values, zeros]))
        both = np.concatenate([zeros, transposed.values])
        mirror = NUMPY.compress(entries.n, rows, columns, both).values
    diagonal = np.flatnonzero(pairs.rows == pairs.columns)
    values, mirror = t * pairs.values, t * mirror
    centres = values[diagonal]
    values[diagonal] = mirror[diagonal] = 0

    def radii(x: Array) -> Array:
        return np.add.reduceat(np.abs(x), pairs.starts[:-1])

    spread, adjoint = centres - centres.mean(), mirror.conj()
    square_trace = float((spread @ spread + values @ mirror).real)
    parts = radii(values + adjoint) / 2, radii(values - adjoint) / 2
    return Discs(centres, radii(values), radii(mirror), *parts, square_trace)


def _highest(centres: Array, radii: Array) -> float:
    """The top of some intervals. One that ends within rounding of 0 is taken to end there."""
    tops = centres + radii
    return float(np.where(np.abs(tops) <= _ROUNDING * radii, 0, tops).max())
