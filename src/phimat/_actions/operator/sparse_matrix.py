"""A matrix whose entries are known, on the host: its graph, its units and its discs."""

from functools import cached_property

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Entries, Operator

from .. import costs
from ..problem import Problem
from .spectrum import Discs, discs

_BALANCING_SWEEPS, _STAGNANT = 40, 0.9  # they end once two leave this share of the norm
_WORTH_BALANCING = 4.0  # the least fall in the norm for which the units are changed
_WIDEST_UNITS = {24: 40, 53: 300}  # by bits: the powers of two that they may stray from 1


class SparseMatrix:
    """The entries hold no zeros, but the whole diagonal. They are in double precision."""

    def __init__(self, entries: Entries) -> None:
        self.entries, self.n = entries, entries.n
        self._discs: tuple[complex, Discs] | None = None  # the latest

    @classmethod
    def of(cls, n: int, rows: Array, columns: Array, values: Array) -> "SparseMatrix":
        kept = (values != 0) & (rows < n) & (columns < n)
        if not kept.all():
            rows, columns, values = rows[kept], columns[kept], values[kept]
        missing = np.ones(n, bool)
        missing[rows[rows == columns]] = False
        absent = np.flatnonzero(missing).astype(np.result_type(rows, np.int32))
        rows, columns = np.concatenate([rows, absent]), np.concatenate([columns, absent])
        values = np.concatenate([values, np.zeros(len(absent))])
        return cls(NUMPY.compress(n, rows, columns, values))

    @cached_property
    def transposed(self) -> "SparseMatrix":
        _, rows, columns, values = self.entries
        return SparseMatrix(NUMPY.compress(self.n, columns, rows, values))

    @cached_property
    def diagonal(self) -> Array:
        """Where the entries hold it."""
        return np.flatnonzero(self.entries.rows == self.entries.columns)

    @cached_property
    def is_rates(self) -> bool:
        """Whether it is real, with no negative entry off the diagonal."""
        values = self.entries.values
        negative = values.real < 0
        negative[self.diagonal] = False
        return not negative.any() and not (np.iscomplexobj(values) and values.imag.any())

    def discs(self, t: complex) -> Discs:
        known, found = self._discs or (0j, None)
        if known != t:
            if found and (t / known).real > 0 and abs((t / known).imag) < 1e-15 * abs(t / known):
                found = found.scaled((t / known).real)
            else:
                found = discs(self.entries, self.transposed.entries, t)
            self._discs = t, found
        assert found
        return found

    def shifted(self, scale: complex, shift: complex) -> Entries:
        """scale·A + shift·I."""
        values = self.entries.values * np.result_type(scale, shift, float).type(scale)
        values[self.diagonal] += shift
        return self.entries._replace(values=values)

    def affine(self, backend: Backend, like: Array, scale: complex, shift: complex) -> Operator:
        return backend.assemble(self.shifted(scale, shift), like)

    def product_cost(self, columns: int) -> float:
        # Several columns share the reading of the entries.
        return 3 * costs.CALL + costs.STREAM * len(self.entries.values) * (1 + columns) / 2

    def dense(self, problem: Problem) -> Array:
        M = np.zeros((self.n, self.n), self.entries.values.dtype)
        M[self.entries.rows, self.entries.columns] = self.entries.values
        return problem.upload(M)

    def reached_from(self, seeds: Array) -> Array:
        """A mask of the states that can become nonzero, if only the masked seeds start so."""
        return seeds if seeds.all() else NUMPY.reachable(self.transposed.entries, seeds)

    def within(self, states: Array) -> "SparseMatrix":
        """The rows and columns that a mask keeps."""
        _, rows, columns, values = self.entries
        kept, place = states[rows] & states[columns], np.cumsum(states) - 1
        n = int(place[-1]) + 1
        return SparseMatrix(
            NUMPY.compress(n, place[rows[kept]], place[columns[kept]], values[kept])
        )

    def in_units(self, units: Array) -> "SparseMatrix":
        """D⁻¹AD, for D = diag(units)."""
        _, rows, columns, values = self.entries
        return SparseMatrix(self.entries._replace(values=values * (units[columns] / units[rows])))

    def balancing(self, rate: float, bits: int) -> Array | None:
        """Units, in powers of two, that shrink the norm; None if they would gain little.

        This is Osborne's iteration, on all states at once and so with half steps. Counting the
        diagonal, and the `rate` 1/|t| below which nothing matters, stops it where it cannot help.
        """
        starts, rows, columns, values = self.entries
        sizes, exponents = np.abs(values), np.zeros(self.n)
        scaled, history = sizes, []
        for _ in range(_BALANCING_SWEEPS):
            by_rows = np.add.reduceat(scaled, starts[:-1]) + rate
            by_columns = np.bincount(columns, scaled, self.n) + rate
            history.append(max(by_rows.max(), by_columns.max()))
            hope = (np.sqrt(by_rows) * np.sqrt(by_columns)).max()
            if history[0] < _WORTH_BALANCING * hope and len(history) == 1:
                return None
            if len(history) > 2 and history[-1] > _STAGNANT * history[-3]:
                break
            exponents += np.log2(by_rows / by_columns) / 4
            units = np.exp2(exponents)
            scaled = sizes * (units[columns] / units[rows])
        exponents -= exponents[np.argmax(by_rows)]  # so that like states round alike
        exponents = np.round(exponents) - np.round((exponents.max() + exponents.min()) / 2)
        if not 2 * history[-1] < history[0]:
            return None
        return np.exp2(np.clip(exponents, -_WIDEST_UNITS[bits], _WIDEST_UNITS[bits]))
