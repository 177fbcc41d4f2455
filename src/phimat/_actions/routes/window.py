"""The route for a state that keeps to a small part of a large space, as in a tall ladder of levels.

The levels that it never comes near set the pace of every other route. This one solves on a window
of states around w, and watches what would flow out: that, integrated, bounds the error.
"""

import math
from functools import partial

import numpy as np

from phimat_backends import NUMPY, Array

from ..problem import GAMBLE, Attempt, Budget, Problem, Route, Solve, worst

_STAKE = 0.4  # of the cheapest estimate
_HOPS_UNSEEN = 4  # from state to state between two looks, which cannot hide a passing wave
_MOST_LOOKS, _MARGIN = 256, 10
_MOST_GROWTH = 5.0
_FIRST_RIM = 10  # hops from where w is to the window's edge


def offers(problem: Problem, rival: float, solve: Solve) -> list[Route]:
    A, spectrum = problem.A, problem.spectrum
    if (
        problem.backend is not NUMPY
        or A.mass
        or not spectrum.waves
        or spectrum.growth > _MOST_GROWTH
    ):
        return []
    looks = math.ceil(abs(problem.t) * A.radii[1].max() / _HOPS_UNSEEN)
    if looks > min(_MOST_LOOKS, spectrum.norm / 32):  # the diagonal must be what is fast
        return []
    sizes = np.abs(problem.start) + np.abs(problem.forcing).sum(axis=0)
    core = (sizes > problem.goal.enough / A.n * sizes.max(axis=0)).any(axis=1)
    run, stake = partial(_solve, core, looks, rival, solve), _STAKE * rival
    return [Route("window", run, stake, stake, GAMBLE)] if core.mean() < _STAKE else []


def _solve(
    inside: Array,
    looks: int,
    rival: float,
    solve: Solve,
    problem: Problem,
    budget: Budget,
    again: bool,
) -> Attempt:
    A, (_, rows, columns, values), rim = problem.A, problem.A.entries, _FIRST_RIM
    stops = np.union1d(problem.stops, np.arange(1, looks + 1) / looks)
    while True:
        budget.spend(2 * rim * A.product_cost(1))
        for _ in range(rim):
            inside = np.bincount(rows[inside[columns]], minlength=A.n) > 0
        part = problem.within(inside)._replace(stops=stops)
        budget.spend(rival * inside.mean() * part.A.norm / A.norm)
        attempt = solve(part)
        u = np.zeros((len(problem.stops), *problem.start.shape), problem.start.dtype)
        u[:, inside] = attempt.u[stops.searchsorted(problem.stops)]

        outflow = np.bincount(columns, np.abs(values) * ~inside[rows], A.n)[inside] * abs(problem.t)
        lost = _MARGIN * (outflow @ np.abs(attempt.u)).max(axis=0)
        lost += np.abs(problem.start[~inside]).sum(axis=0) + np.abs(
            problem.forcing[:, ~inside]
        ).sum(axis=(0, 1))
        lost *= math.exp(max(problem.spectrum.growth, 0)) * problem.largest_unit
        if (error := worst(lost, problem.sizes(u))) <= problem.goal.enough / 2:
            return Attempt(u, error + attempt.error, measured=True)
        rim *= 2
