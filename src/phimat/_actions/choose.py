"""Choosing a route and verifying its result.

The cheapest by estimate goes first, and the next if it falls short.
"""

import logging
import math

from . import costs
from .operator.sparse_matrix import SparseMatrix
from .problem import (
    FIRST_CHOICE,
    LAST_RESORT,
    LINEAR,
    NOT_FINITE,
    OVERFLOW,
    Attempt,
    Budget,
    Exhausted,
    Problem,
    Refusal,
    Route,
    logger,
    norms,
)
from .routes import blocks, exponentials
from .routes.polynomial import chebyshev, krylov, taylor
from .routes.rational import pade, resolvent

_OVERRUN = 4.0  # how many times its estimate a route may take, while another one waits
_TRIFLE = 0.1  # nominal seconds that are spent freely, to improve on a result that would do
_TO_AVOID_A_WARNING = 2.0  # and on one that would not
_ROUNDOFFS = 32  # no route does better than this many, so none is tried for it


def solve_sparse(problem: Problem) -> Attempt:
    problem = described(problem)
    routes = [*taylor.offers(problem), *chebyshev.offers(problem)]
    if problem.A.n <= exponentials.LARGEST:
        routes += exponentials.offers(problem)
    rival = min(route.cost for route in routes if route.rank == FIRST_CHOICE)
    if shifts := resolvent.shifts_that_may_pay(problem, rival):
        routes += [*pade.offers(problem, shifts), *resolvent.offers(problem, shifts)]
    routes += blocks.offers(problem, solve_sparse)
    return best(problem, routes + krylov.offers(problem, min(route.cost for route in routes)))


def solve_dense(problem: Problem) -> Attempt:
    """Raises Refusal unless some route is clearly cheaper than an exponential for each stop."""
    spectrum, rates = problem.A.spectrum(problem)
    problem = problem._replace(spectrum=spectrum)
    plain, by_digits = exponentials.offers(problem)
    problem = problem._replace(entrywise=rates and taylor.is_positive(problem))
    by_products, *_ = taylor.offers(problem) or chebyshev.offers(problem)
    routes = [route._replace(limit=plain.cost / 2) for route in (by_products, by_digits)]
    return best(problem, routes, verify=False)


def solve_function(problem: Problem, products: float) -> Attempt:
    """With at most about this many products for each vector."""
    return best(problem, [krylov.alone(problem, products)])


def described(problem: Problem) -> Problem:
    A: SparseMatrix = problem.A
    problem = problem._replace(spectrum=A.discs(problem.t).spectrum)
    if not math.isfinite(problem.spectrum.norm):
        raise ValueError(NOT_FINITE)
    return problem._replace(entrywise=taylor.has_tiny_entries_to_keep(problem))


def best(problem: Problem, routes: list[Route], verify: bool = True) -> Attempt:
    """The first result that is good enough, or else the best. Raises Refusal if there is none."""
    if logger.isEnabledFor(logging.DEBUG):
        offers = ", ".join(f"{route.name} {route.cost:.1e}" for route in routes)
        sizes = *problem.start.shape, len(problem.stops)
        logger.debug("n = %d, %d vectors, %d times; estimated costs: %s", *sizes, offers)
    reasons = {r.name: "it would take too long" for r in routes if not r.cost <= r.limit}
    queue = [route for route in routes if route.cost <= route.limit]
    found, spent = None, 0.0
    while queue and not (found and (not verify or _meets(problem, found, problem.goal.enough))):
        route, *queue = sorted(queue, key=lambda route: (route.rank, route.cost))
        rival = min((other.cost for other in queue if other.rank == route.rank), default=math.inf)
        most = _most(problem, route, found, spent)
        allowed = min(most, max(min(_OVERRUN * route.cost, 2 * rival), rival / 2))
        allowed = allowed if route.yields else most
        if allowed < route.cost:
            continue
        try:
            reserve = costs.PATIENCE if found is None and allowed == most and verify else 0.0
            attempt = route.run(problem, Budget(allowed, reserve), False)
            if verify and attempt.error > problem.goal.enough and not attempt.measured:
                attempt = _measured(problem, attempt, route.run(problem, Budget(2 * allowed), True))
        except Refusal as reason:
            logger.debug("route %s gave up: %s", route.name, reason)
            reasons[route.name], cut_short = str(reason), isinstance(reason, Exhausted)
        else:
            logger.debug(
                "route %s, the cheapest left: estimated error %.1e", route.name, attempt.error
            )
            cut_short, spent = attempt.cut_short, spent + route.cost
            if found is None or attempt.error < found.error or (found.doubt and not attempt.doubt):
                found = attempt
        if cut_short and allowed < most:  # it comes once more, when its rival has failed
            cost = min(math.nextafter(rival, math.inf), route.limit)
            queue.append(route._replace(cost=cost, yields=False))
    if found is None and OVERFLOW in reasons.values():
        raise OverflowError(OVERFLOW)
    if found is None:
        raise Refusal("; ".join(f"{name}: {reason}" for name, reason in reasons.items()))
    return found


def _meets(problem: Problem, attempt: Attempt, error: float) -> bool:
    return attempt.error <= max(error, _ROUNDOFFS * problem.eps) and not attempt.doubt


def _most(problem: Problem, route: Route, found: Attempt | None, spent: float) -> float:
    """The work that a route is worth, given what is in hand."""
    if found is None or not found.error < LINEAR:
        return route.limit
    if route.rank == LAST_RESORT or (found.doubt and route.rank != FIRST_CHOICE):
        return 0.0
    if _meets(problem, found, problem.goal.promised):
        return min(route.limit, max(_TRIFLE, _OVERRUN * spent))
    return min(route.limit, max(_TO_AVOID_A_WARNING, _OVERRUN * route.cost))


def _measured(problem: Problem, first: Attempt, second: Attempt) -> Attempt:
    """Where a bound is too crude, a run with other rounding errors shows their true size."""
    if first.fragile and not norms(problem.backend, first.u).all():
        return first._replace(error=1.0)  # rounding alone may have brought both runs to zero
    difference = problem.error(first.u - second.u, first.u)
    return first._replace(error=min(first.error, 2 * difference), measured=True)
