"""The route that needs only v ↦ Av: Krylov steps, one vector at a time.

A residual bounds the error only as far as the exponential does not magnify it, and products alone
cannot tell how far that is. So unless A is Hermitian or tA is small, the sweep is repeated more
finely until two results agree.
"""

import math
from functools import partial

import numpy as np

from phimat_backends import Array

from ... import costs
from ...operator.keeping import Place
from ...problem import (
    GAMBLE,
    LAST_RESORT,
    NOT_FINITE,
    Attempt,
    Budget,
    Problem,
    Route,
    norms,
    worst,
)
from .sweep import Operand, Sweep

_LOOSE = 8.0  # discs that allow growth by e to this are seldom near the spectrum
_PRODUCTS_IF_LOOSE = 80  # that Krylov steps then get in any case
_WORTH_TRYING = 30  # with fewer products than this, a sweep seldom finishes
_FINER = 1e-3  # the tolerance of a sweep over that of the one before
_VERY_STIFF = 1e4  # the ‖tA‖ above which forcing terms are first tried one at a time
_OTHER_ROUNDING = 0.8173  # each sweep scales the data by this once more, and so rounds otherwise
_SMALL_WORK = 25 * costs.CALL  # each product's share of the small exponentials
_TYPICAL_BASIS = 25  # the vectors that a new one is made orthogonal to, on average


def offers(problem: Problem, rival: float) -> list[Route]:
    """Krylov steps find what discs cannot: that a few rows make them far too wide."""
    spectrum, each = problem.spectrum, product_cost(problem)
    steps = partial(_solve, None, spectrum.on_segment)
    limit = min(costs.limit(_WORTH_TRYING * each), costs.iteration_limit(each))
    last = Route("krylov", steps, limit, limit, LAST_RESORT)
    if problem.entrywise or problem.A.mass or spectrum.waves or spectrum.growth <= _LOOSE:
        return [last]
    stake = min(costs.STAKE * rival, costs.limit(each))
    if problem.start.shape[1] == 1:
        stake = max(stake, _PRODUCTS_IF_LOOSE * each)
    gamble = Route("krylov", steps, stake, stake, GAMBLE)
    return [gamble, last] if stake > _WORTH_TRYING * each else [last]


def alone(problem: Problem, products: float) -> Route:
    """For a function, with at most about this many products for each vector."""
    each = product_cost(problem)
    limit = min(costs.iteration_limit(each), products * each)
    return Route("krylov", partial(_solve, problem.A.gain, problem.A.hermitian), limit, limit)


def product_cost(problem: Problem) -> float:
    """For each column one product, and making it orthogonal to the basis."""
    n, columns = problem.start.shape
    orthogonal = costs.passes(10, n) + _SMALL_WORK + costs.STREAM * n * _TYPICAL_BASIS
    return columns * (problem.A.product_cost(1) + orthogonal)


def _solve(
    gain: float | None, short: bool, problem: Problem, budget: Budget, again: bool
) -> Attempt:
    """`short` says whether A is a multiple of a Hermitian matrix; `gain` is ‖Ax‖/‖x‖, if known."""
    backend, n = problem.backend, problem.start.shape[0]
    product = problem.A.affine(Place.of(backend, problem.start), problem.t, 0.0, False)
    if gain is None:
        x = problem.upload(np.random.default_rng(0).random((n, 1)) - 0.5)
        gain = float(norms(backend, product(x, None))[0] / norms(backend, x)[0]) / abs(problem.t)
    if not math.isfinite(gain * abs(problem.t)):
        raise ValueError(NOT_FINITE)
    operand = Operand(lambda v: product(v[:, None], None)[:, 0], gain * abs(problem.t), short)
    columns = range(problem.start.shape[1])
    attempts = [_verified(problem.columns(k, k + 1), operand, budget) for k in columns]
    u = problem.backend.xp.concat([attempt.u for attempt in attempts], axis=-1)
    error = max(attempt.error for attempt in attempts)
    # All sweeps may miss a mode of the size of rounding that outlasts the rest.
    if problem.spectrum:
        kept = problem.eps * np.exp(min(problem.spectrum.growth, _LOOSE) * problem.stops)
        error = max(error, worst(kept[:, None] * problem.sizes(problem.start), problem.sizes(u)))
    return Attempt(u, error, measured=True)


def _verified(problem: Problem, operand: Operand, budget: Budget) -> Attempt:
    goal, tol, scale = problem.goal, problem.goal.aim, 1.0
    attempt = _sweep(problem, operand, tol, budget)
    while attempt.error > goal.enough:
        last, finest = attempt, tol <= problem.eps
        tol, scale = tol * _FINER, scale * _OTHER_ROUNDING
        scaled = problem._replace(start=problem.start * scale, forcing=problem.forcing * scale)
        # In awkward units a residual far below rounding can matter, and both sweeps could miss it.
        feared = 1.0 if operand.short else 1 + operand.gain
        attempt = _sweep(scaled, operand._replace(magnifies=feared), tol, budget)
        u = attempt.u * (1 / scale)
        attempt = Attempt(u, min(attempt.error, 2 * problem.error(u - last.u, u)))
        if finest:
            break
    return attempt


def _sweep(problem: Problem, operand: Operand, tol: float, budget: Budget) -> Attempt:
    xp, each = problem.backend.xp, product_cost(problem)
    present = [i for i in range(problem.p) if xp.any(problem.forcing[i, ...] != 0)]
    free = bool(xp.any(problem.start != 0))
    if not present and not free:
        return Attempt(xp.stack([problem.start] * len(problem.stops)), 0.0)
    if operand.gain > _VERY_STIFF and len(present) + free > 1:
        # A lone forcing term keeps the monomials apart from u in the basis. So its first step
        # may be of any length, where rounding limits the steps of a mixture.
        parts: list[Array] = []
        errors = 0.0
        for part in _parts(problem, present, free):
            sweep = Sweep(part, operand, tol, budget, each)
            if (u := sweep.run(once=part.p > 0)) is None:
                break
            parts, errors = [*parts, u], errors + sweep.noise_at_stops()
        else:
            return _attempt(problem, sum(parts[1:], parts[0]), errors)
    forcing = problem.forcing[min(present, default=problem.p) :, ...]
    sweep = Sweep(problem._replace(forcing=forcing), operand, tol, budget, each)
    return _attempt(problem, sweep.run(), sweep.noise_at_stops())


def _parts(problem: Problem, present: list[int], free: bool) -> list[Problem]:
    """The problems of each forcing term alone, and of the start alone."""
    xp, C = problem.backend.xp, problem.forcing
    rest = xp.zeros_like(problem.start)
    alone = [xp.stack([C[i, ...], *[rest] * (problem.p - 1 - i)]) for i in present]
    parts = [problem._replace(start=rest, forcing=forcing) for forcing in alone]
    return parts + [problem._replace(forcing=C[:0, ...])] * free


def _attempt(problem: Problem, u: Array, errors: Array) -> Attempt:
    return Attempt(u, worst(errors[:, None] * problem.largest_unit, problem.sizes(u)))
