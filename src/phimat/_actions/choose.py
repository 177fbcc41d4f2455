"""Choosing a route, and verifying its result.

The cheapest by estimate goes first, and the next if it falls short.
"""

import logging
import math

import numpy as np

from . import costs
from .operator.sparse_matrix import MILD
from .problem import (
    FIRST_CHOICE,
    LAST_RESORT,
    LINEAR,
    NOT_FINITE,
    OVERFLOW,
    SMALL_ENTRIES,
    Attempt,
    Budget,
    Exhausted,
    Problem,
    Refusal,
    Route,
    logger,
    norms,
)
from .routes import blocks, exponentials, small_entries, window
from .routes.polynomial import chebyshev, krylov, taylor
from .routes.rational import pade, shift_invert

_OVERRUN = 4.0  # how many times its estimate a route may take, while another one waits
_TRIFLE = 0.1  # nominal seconds that are spent freely, to improve on a result that would do
_FOR_MORE_DIGITS = 32  # or else so many times what that has cost
_TO_AVOID_A_WARNING = 2.0  # the seconds for one that would not do
_ROUNDOFFS = 32  # no route does better than this many, so none is tried for it
# A second run in long double is this much more accurate, with a margin; on some platforms no more.
_LONGER = float(np.finfo(float).eps / np.finfo(np.longdouble).eps) / 8


def solve(problem: Problem) -> Attempt:
    """For a matrix whose entries are known."""
    spectrum = problem.A.spectrum(problem.t)
    if not math.isfinite(spectrum.norm):
        raise ValueError(NOT_FINITE)
    positive = small_entries.is_positive(problem)
    entrywise = positive and small_entries.are_promised(problem)
    problem = problem._replace(spectrum=spectrum, entrywise=entrywise)

    routes = taylor.offers(problem)
    # For one mild step, weighing the two series would cost more than it could save.
    if not routes or spectrum.norm > MILD or len(problem.stops) > 1:
        routes = [*chebyshev.offers(problem), *routes]
    if spectrum.norm > MILD:
        routes += exponentials.offers(problem)
        rival = min(route.cost for route in routes)
        routes += [*shift_invert.offers(problem, rival), *pade.offers(problem, rival)]
        routes += blocks.offers(problem, solve)
        rival = min(route.cost for route in routes)
        routes += [*chebyshev.gambles(problem, rival), *krylov.offers(problem, rival)]
        routes += window.offers(problem, rival, solve)
    attempt = best(problem, routes)
    error = attempt.error + (problem.eps * problem.A.mass.spread if problem.A.mass else 0.0)
    u = problem.backend.at_least(attempt.u, 0.0) if positive else attempt.u
    return Attempt(u, error, doubt=attempt.doubt)


def solve_dense(problem: Problem) -> Attempt:
    """Raises Refusal unless some route is clearly cheaper than an exponential for each stop."""
    positive = small_entries.is_positive(problem)
    problem = problem._replace(spectrum=problem.A.spectrum(problem, positive), entrywise=positive)
    routes = [*(taylor if positive else chebyshev).offers(problem), exponentials.by_digits(problem)]
    limit = exponentials.cost_of_each(problem, problem.spectrum.norm) / 2
    return best(problem, [route._replace(limit=limit) for route in routes], verify=False)


def best(problem: Problem, routes: list[Route], verify: bool = True) -> Attempt:
    """The first result that is good enough, or else the best. Raises Refusal if there is none."""
    if logger.isEnabledFor(logging.DEBUG):
        offers = ", ".join(f"{route.name} {route.cost:.1e}" for route in routes)
        sizes = *problem.start.shape, len(problem.stops)
        logger.debug("n = %d, %d vectors, %d times; estimated costs: %s", *sizes, offers)
    reasons = {r.name: "it would take too long" for r in routes if not r.cost <= r.limit}
    queue = [route for route in routes if route.cost <= route.limit]
    found, spent = None, 0.0
    while queue and not (found and (not verify or _meets(problem, found, _enough(problem)))):
        route, *queue = sorted(queue, key=lambda route: (route.rank, route.cost))
        rival = min((other.cost for other in queue if other.rank == route.rank), default=math.inf)
        most = _most(problem, route, found, spent)
        allowed = min(most, max(min(_OVERRUN * route.cost, 2 * rival), rival / 2))
        allowed = allowed if route.yields and route.rank == FIRST_CHOICE else most
        if allowed < route.cost:
            continue
        try:
            needed = found is None or found.error > problem.goal.promised
            alone = needed and allowed == most and verify
            attempt = route.run(problem, Budget(allowed, costs.PATIENCE * alone), False)
            attempt = _verified(problem, route, attempt, allowed) if verify else attempt
        except (Refusal, MemoryError) as error:
            reason = "it ran out of memory" if isinstance(error, MemoryError) else str(error)
            logger.debug("route %s gave up: %s", route.name, reason)
            reasons[route.name], cut_short = reason, isinstance(error, Exhausted)
        else:
            logger.debug(
                "route %s, the cheapest left: estimated error %.1e", route.name, attempt.error
            )
            cut_short, spent = attempt.cut_short, spent + route.cost
            if found is None or _standing(problem, attempt) < _standing(problem, found):
                found = attempt
        if cut_short and allowed < most:  # it comes once more, when its rival has failed
            cost = min(math.nextafter(rival, math.inf), route.limit)
            queue.append(route._replace(cost=cost, yields=False))
    if found is None and OVERFLOW in reasons.values():
        raise OverflowError(OVERFLOW)
    if found is None:
        raise Refusal("; ".join(f"{name}: {reason}" for name, reason in reasons.items()))
    return found


def _enough(problem: Problem) -> float:
    """Rounding tA turns undamped waves by u·‖tA‖, which no other route would mend."""
    goal, spectrum = problem.goal, problem.spectrum
    turned = 8 * problem.eps * spectrum.norm if spectrum and spectrum.waves else 0.0
    return max(goal.enough, min(turned, goal.promised))


def _meets(problem: Problem, attempt: Attempt, error: float) -> bool:
    return attempt.error <= max(error, _ROUNDOFFS * problem.eps) and not attempt.doubt


def _standing(problem: Problem, attempt: Attempt) -> tuple[bool, bool, float]:
    return attempt.error > problem.goal.promised, bool(attempt.doubt), attempt.error


def _most(problem: Problem, route: Route, found: Attempt | None, spent: float) -> float:
    """The work that a route is worth, given what is in hand."""
    if found is None or not found.error < LINEAR:
        return route.limit
    if route.rank == LAST_RESORT or (found.doubt and not route.by_entry and spent > route.cost):
        return 0.0
    if _meets(problem, found, problem.goal.promised):
        return min(route.limit, max(_TRIFLE, _FOR_MORE_DIGITS * spent))
    return min(route.limit, max(_TO_AVOID_A_WARNING, _OVERRUN * route.cost))


def _verified(problem: Problem, route: Route, first: Attempt, allowed: float) -> Attempt:
    """Where a bound is too crude, a run with other rounding errors shows their true size."""
    enough, u = _enough(problem), first.u
    unsure = problem.entrywise and not route.by_entry
    unsure = unsure and first.error > small_entries.allowance(problem, u)
    hopeful = unsure and small_entries.allowance(problem, u) > 0
    if not first.measured and (hopeful if unsure else first.error > enough):
        if first.fragile and not norms(problem.backend, u).all():
            return first._replace(error=1.0)  # rounding alone may have brought both runs to zero
        other = route.run(problem, Budget(2 * allowed), True).u
        first = first._replace(error=min(first.error, 2 * problem.error(u - other, u)))
        unsure = unsure and not small_entries.agree(problem, u, other, 1e-7)
        if route.in_long_double and enough < first.error < _LONGER * enough:
            long = np.result_type(u, np.longdouble)
            finer = problem._replace(
                start=problem.start.astype(long), forcing=problem.forcing.astype(long)
            )
            other = route.run(finer, Budget(2 * allowed), False).u.astype(u.dtype)
            error = max(problem.error(u - other, other), first.error) / _LONGER
            first = Attempt(other, error + problem.eps * problem.spectrum.norm)
    return first._replace(doubt=SMALL_ENTRIES) if unsure else first
