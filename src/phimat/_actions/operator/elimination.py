"""How a sparse matrix is best factorised, and an estimate of what that will cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Entries, Factors, Operator, Ordering

from .. import costs
from ..problem import Problem
from .keeping import kept
from .sparse_matrix import SparseMatrix

_PIVOTING = 1e-3  # a diagonal pivot keeps large and tiny entries apart, so it is much preferred
_PIVOTING_FOR_WAVES = 1e-7  # their diagonal holds only the shift; refinement mends the growth
_SMALL_BLOCK = 200  # diagonal blocks up to this order may fill in, as they come
_SHARED = 0.1  # of what a prepared matrix keeps, one call is charged this much
_WELL_WITHIN = 16  # products alone reach a goal that is this far above u·‖tA‖

# The factors in the estimates are fitted to SuperLU on grids of one to three dimensions.


class Order(NamedTuple):
    states: Array
    places: Array  # of each state among those
    pattern: Entries  # A's in that order. Its values say where A has each entry.


class Elimination(NamedTuple):
    """How to factorise, and an estimate of the factors."""

    order: Order | None  # one that makes A block upper triangular
    ordering: Ordering
    fill: float  # the entries of the factors
    cost: float
    pivoting: float = _PIVOTING

    def solve_cost(self, n: int, columns: int) -> float:
        return 25 * costs.CALL + costs.STREAM * (30 * n + 2 * self.fill) * (1 + columns) / 2

    def factorize(
        self, backend: Backend, M: Entries, like: Array, pivoting: float | None = None
    ) -> Factors | None:
        """For a matrix with A's pattern; None if it is singular."""
        pivoting = self.pivoting if pivoting is None else pivoting
        if self.order is None:
            return backend.factorize(M, like, self.ordering, pivoting)
        M = self.order.pattern._replace(values=M.values[self.order.pattern.values])
        there, back = (backend.from_host(x, backend.xp.int64, like) for x in self.order[:2])

        def in_order(solve: Operator) -> Operator:
            return lambda B: backend.xp.take(solve(backend.xp.take(B, there, axis=0)), back, axis=0)

        found = backend.factorize(M, like, self.ordering, pivoting)
        return found and found._replace(
            solve=in_order(found.solve), solve_transposed=in_order(found.solve_transposed)
        )


def estimate(problem: Problem, cost: Callable[[Elimination], float], rival: float) -> float | None:
    """A rational route's cost; None if it is out of the question.

    Judging the fill takes work too, so that waits until LU may be cheaper, or be needed.
    """
    A, goal = problem.A, problem.goal
    mild = problem.eps * problem.spectrum.norm < goal.enough / _WELL_WITHIN
    if (mild and rival < cost(_without_fill(A))) or not (A.mass or problem.backend.can_factorize()):
        return None
    return cost(plan(A)) if plan(A).cost <= costs.PATIENCE else None


def share(A: SparseMatrix) -> float:
    """Of the price of what is kept. It is the same whether that is at hand or not."""
    return _SHARED if A.shared else 1.0


def price(A: SparseMatrix) -> float:
    return plan(A).cost * share(A)


def _least_cost(A: SparseMatrix) -> float:
    """What any factorisation of A costs, even with no fill."""
    return 200 * costs.CALL + 150 * costs.STREAM * len(A.entries.values)


def _without_fill(A: SparseMatrix) -> Elimination:
    """The best that could be hoped for."""
    return Elimination(None, "NATURAL", len(A.entries.values), _least_cost(A))


@kept(1)
def plan(A: SparseMatrix) -> Elimination:
    """Fill is judged by the graph's widest cut, which is as dense in the factors as a separator."""
    n, (starts, rows, columns, values) = A.n, A.entries
    labels = A.strong_components
    if np.bincount(labels).max() <= min(_SMALL_BLOCK, n // 2):
        for rank in labels, -labels:
            if (rank[rows] <= rank[columns]).all():
                place = (states := rank.argsort(kind="stable")).argsort()
                pattern = NUMPY.compress(n, place[rows], place[columns], np.arange(len(values)))
                return _without_fill(A)._replace(order=Order(states, place, pattern))

    # A hub would make any cut look wide, but is eliminated last at the cost of one row.
    degrees = np.diff(starts) + np.bincount(columns, minlength=n)
    hubs = degrees > 20 * math.sqrt(n)
    plain = ~(hubs[rows] | hubs[columns])
    ends = (
        np.concatenate([rows[plain], columns[plain]]),
        np.concatenate([columns[plain], rows[plain]]),
    )
    graph = NUMPY.compress(n, *ends, np.ones(2 * plain.sum()))
    place = np.argsort(NUMPY.band_order(graph))
    width = np.abs(place[graph.rows] - place[graph.columns]).max(initial=0)
    loops = (len(graph.rows) - n) // 2 - n + NUMPY.components(graph, strong=False).max() + 1
    cut = float(min(width, max(loops, 0)) + hubs.sum() + 1)
    fill = min(len(values) + n * min(2 * cut, 8 * math.log2(1 + cut)) + 10 * cut**2, n * n)
    work = min(100 * cut * max(n, cut**2), 2.0 * n**3) * costs.MULTIPLY_ADD

    if hubs.any():  # minimum degree is slow with them
        return Elimination(None, "COLAMD", fill, _least_cost(A) + work)
    # Minimum degree on A + Aᵀ fills least and solves fastest, but counts on diagonal pivots.
    sizes = np.abs(values)
    dominant = (sizes[A.diagonal][columns] >= 10 * _PIVOTING * sizes).all()
    pivoting = _PIVOTING if dominant else _PIVOTING_FOR_WAVES
    return Elimination(None, "MMD_AT_PLUS_A", fill, _least_cost(A) + work, pivoting)
