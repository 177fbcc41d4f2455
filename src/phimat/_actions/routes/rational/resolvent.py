"""The route for stiff Hermitian matrices: a Chebyshev series in the resolvent (qI − tA)⁻¹.

The resolvent maps the whole spectrum, however wide, into a short interval on which the φⱼ are
smooth. With q near 30/σ the series gains a factor 1 + √2 with each term (Andersson, J. Approx.
Theory 32, 1981). So one real factorisation and about 45 solves serve any ‖tA‖.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from phimat._kernel.scalar import Entrywise
from phimat_backends import NUMPY, Array

from ... import costs
from ...operator import elimination
from ...operator.elimination import Elimination
from ...operator.shifts import Shifted, Shifts
from ...operator.spectrum import VANISHES, Spectrum
from ...problem import (
    FIRST_CHOICE,
    OVERFLOW,
    SECOND_CHOICE,
    Attempt,
    Budget,
    Problem,
    Refusal,
    Route,
    norms,
    worst,
)

HIGHEST_INDEX = 100  # beyond it, φⱼ nears underflow
POLE = 30.0  # times 1/σ, it is the best pole for double precision
_WELL_WITHIN = 16  # products alone reach a goal that is this far above u·‖tA‖
_SPAN = 16.0  # the ratio of the stops that one factorisation serves, with about twice the terms
_TYPICAL_SOLVES = 70  # with those that find the top of the spectrum, and a few refinements
_NODES = 1024  # enough for a solution that decays to the end of the range
_LANCZOS_STEPS = range(12, 80)  # the least that reveal a hidden eigenvalue, and the most
_RUN = 8  # terms that are added at once


class Expansion(NamedTuple):
    """Σₖ weights[j, i, k]·Tₖ(X)·wⱼ is term j's share at stop i, for X = 2·gap·(q − tA)⁻¹ − I."""

    solve: Shifted
    gap: float  # from the pole to the top of the spectrum
    weights: Array

    def polynomials(self, W: Array) -> Iterator[tuple[Array, Array]]:
        """Tₖ(X)·W and its image under the resolvent, which the next term needs."""
        before, x = None, W
        while True:
            image = self.solve(x)
            yield x, image
            moved = (2 * self.gap) * image - x
            before, x = x, moved if before is None else 2 * moved - before


def shifts_that_may_pay(problem: Problem, rival: float) -> Shifts | None:
    """Judging the fill takes work too, so it waits until LU may be cheaper, or be needed."""
    mild = problem.eps * problem.spectrum.norm < problem.goal.enough / _WELL_WITHIN
    if mild and rival < cost(problem, elimination.without_fill(problem.A)):
        return None
    if not problem.backend.can_factorize():
        return None
    plan = elimination.plan(problem.A)
    return (
        Shifts(problem.backend, problem.A, problem.t, plan) if plan.cost <= costs.PATIENCE else None
    )


def offers(problem: Problem, shifts: Shifts) -> list[Route]:
    if not problem.spectrum.hermitian or problem.p > HIGHEST_INDEX:
        return []
    run, work = partial(_solve, problem.spectrum, shifts), cost(problem, shifts.plan)
    rank = SECOND_CHOICE if problem.entrywise else FIRST_CHOICE
    return [Route("resolvent", run, work, costs.limit(work), rank)]


def cost(problem: Problem, plan: Elimination) -> float:
    n, columns = problem.start.shape
    solves = _TYPICAL_SOLVES * plan.solve_cost(n, columns * (problem.p + 1))
    return len(groups(problem.stops)) * (plan.cost + solves)


def _solve(
    spectrum: Spectrum, shifts: Shifts, problem: Problem, budget: Budget, again: bool
) -> Attempt:
    backend, xp, (n, columns) = problem.backend, problem.backend.xp, problem.start.shape
    terms = {0: problem.start} | {j: problem.forcing[-j, ...] for j in range(1, problem.p + 1)}
    terms = {j: w for j, w in terms.items() if xp.any(w != 0)}
    W, results, error = xp.concat(list(terms.values()), axis=1), [], 0.0
    for stops in groups(problem.stops):
        found = expansion(spectrum, shifts, problem, stops, list(terms), budget, again)
        u, peak, polynomials = 0.0, 0.0, found.polynomials(W)
        for first in range(0, found.weights.shape[-1], _RUN):
            weights = found.weights[..., first : first + _RUN]
            stack = xp.stack([x for x, _ in islice(polynomials, weights.shape[-1])])
            for i, table in enumerate(weights):
                share = xp.reshape(stack[..., i * columns : (i + 1) * columns], (-1, n * columns))
                u = u + problem.upload(table) @ share
            peak = np.maximum(peak, norms(backend, stack).max(axis=0))
        results.append(xp.reshape(u, (len(stops), n, columns)))
        # The terms keep their size unless the spectrum leaves the interval, which `peak` shows.
        slack = 4 * problem.eps + POLE * found.solve.error
        noise = slack * np.abs(found.weights).sum(axis=-1).T @ np.reshape(peak, (-1, columns))
        error = max(error, worst(noise, norms(backend, results[-1])))
    return Attempt(xp.concat(results), error)


def groups(stops: Array) -> list[Array]:
    """The stops, in rising groups that each share a factorisation."""
    rank = np.floor(np.log(stops[-1] / stops) / math.log(_SPAN))
    return np.split(stops, np.flatnonzero(np.diff(rank)) + 1)


def expansion(
    spectrum: Spectrum,
    shifts: Shifts,
    problem: Problem,
    stops: Array,
    indices: list[int],
    budget: Budget,
    again: bool = False,
    slopes: bool = False,
) -> Expansion:
    """With `slopes`, the weights of the terms are followed by those of their derivatives in σ."""
    sigma, bound = float(stops[-1]), spectrum.right
    distance = (POLE + again) / math.sqrt(sigma * stops[0])
    if bound * sigma > 1:  # Gershgorin may be far out, as for plates or high-order elements
        budget.spend(shifts.plan.cost)
        if shifts.factors(1 / sigma, problem.start, definite=True).is_definite():
            bound = 1 / sigma
    q = max(bound, 0.0) + distance
    accuracy = min(problem.goal.aim, problem.goal.enough * 1e-4) / POLE
    solver = Shifted(shifts, q, problem.start, accuracy, budget)
    top = _top(problem, solver, bound, sigma)
    if top * sigma > math.log(np.finfo(float).max):
        raise Refusal(OVERFLOW)
    return Expansion(solver, q - top, _weights(q, top, stops, indices, slopes))


def _top(problem: Problem, solver: Shifted, bound: float, sigma: float) -> float:
    """The largest eigenvalue of tA from above, to about 1/σ, by Lanczos on the resolvent.

    Rounding errors are then relative to the slowest mode, and not to the solution's first size.
    """
    xp, n = problem.backend.xp, problem.start.shape[0]
    x = np.random.default_rng(0).random((n, 1)) - 0.25  # slow modes tend to have one sign
    before, x = 0.0, problem.upload(x / np.linalg.norm(x))
    T, length = np.zeros((_LANCZOS_STEPS.stop + 1,) * 2), 0.0
    for k in range(_LANCZOS_STEPS.stop):
        z = solver(x) - length * before
        T[k, k] = float(problem.backend.real(xp.sum(xp.conj(x) * z)))
        z -= float(T[k, k]) * x
        T[k + 1, k] = length = float(norms(problem.backend, z)[0])
        values, vectors = np.linalg.eigh(T[: k + 1, : k + 1])
        low, high = solver.q.real - 1 / (values[-1] + np.array([0, length * abs(vectors[-1, -1])]))
        if low * sigma > VANISHES:
            raise OverflowError(OVERFLOW)
        if (bound - low) * sigma <= 1:
            return bound
        # Far to the left, only the size of the eigenvalue matters.
        slack = -low / 10 if low * sigma < -2 * VANISHES else 0.5 / sigma
        if length <= problem.eps * values[-1] or (
            k >= _LANCZOS_STEPS.start and high - low <= slack
        ):
            break
        before, x = x, z * (1 / length)
    return min(bound, float(high + slack))


def _weights(q: float, top: float, stops: Array, indices: list[int], slopes: bool) -> Array:
    """The Chebyshev coefficients of e^(σz), and of σʲ(j − 1)!·φⱼ(σz), as far as they matter."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    z, sigma = top - (q - top) * np.tan(angles / 2) ** 2, stops[:, None]

    def function(j: int, order: int) -> Array:
        scale = float(math.factorial(max(j - 1, 0)))
        if j < order:
            return z * np.exp(sigma * z)
        return (
            scale
            * sigma ** (j - order)
            * NUMPY.apply_to_entries(Entrywise((j - order,)), sigma * z)[0]
        )

    values = np.stack([function(j, order) for order in range(1 + slopes) for j in indices])
    mirrored = np.fft.rfft(np.concatenate([values, values[..., ::-1]], axis=-1))[..., :_NODES]
    weights = (mirrored * np.exp(-0.5j * np.pi * np.arange(_NODES) / _NODES)).real / _NODES
    weights[..., 0] /= 2
    floor = np.maximum(np.finfo(float).eps / 2 * np.abs(values).max(axis=-1), np.finfo(float).tiny)
    matter = (np.abs(weights) > floor[..., None]).any(axis=(0, 1))
    # What follows the first few negligible ones is the rounding of the transform.
    length = np.argmin(np.convolve(matter, np.ones(4))[3:] > 0)
    return weights[..., : max(length, 1) if not matter[-4:].any() else _NODES]
