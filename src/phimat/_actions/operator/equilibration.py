"""M·u′ = Au + b in the units and the sign that suit M.

With u = Cy for a diagonal C, each equation times its entry of a diagonal R, and |c| = 1, it is

    (RMC/c)·dy/dτ = RAC·y + Rb,    τ = t/c.

R and C hold powers of two, and R also powers of i, so nothing of A is rounded. They make RMC/c
about doubly stochastic in size, with a positive diagonal if they can. So a negative or imaginary
multiple of a definite matrix becomes definite, and its discs say where the spectrum lies.
"""

from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array

from ..problem import Request
from .sparse_matrix import SparseMatrix
from .spectrum import ROUNDING

_SWEEPS, _SETTLED = 100, 1.1  # of Sinkhorn's iteration, which ends once no sum is further from 1
_WORTH_CHANGING = 16.0  # other units loosen the bounds on errors, and so must gain this factor
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


class Equilibration(NamedTuple):
    rows: Array  # R, as a column
    units: Array  # C likewise
    phase: complex  # c

    def scaled(self, A: SparseMatrix) -> SparseMatrix:
        """RAC."""
        _, rows, columns, values = A.entries
        values = values * self.rows[rows, 0] * self.units[columns, 0]
        return SparseMatrix(A.entries._replace(values=values), A.shared)

    def mass(self, M: SparseMatrix) -> SparseMatrix:
        """RMC/c, less the imaginary parts that only rounding has left."""
        entries = self.scaled(M).entries
        values = entries.values / self.phase
        values = np.where(abs(values.imag) <= ROUNDING * abs(values.real), values.real, values)
        values = values if values.imag.any() else values.real.copy()
        return SparseMatrix(entries._replace(values=values), M.shared)

    def of_term(self, j: int) -> Array:
        """The factors that take w[j] along. The derivatives of b are in τ now."""
        return self.rows * self.phase ** (j - 1) if j else 1 / self.units

    def request(self, request: Request) -> Request:
        """That for y."""
        terms = {j: (v * self.of_term(j)).astype(v.dtype) for j, v in request.terms.items()}
        return request._replace(terms=terms, times=request.times / self.phase)


def equilibration(M: SparseMatrix, A: SparseMatrix | None) -> Equilibration | None:
    """None if the equation is well written as it is. A is None for a function."""
    turns, phase = _turns(M.entries.values[M.diagonal])
    rows, units = _sinkhorn(M)
    found = Equilibration((turns * rows)[:, None], units[:, None], phase)
    if np.isfinite(rows * units).all() and _gain(found, M, A) > _WORTH_CHANGING:
        return found
    if phase == 1 and (turns == 1).all():
        return None
    return Equilibration(turns[:, None], np.ones((M.n, 1)), phase)


def _turns(diagonal: Array) -> tuple[Array, complex]:
    """The powers of i that bring a diagonal nearest to one phase, and that phase."""

    def nearest(z: Array) -> Array:
        return _POWERS_OF_I[np.round(np.angle(z) * (-2 / np.pi)).astype(int) % 4]

    if np.isrealobj(diagonal):
        return np.where(diagonal < 0, -1.0, 1.0), 1.0
    largest = diagonal[np.abs(diagonal).argmax()]
    phase = complex(largest * nearest(largest) / abs(largest)) if largest else 1.0
    turns = nearest(diagonal / phase)
    if phase.imag and np.abs(np.angle(diagonal * turns / phase + 0.0)).max() <= ROUNDING:
        return turns, phase
    return nearest(diagonal), 1.0


def _sinkhorn(M: SparseMatrix) -> tuple[Array, Array]:
    """R and C in size. Both sides move at once, which keeps a symmetric matrix symmetric."""
    _, i, j, values = M.entries
    sizes = np.abs(values)

    def line_sums(rows: Array, units: Array) -> tuple[Array, Array]:
        return NUMPY.line_sums(M.entries._replace(values=sizes * rows[i] * units[j]))

    def potential(scales: tuple[Array, Array]) -> float:
        """What the iteration minimises."""
        return M.n * np.log(line_sums(*scales)[0].sum()) - np.log(scales).sum()

    rows = units = np.where(sizes[M.diagonal] > 0, sizes[M.diagonal], sizes.max()) ** -0.5
    if not np.allclose(*line_sums(rows, units), 1e-8, 0):
        # A change of units spreads by only one link in a sweep, so a one-sided one is guessed.
        ones = np.ones(M.n)
        by_rows, by_columns = line_sums(ones, ones)
        starts = (rows, units), (1 / by_rows, ones), (ones, 1 / by_columns)
        rows, units = min(starts, key=potential)
    for _ in range(_SWEEPS):
        sums = line_sums(rows, units)
        rows, units = rows / np.sqrt(sums[0]), units / np.sqrt(sums[1])
        if not max(np.abs(np.log(x)).max() for x in sums) > np.log(_SETTLED):
            break
    rows = units if np.allclose(rows, units, 1e-8, 0) else rows  # lest they round apart
    rows, units = np.round(np.log2(rows)), np.round(np.log2(units))
    middle = np.round((units.max() + units.min()) / 2)
    return np.exp2(rows + middle), np.exp2(units - middle)


def _gain(change: Equilibration, M: SparseMatrix, A: SparseMatrix | None) -> float:
    """How far the user's units inflate the lumped mass or A over it, or set M's rows apart."""
    if A is None:  # Krylov steps have no discs to lose, and like a nearly normal operator
        return float(change.units.max() / change.units.min())
    before, after = M.row_sums, change.scaled(M).row_sums
    excess = before * np.abs(change.rows * change.units)[:, 0] / after
    rates = (A.row_sums / before).max() / (change.scaled(A).row_sums / after).max()
    lopsided = np.abs(change.rows / change.units)
    return float(np.nanmax([excess.max(), rates, np.sqrt(lopsided.max() / lopsided.min())]))
