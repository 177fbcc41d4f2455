"""Trying routes in turn: the cheapest by estimate goes first, and the next if it falls short."""

import logging
import math
from typing import NamedTuple

from . import costs
from .problem import LINEAR, OVERFLOW, Attempt, Budget, Exhausted, Problem, Refusal, Run, norms

logger = logging.getLogger("phimat")

_OVERRUN = 4.0  # how many times its estimate a route may take, while another one waits
_TRIFLE = 0.1  # nominal seconds that are spent freely, to improve on a result that would do
_TO_AVOID_A_WARNING = 2.0  # and on one that would not
_ROUNDOFFS = 32  # no route does better than this many, so none is tried for it

# The ranks. A route waits for all those of a lower one.
GAMBLE, FIRST_CHOICE, SECOND_CHOICE, LAST_RESORT = range(4)


class Route(NamedTuple):
    name: str
    run: Run
    cost: float  # estimated
    limit: float  # the most that it may spend
    rank: int = FIRST_CHOICE
    yields: bool = True  # whether it stops early for a rival of its rank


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
