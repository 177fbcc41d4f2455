"""The route for fast oscillators that nothing couples to the rest: each gets its own exponential.

No step can follow them cheaply, but the rest of the problem is tame without them.
"""

import math
from functools import partial

import numpy as np

from phimat._kernel.operations import Phi
from phimat_backends import NUMPY, Array

from .. import costs
from ..operator.sparse_matrix import SparseMatrix
from ..problem import OVERFLOW, Attempt, Budget, Problem, Refusal, Route, Solve, is_finite, worst

_LARGEST = 2000  # the order of a block
_HIGHEST_INDEX = 100  # beyond it, φⱼ nears underflow
_FAST = 1e3  # the least |Im z| for which a block is taken apart


def offers(problem: Problem, solve_rest: Solve) -> list[Route]:
    if (
        problem.backend is not NUMPY
        or problem.entrywise
        or problem.A.mass
        or problem.p > _HIGHEST_INDEX
    ):
        return []
    if (labels := _labels(problem)) is None:
        return []
    cost = _cost(problem, labels, problem.spectrum.norm)
    return [Route("blocks", partial(_solve, labels, solve_rest), cost, costs.PATIENCE)]


def _labels(problem: Problem) -> Array | None:
    """Each state's block, or −1 for the rest; None if there is no small block that turns fast."""
    A, direction = problem.A, problem.direction
    if problem.spectrum.height(1.0) < _FAST or (not direction.imag and A.is_rates(direction)):
        return None
    labels = NUMPY.components(A.entries, strong=False)
    if not labels.any():
        return None
    discs, _ = A.discs(direction)
    heights = abs(problem.t) * (np.abs(discs.centres.imag) + discs.skew_part)
    fast = np.bincount(labels, heights > _FAST) > 0
    chosen = fast & (np.bincount(labels) <= _LARGEST)
    return np.where(chosen[labels], labels, -1) if chosen.any() else None


def _cost(problem: Problem, labels: Array, norm: float) -> float:
    """For the blocks alone, as if each were the largest but all went in one batch."""
    orders = np.bincount(labels[labels >= 0])
    start = costs.exponential(0, norm)
    each = costs.exponential(int(orders.max()), norm) - start
    return len(problem.stops) * (problem.p + 1) * (start + np.count_nonzero(orders) * each)


def _solve(
    labels: Array, solve_rest: Solve, problem: Problem, budget: Budget, again: bool
) -> Attempt:
    A = problem.A
    u, rest = np.zeros((len(problem.stops), *problem.start.shape), problem.start.dtype), labels < 0
    orders = np.where(rest, 0, np.bincount(labels + 1)[labels + 1])
    for order in np.unique(orders[~rest]).tolist():
        states = np.flatnonzero(orders == order)
        states = states[labels[states].argsort(kind="stable")].reshape(-1, order)
        X = problem.t * _gather(A, states)
        for i, stop in enumerate(problem.stops.tolist()):
            F = NUMPY.apply(Phi(tuple(range(problem.p + 1))), stop * X[None])
            u[i, states] = F[0] @ problem.start[states]
            for j in range(1, problem.p + 1):
                u[i, states] += stop**j * math.factorial(j - 1) * F[j] @ problem.forcing[-j][states]
    if not is_finite(NUMPY, u):
        raise Refusal(OVERFLOW)
    # Rounding t·A turns each oscillator by about this much.
    rates = np.abs(A.entries.values[A.diagonal]) + A.radii[0]
    turn = np.zeros(labels.max() + 2)
    np.maximum.at(turn, labels + 1, abs(problem.t) * rates)
    noise = problem.eps * problem.sizes(u * turn[labels + 1, None])

    if rest.any():
        attempt = solve_rest(part := problem.within(rest))
        u[:, rest], noise = attempt.u, noise + attempt.error * part.sizes(attempt.u)
    return Attempt(u, worst(noise, problem.sizes(u)), measured=True)


def _gather(A: SparseMatrix, states: Array) -> Array:
    """The blocks of one order as a batch, from their states in rows."""
    count, order = states.shape
    _, rows, columns, values = A.entries
    place = np.full(A.n, -1)
    place[states.ravel()] = np.arange(states.size)
    kept = place[rows] >= 0
    X = np.zeros((count * order, order), values.dtype)
    X[place[rows[kept]], place[columns[kept]] % order] = values[kept]
    return X.reshape(count, order, order)
