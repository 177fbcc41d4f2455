"""How a sparse matrix is best factorised, and an estimate of what that will cost."""

import math
from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Ordering

from .. import costs
from .sparse_matrix import SparseMatrix

_PIVOTING = 1e-3  # a diagonal pivot keeps large and tiny entries apart, so it is much preferred
_PIVOTING_FOR_WAVES = 1e-7  # their diagonal holds only the shift; refinement mends the growth
_SMALL_BLOCK = 200  # diagonal blocks up to this order may fill in, as they come

# The factors in the estimates are fitted to SuperLU on grids of one to three dimensions.


class Elimination(NamedTuple):
    """How to factorise, and an estimate of the factors."""

    order: Array  # the states in an order that makes A block upper triangular, or None
    ordering: Ordering
    fill: float  # the entries of the factors
    cost: float
    pivoting: float = _PIVOTING

    def solve_cost(self, n: int, columns: int) -> float:
        return 25 * costs.CALL + costs.STREAM * (30 * n + 2 * self.fill) * (1 + columns) / 2


def least_cost(A: SparseMatrix) -> float:
    """What any factorisation of A costs, even with no fill."""
    return 200 * costs.CALL + 150 * costs.STREAM * len(A.entries.values)


def without_fill(A: SparseMatrix) -> Elimination:
    """The best that could be hoped for."""
    return Elimination(None, "NATURAL", len(A.entries.values), least_cost(A))


def plan(A: SparseMatrix) -> Elimination:
    """Fill is judged by the graph's widest cut, which is as dense in the factors as a separator."""
    n, (starts, rows, columns, values) = A.n, A.entries
    labels = NUMPY.components(A.entries, strong=True)
    if np.bincount(labels).max() <= min(_SMALL_BLOCK, n // 2):
        for rank in labels, -labels:
            if (rank[rows] <= rank[columns]).all():
                return without_fill(A)._replace(order=rank.argsort(kind="stable"))

    # A hub would make any cut look wide, but is eliminated last at the cost of one row.
    degrees = np.diff(starts) + np.bincount(columns, minlength=n)
    hubs = degrees > 20 * math.sqrt(n)
    kept = ~(hubs[rows] | hubs[columns])
    ends = np.concatenate([rows[kept], columns[kept]]), np.concatenate([columns[kept], rows[kept]])
    graph = NUMPY.compress(n, *ends, np.ones(2 * kept.sum()))
    place = np.argsort(NUMPY.band_order(graph))
    width = np.abs(place[graph.rows] - place[graph.columns]).max(initial=0)
    loops = (len(graph.rows) - n) // 2 - n + NUMPY.components(graph, strong=False).max() + 1
    cut = float(min(width, max(loops, 0)) + hubs.sum() + 1)
    fill = min(len(values) + n * min(2 * cut, 8 * math.log2(1 + cut)) + 10 * cut**2, n * n)
    work = min(100 * cut * max(n, cut**2), 2.0 * n**3) * costs.MULTIPLY_ADD

    if hubs.any():  # minimum degree is slow with them
        return Elimination(None, "COLAMD", fill, least_cost(A) + work)
    # Minimum degree on A + Aᵀ fills least and solves fastest, but counts on diagonal pivots.
    sizes = np.abs(values)
    dominant = (sizes[A.diagonal][columns] >= 10 * _PIVOTING * sizes).all()
    pivoting = _PIVOTING if dominant else _PIVOTING_FOR_WAVES
    return Elimination(None, "MMD_AT_PLUS_A", fill, least_cost(A) + work, pivoting)
