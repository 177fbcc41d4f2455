"""A matrix whose entries are known, on the host: its products, its discs, its graph, its units."""

from functools import cached_property
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Accumulator, Array, Entries

from .. import costs
from .keeping import Place, kept
from .spectrum import Discs, Spectrum

MILD = 4.5  # up to this ‖tA‖, errors cannot grow much, and a closer look at A would save nothing
_BALANCING_SWEEPS, _STAGNANT = 40, 0.9  # they end once two leave this share of the norm
_WORTH_BALANCING = 4.0  # the least fall in the norm for which the units are changed
_WIDEST_UNITS = {24: 40, 53: 300}  # by bits: the powers of two that they may stray from 1


class SparseMatrix:
    """The entries hold the whole diagonal and no other zeros, in double precision.

    A `shared` matrix expects many calls, which will share the price of what is kept.
    """

    mass: Any = None  # see mass.py

    def __init__(self, entries: Entries, shared: bool = False) -> None:
        self.entries, self.n, self.shared = entries, entries.n, shared

    @staticmethod
    def of(entries: Entries, shared: bool = False) -> "SparseMatrix":
        A, (_, rows, columns, values) = SparseMatrix(entries, shared), entries
        needed = values != 0
        needed[A.diagonal] = True
        if len(A.diagonal) == A.n and needed.all():
            return A
        every = np.arange(A.n, dtype=rows.dtype)
        parts = zip((rows, columns, values), (every, every, np.zeros(A.n)), strict=True)
        triplets = [np.concatenate([x[needed], more]) for x, more in parts]
        return SparseMatrix(NUMPY.compress(A.n, *triplets), shared)

    @cached_property
    def diagonal(self) -> Array:
        """Where the entries hold it."""
        return np.flatnonzero(self.entries.rows == self.entries.columns)

    @cached_property
    def _columns(self) -> Entries:
        return NUMPY.transpose(self.entries)

    @cached_property
    def transposed(self) -> "SparseMatrix":
        return SparseMatrix(self._columns, self.shared)

    def dense(self, place: Place) -> Array:
        M = np.zeros((self.n, self.n), self.entries.values.dtype)
        M[self.entries.rows, self.entries.columns] = self.entries.values
        return place.backend.from_host(M, place.dtype, place.sample())

    # Products

    def shifted(self, scale: complex, shift: complex, dtype: Any = float) -> Entries:
        """scale·A + shift·I."""
        values = self.entries.values * np.result_type(scale, shift, dtype).type(scale)
        values[self.diagonal] += shift
        return self.entries._replace(values=values)

    @kept(4)
    def affine(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        entries = self.shifted(scale, shift, place.dtype if place.backend is NUMPY else float)
        return place.backend.accumulator(entries, place.sample(), often or self.shared)

    def product_cost(self, columns: int) -> float:
        # Several columns share the reading of the entries.
        return costs.CALL + costs.STREAM * len(self.entries.values) * (1 + columns) / 2

    # Discs

    @cached_property
    def radii(self) -> tuple[Array, Array]:
        """The sizes of the entries off the diagonal, summed by rows and by columns."""
        sizes = np.abs(self.entries.values)
        sizes[self.diagonal] = 0
        return NUMPY.line_sums(self.entries._replace(values=sizes))

    @property
    def row_sums(self) -> Array:
        """Of the entries' sizes."""
        return self.radii[0] + np.abs(self.entries.values[self.diagonal])

    @cached_property
    def norm(self) -> float:
        """The larger of the 1-norm and the ∞-norm."""
        return float((np.maximum(*self.radii) + np.abs(self.entries.values[self.diagonal])).max())

    def spectrum(self, t: complex) -> Spectrum:
        size = abs(t)
        find = self._at_a_glance if size * self.norm <= MILD else self.spectrum_along
        return find(t / size).scaled(size)

    @kept(2)
    def _at_a_glance(self, direction: complex) -> Spectrum:
        centres, radii = direction * self.entries.values[self.diagonal], self.radii[0]
        turned = direction * self.entries.values if np.iscomplexobj(centres) else None
        real, imaginary = centres.real, centres.imag
        left, right = float((real - radii).min()), float((real + radii).max())
        low, high = float((imaginary - radii).min()), float((imaginary + radii).max())
        waves = turned is not None and bool(np.abs(turned.imag).sum() > np.abs(turned.real).sum())
        return Spectrum(left, right, low, high, real.mean(), 0.0, right, real.min(), waves)

    @kept(2)
    def spectrum_along(self, direction: complex) -> Spectrum:
        """That of direction·A, from all its discs."""
        discs, waves = self.discs(direction)
        return discs.spectrum(waves)

    def with_mirror(self) -> tuple[Entries, Array]:
        """The entries on a symmetric pattern, and those of the transpose beside them."""
        own, other = self.entries, self._columns
        return (
            (own, other.values) if np.array_equal(own.columns, other.columns) else align(own, other)
        )

    def discs(self, direction: complex) -> tuple[Discs, bool]:
        """Those of direction·A, and whether its eigenvalues spread like those of waves."""
        pairs, mirror = self.with_mirror()
        values, mirror = direction * pairs.values, direction * mirror
        centres = values[diagonal := pairs.rows == pairs.columns]
        values[diagonal] = mirror[diagonal] = 0
        # Re Σ (λ − mean)², from the trace of the square
        spread = (((centres - centres.mean()) ** 2).sum() + (values * mirror).sum()).real
        parts = (np.abs(values + sign * mirror.conj()) / 2 for sign in (1, -1))
        radii = (np.add.reduceat(x, pairs.starts[:-1]) for x in parts)
        return Discs(centres, *self.radii, *radii), bool(spread < 0)

    @kept(2)
    def is_rates(self, sign: float) -> bool:
        """Whether sign·A is real, with no negative entry off its diagonal."""
        values = self.entries.values
        negative = values.real < 0 if sign > 0 else values.real > 0
        negative[self.diagonal] = False
        return not negative.any() and not (np.iscomplexobj(values) and values.imag.any())

    @cached_property
    def least_norm(self) -> float:
        """The longest row, which the 2-norm is not below."""
        squares = np.abs(self.entries.values / (self.norm or 1)) ** 2
        return self.norm * float(np.add.reduceat(squares, self.entries.starts[:-1]).max()) ** 0.5

    # The graph

    @cached_property
    def strong_components(self) -> Array:
        return NUMPY.components(self.entries, strong=True)

    def reached_from(self, seeds: Array) -> Array | None:
        """A mask of the states that can become nonzero from the masked seeds; None if all can."""
        if seeds.all() or (NUMPY.can_factorize() and not self.strong_components.any()):
            return None
        reached = NUMPY.reachable(self._columns, seeds)
        return None if reached.all() else reached

    @kept(2)
    def within(self, mask: bytes) -> "SparseMatrix":
        """The rows and columns that a mask keeps."""
        states, (_, rows, columns, values) = np.frombuffer(mask, bool), self.entries
        inside, place = states[rows] & states[columns], np.cumsum(states) - 1
        triplets = place[rows[inside]], place[columns[inside]], values[inside]
        return SparseMatrix(NUMPY.compress(int(place[-1]) + 1, *triplets), self.shared)

    # Units

    @kept(1)
    def in_units(self, exponents: bytes) -> "SparseMatrix":
        """D⁻¹AD, where D holds 2 to these powers."""
        units, (_, rows, columns, values) = np.exp2(np.frombuffer(exponents)), self.entries
        scaled = self.entries._replace(values=values * (units[columns] / units[rows]))
        return SparseMatrix(scaled, self.shared)

    @kept(4)
    def balancing(self, rate: float, bits: int) -> Array | None:
        """The exponents of units that shrink the norm; None if they would gain little.

        This is Osborne's iteration, on all states at once and so with half steps. Counting the
        diagonal, and the `rate` 1/|t| below which nothing matters, stops it where it cannot help.
        """
        _, rows, columns, values = self.entries
        exponents, floor = np.zeros(self.n), np.abs(values[self.diagonal]) + rate
        by_rows, by_columns = (radii + floor for radii in self.radii)
        history = [max(by_rows.max(), by_columns.max())]
        if history[0] < _WORTH_BALANCING * (np.sqrt(by_rows) * np.sqrt(by_columns)).max():
            return None
        while len(history) < 3 or history[-1] < _STAGNANT * history[-3]:
            exponents += np.log2(by_rows / by_columns) / 4
            units = np.exp2(exponents)
            scaled = self.entries._replace(values=np.abs(values) * (units[columns] / units[rows]))
            by_rows, by_columns = (sums + rate for sums in NUMPY.line_sums(scaled))
            history.append(max(by_rows.max(), by_columns.max()))
            if len(history) == _BALANCING_SWEEPS:
                break
        exponents -= exponents[np.argmax(by_rows)]  # so that like states round alike
        exponents = np.round(exponents) - np.round((exponents.max() + exponents.min()) / 2)
        if not 2 * history[-1] < history[0]:
            return None
        return np.clip(exponents, -_WIDEST_UNITS[bits], _WIDEST_UNITS[bits])


def align(first: Entries, second: Entries) -> tuple[Entries, Array]:
    """The first on the union of two patterns, and the second's values there."""
    rows, columns = map(np.concatenate, zip(first[1:3], second[1:3], strict=True))
    ours = np.concatenate([first.values, np.zeros_like(second.values)])
    theirs = np.concatenate([np.zeros_like(first.values), second.values])
    return NUMPY.compress(first.n, rows, columns, ours), NUMPY.compress(
        first.n, rows, columns, theirs
    ).values
