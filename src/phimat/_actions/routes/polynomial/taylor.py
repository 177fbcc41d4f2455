"""The route for rate matrices: Taylor's series of A + dI, which is uniformisation.

If A has no negative entry off its diagonal and w has none at all, a large enough d makes every
term nonnegative. Nothing cancels, so each entry of the result is accurate relative to itself.
"""

import math

import numpy as np

from phimat_backends import Array

from ...problem import Attempt, Budget, Problem, Route, norms
from . import series

# By the bits of the arithmetic: the longest step θ whose weights e^±θ leave the data most of
# the range; and the smallest share of the largest entry that the series goes on for.
_LONGEST = {24: 16.0, 53: 256.0}
_FLOOR = {24: 1e-25, 53: 1e-250}
_SUMMING = 4  # the roundoffs that a sum of positive terms typically carries
_OTHER_ROUNDING = 1.0271  # any radius serves, so a second run takes another


def offers(problem: Problem) -> list[Route]:
    if not problem.entrywise:
        return []
    length = abs(problem.t) / _frame(problem, 1.0).scale * problem.spectrum.lifetime(problem.p)
    steps = math.ceil(length / _LONGEST[problem.backend.precision(problem.start)])
    cost = series.cost(problem, steps, length / steps + 9 * math.sqrt(length / steps) + 20)
    return [series.route("taylor", problem, _solve, cost)._replace(by_entry=True)]


def _solve(problem: Problem, budget: Budget, again: bool) -> Attempt:
    bits, frame = problem.backend.precision(problem.start), _frame(problem, _OTHER_ROUNDING**again)
    radius = abs(problem.t) / frame.scale
    h = _LONGEST[bits] / radius / max(abs(frame.shift), 1)  # the weights hold e^(−shift·θ) too
    steps = series.Steps(problem, problem.spectrum.growth)
    while len(steps.stops):
        waits = steps.waits(h)
        theta = radius * waits
        weights = series.weights(_weights, theta, frame.shift, problem.p, eps=problem.eps)
        # The paths that end in a tiny entry spread their unlikely jumps evenly over the steps.
        floor = _FLOOR[bits] ** min(1.0, float(waits[-1] / steps.stops[0]))
        for count, sums, terms in series.partial_sums(steps, frame, 0.0, weights, budget):
            weight = max(weights.last[count - 1 : count + 1].tolist()) / problem.eps
            if count > problem.p + 1 and _is_negligible(
                problem, (terms[-1, ...] + terms[-2, ...]) * weight, sums, floor
            ):
                break
        sizes = norms(problem.backend, sums)
        steps.advance(waits, sums, sizes, (_SUMMING + theta)[:, None] * sizes)
    return Attempt(steps.solution(), steps.error)


def _frame(problem: Problem, stretch: float) -> series.Frame:
    """The centre is −d, and the radius bounds the norm of the shifted system."""
    spectrum, p = problem.spectrum, problem.p
    d = max(-spectrum.least_diagonal, 0.0) if p else -spectrum.least_diagonal
    radius = max(spectrum.right + d, d if p else 0.0)
    extra = radius * (stretch - 1)
    return series.Frame.around(problem.t, -d - extra, radius + extra, max(p, 1.0), 0)


def _weights(theta: Array, shift: float, p: int) -> Array:
    """e^(−shift·θ)·θᵏ/k! for each θ, until θᵏ/k! is below 1e-270·e^θ."""
    length = int(theta[-1] + 36 * math.sqrt(theta[-1])) + 176 + p
    ratios = theta[:, None] / np.maximum(np.arange(length), 1)
    ratios[:, 0] = 1
    return np.cumprod(ratios, axis=1) * np.exp(-shift * theta)[:, None]


def _is_negligible(problem: Problem, terms: Array, sums: Array, floor: float) -> bool:
    xp, u = problem.backend.xp, sums[-1, ...]
    return not (xp.count_nonzero(terms > u) and xp.any(terms > u + floor * xp.max(u, axis=0)))
