"""The route for rate matrices: Taylor's series of A + dI, which is uniformisation.

If A has no negative entry off its diagonal and w has none at all, a large enough d makes every
term nonnegative. Nothing cancels, so each entry of the result is accurate relative to itself.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from phimat_backends import Array

from ...operator.spectrum import Spectrum
from ...problem import FIRST_CHOICE, Attempt, Budget, Problem, Route, State
from . import series

# By the bits of the arithmetic: the longest step θ whose weights e^±θ leave the data most of
# the range; and the smallest share of the largest entry that the series goes on for.
_LONGEST = {24: 16.0, 53: 256.0}
_FLOOR = {24: 1e-25, 53: 1e-250}
_DIFFUSION_TAILS = 1e3  # the ‖tA‖ up to which a symmetric generator's tiny entries are kept
_CONSERVES = 1e-6  # a generator's rows may miss zero by this share, as in single precision
_SUMMING = 4  # the roundoffs that a sum of positive terms typically carries
_OTHER_ROUNDING = 1.0271  # any radius serves, so a second run takes another


def offers(problem: Problem) -> list[Route]:
    if not problem.entrywise:
        return []
    return [series.route("taylor", problem, _solve, _cost(problem), FIRST_CHOICE)]


def has_tiny_entries_to_keep(problem: Problem) -> bool:
    if not (problem.A.is_rates and is_positive(problem)):
        return False
    if not problem.spectrum.hermitian:
        return True
    # Plain diffusion is far cheaper by the norm alone, but a random walk's tails are read.
    discs = problem.A.discs(problem.t)
    conserves = (abs(discs.centres + discs.by_rows) <= _CONSERVES * discs.by_rows).all()
    return conserves and not problem.goal.given and problem.spectrum.norm <= _DIFFUSION_TAILS


def is_positive(problem: Problem) -> bool:
    backend, xp = problem.backend, problem.backend.xp
    if backend.is_complex(problem.start) or problem.t.real < 0:
        return False
    return not (bool(xp.any(problem.start < 0)) or bool(xp.any(problem.forcing < 0)))


def _cost(problem: Problem) -> float:
    spectrum = problem.spectrum
    _, radius = _disc(problem, spectrum)
    length = radius * spectrum.lifetime(problem.p)
    steps = math.ceil(length / _LONGEST[problem.backend.precision(problem.start)])
    return series.cost(problem, steps, length / steps + 9 * math.sqrt(length / steps) + 20)


def _solve(problem: Problem, budget: Budget, again: bool) -> Attempt:
    spectrum = problem.spectrum
    bits = problem.backend.precision(problem.start)
    shift, radius = _disc(problem, spectrum)
    if again:
        shift, radius = shift + radius * (_OTHER_ROUNDING - 1), radius * _OTHER_ROUNDING
    B = problem.affine(1 / radius, shift / radius)
    h, steps = _LONGEST[bits] / radius, series.Steps(problem, spectrum.growth)
    while len(steps.stops):
        waits = steps.waits(h)
        weights = _weights(radius * waits, problem.p) * np.exp(-shift * waits)[:, None]
        # The paths that end in a tiny entry spread their unlikely jumps evenly over the steps.
        floor = _FLOOR[bits] ** min(1.0, float(waits[-1] / steps.stops[0]))
        terms = _powers(B, problem.state(steps.u, steps.sigma))
        for count, sums, latest in series.partial_sums(problem, terms, weights, budget):
            weight = float(weights[-1, count - 2 : count].max()) / problem.eps
            if count > problem.p + 1 and _is_negligible(
                problem, (latest[0] + latest[1]) * weight, sums, floor
            ):
                break
        steps.advance(waits, sums, _SUMMING + radius * waits, 0.0)
    return Attempt(steps.solution(), steps.error)


def _disc(problem: Problem, spectrum: Spectrum) -> tuple[float, float]:
    """d, and a bound on the norm of the shifted system."""
    shift = max(-spectrum.least_diagonal, 0.0) if problem.p else -spectrum.least_diagonal
    return shift, max(spectrum.right + shift, shift + problem.p if problem.p else 0.0, 1.0)


def _powers(B: Callable[[State], State], x: State) -> Iterator[Array]:
    while True:
        yield x.u
        x = B(x)


def _weights(theta: Array, p: int) -> Array:
    """θᵏ/k! for each θ, until it is below 1e-270·e^θ."""
    length = int(theta[-1] + 36 * math.sqrt(theta[-1])) + 176 + p
    ratios = theta[:, None] / np.maximum(np.arange(length), 1)
    ratios[:, 0] = 1
    return np.cumprod(ratios, axis=1)


def _is_negligible(problem: Problem, terms: Array, sums: Array, floor: float) -> bool:
    xp, u = problem.backend.xp, sums[-1, ...]
    return not bool(xp.any(terms > u + floor * xp.max(u, axis=0)))
