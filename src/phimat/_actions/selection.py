"""The choice of a method: the candidates, the cheapest, the check, the fallback.

1. Each method says whether it suits the problem, and estimates its cost from the spectrum.
2. The cheapest runs. It is stopped if it overruns so far that the next best would have been better.
   Before it come the trials: methods that may be far cheaper than Gershgorin's discs can show, and
   that get a small share of the cheapest estimate to prove it.
3. A method bounds its own error. Where that bound is too crude, a second run with other rounding
   errors measures it.
4. If the error is still too large, the next method runs, for as long as more digits are worth the
   work. The best result is returned with its error, for the driver to warn of.
"""

import logging
import math

import numpy as np

from phimat._operators import costs
from phimat._operators.costs import Budget, MethodFailed, OutOfBudget
from phimat._operators.sparse import MILD
from phimat._operators.vectors import NOT_FINITE, norms

from .methods import (
    LINEAR,
    OVERFLOW,
    SMALL_ENTRIES,
    ActionMethod,
    Approximation,
    LinearODE,
    Turn,
    chebyshev,
    exponentials,
    krylov,
    logger,
    pade,
    series,
    shift_invert,
    splitting,
)

# A result that keeps the promise is improved for so many nominal seconds, or else for so many
# times what it has cost. One that would be warned of is worth a noticeable wait.
_ALWAYS_WORTH, _FOR_MORE_DIGITS = 0.1, 32
_TO_AVOID_A_WARNING = 2.0
_ROUNDOFFS = 32  # no method does better than this many, so none is tried for it
_ENTRIES_AGREE = 1e-7  # of each entry in two runs: a tenth of what is promised
# A second run in long double is this much more accurate, with a margin; on some platforms no more.
_LONG_DOUBLE_GAIN = float(np.finfo(float).eps / np.finfo(np.longdouble).eps) / 8


# The candidates


def solve(problem: LinearODE) -> Approximation:
    """For a matrix whose entries are known."""
    spectrum = problem.A.spectrum(problem.t)
    if not math.isfinite(spectrum.norm):
        raise ValueError(NOT_FINITE)
    positive = problem.is_positive()
    entrywise = positive and problem.promises_entries()
    problem = problem._replace(spectrum=spectrum, entrywise=entrywise)
    found = best(problem, _candidates(problem))
    u = problem.backend.at_least(found.u, 0.0) if positive else found.u
    return Approximation(u, found.error + _error_of_mass(problem), caveat=found.caveat)


def _candidates(problem: LinearODE) -> list[ActionMethod]:
    """The methods that suit. The later ones take work even to estimate, so get the cost to beat."""
    methods, is_mild = series.taylor_candidates(problem), problem.spectrum.norm <= MILD
    # For one mild step, weighing the two series would cost more than it could save.
    if not (methods and is_mild and len(problem.times) == 1):
        methods = chebyshev.candidates(problem) + methods
    if is_mild:
        return methods
    methods += exponentials.candidates(problem)
    cheapest = min(method.cost for method in methods)
    methods += shift_invert.candidates(problem, cheapest) + pade.candidates(problem, cheapest)
    methods += splitting.blocks_candidates(problem, solve)
    cheapest = min(method.cost for method in methods)
    methods += chebyshev.trials(problem, cheapest) + krylov.candidates(problem, cheapest)
    return methods + splitting.window_trials(problem, cheapest, solve)


def solve_dense(problem: LinearODE) -> Approximation:
    """Fails unless some method is clearly cheaper than an exponential for each time."""
    positive = problem.is_positive()
    problem = problem._replace(spectrum=problem.A.spectrum(problem.t, positive), entrywise=positive)
    methods = series.taylor_candidates(problem) or chebyshev.candidates(problem)
    methods.append(exponentials.by_digits(problem))
    limit = exponentials.cost_of_each(problem) / 2
    return best(problem, [method._replace(work_limit=limit) for method in methods], check=False)


def solve_function(products: float, problem: LinearODE) -> Approximation:
    """With at most about this many products for each vector."""
    found = best(problem, [krylov.for_function(problem, products)])
    return found._replace(error=found.error + _error_of_mass(problem))


# The cheapest, and the fallback


def best(problem: LinearODE, methods: list[ActionMethod], check: bool = True) -> Approximation:
    """The first result that is good enough, or else the best. Fails if there is none."""
    if logger.isEnabledFor(logging.DEBUG):
        listed = ", ".join(f"{method.name} {method.cost:.1e}" for method in methods)
        sizes = *problem.start.shape, len(problem.times)
        logger.debug("n = %d, %d vectors, %d times; estimated costs: %s", *sizes, listed)
    reasons = {m.name: "it would take too long" for m in methods if not m.cost <= m.work_limit}
    queue = [method for method in methods if method.cost <= method.work_limit]
    found, spent = None, 0.0
    while queue:
        if found and (not check or _meets(problem, found, _enough(problem))):
            break
        method, *queue = sorted(queue, key=lambda method: (method.turn, method.cost))
        next_best = min((m.cost for m in queue if m.turn == method.turn), default=math.inf)
        worth = _worth(problem, method, found, spent)
        allowed = min(worth, _until_overtaken(method, next_best))
        if allowed < method.cost:
            continue
        # A method on which all depends may go on beyond its limit, if it is seen to converge.
        is_needed = found is None or found.error > problem.goal.promised
        reserve = costs.PATIENCE if check and is_needed and allowed == worth else 0.0
        try:
            new = method.run(problem, Budget(allowed, reserve), False)
            new = _checked(problem, method, new, allowed) if check else new
        except (MethodFailed, MemoryError) as error:
            reason = "it ran out of memory" if isinstance(error, MemoryError) else str(error)
            logger.debug("method %s gave up: %s", method.name, reason)
            reasons[method.name], cut_short = reason, isinstance(error, OutOfBudget)
        else:
            logger.debug("method %s: estimated error %.1e", method.name, new.error)
            cut_short, spent = new.cut_short, spent + method.cost
            if found is None or _shortfall(problem, new) < _shortfall(problem, found):
                found = new
        if cut_short and allowed < worth:  # it comes once more, if the next best fails too
            cost = min(math.nextafter(next_best, math.inf), method.work_limit)
            queue.append(method._replace(cost=cost, gives_way=False))
    if found is None and OVERFLOW in reasons.values():
        raise OverflowError(OVERFLOW)
    if found is None:
        raise MethodFailed("; ".join(f"{name}: {reason}" for name, reason in reasons.items()))
    return found


def _worth(
    problem: LinearODE, method: ActionMethod, found: Approximation | None, spent: float
) -> float:
    """The work that a method is worth, given the result in hand and what that has cost."""
    if found is None or not found.error < LINEAR:
        return method.work_limit
    cannot_help = found.caveat and not method.entrywise and spent > method.cost
    if method.turn == Turn.LAST_RESORT or cannot_help:
        return 0.0
    if _meets(problem, found, problem.goal.promised):
        return min(method.work_limit, max(_ALWAYS_WORTH, _FOR_MORE_DIGITS * spent))
    return min(method.work_limit, max(_TO_AVOID_A_WARNING, costs.OVERRUN * method.cost))


def _until_overtaken(method: ActionMethod, next_best: float) -> float:
    """The work after which a method gives way: its overrun, within a factor 2 of the next best."""
    if not method.gives_way or method.turn != Turn.BY_COST:
        return math.inf
    return max(min(costs.OVERRUN * method.cost, 2 * next_best), next_best / 2)


def _shortfall(problem: LinearODE, found: Approximation) -> tuple[bool, bool, float]:
    """What results are ranked by: a broken promise is worst, then a caveat, then the error."""
    return found.error > problem.goal.promised, bool(found.caveat), found.error


# The check


def _enough(problem: LinearODE) -> float:
    """The error that ends the search. Rounding tA shifts a wave's phase by u·‖tA‖ in any method."""
    goal, spectrum = problem.goal, problem.spectrum
    turned = 8 * problem.eps * spectrum.norm if spectrum and spectrum.waves else 0.0
    return max(goal.enough, min(turned, goal.promised))


def _error_of_mass(problem: LinearODE) -> float:
    """What a solve with the mass matrix loses, whatever the method."""
    return problem.eps * problem.A.mass.spread if problem.A.mass else 0.0


def _meets(problem: LinearODE, found: Approximation, error: float) -> bool:
    unavoidable = max(_ROUNDOFFS * problem.eps, _error_of_mass(problem))
    return found.error <= max(error, unavoidable) and not found.caveat


def _checked(
    problem: LinearODE, method: ActionMethod, found: Approximation, allowed: float
) -> Approximation:
    """Where a bound is too crude, a run with other rounding errors shows their true size."""
    enough, u = _enough(problem), found.u
    # A method that is right only by the norm leaves any entry below its error unsure.
    allowance = problem.allowance(u) if problem.entrywise and not method.entrywise else math.inf
    unsure = found.error > allowance
    second_run_may_help = allowance > 0 if unsure else found.error > enough
    if second_run_may_help and not found.measured:
        if found.fragile and not norms(problem.backend, u).all():
            return found._replace(error=1.0)  # rounding alone may have brought both runs to zero
        other = method.run(problem, Budget(2 * allowed), True).u
        found = found._replace(error=min(found.error, 2 * problem.error(u - other, u)))
        unsure = unsure and not problem.entries_agree(u, other, _ENTRIES_AGREE)
        if method.in_long_double and enough < found.error < _LONG_DOUBLE_GAIN * enough:
            found = _in_long_double(problem, method, found, Budget(2 * allowed))
    return found._replace(caveat=SMALL_ENTRIES) if unsure else found


def _in_long_double(
    problem: LinearODE, method: ActionMethod, found: Approximation, budget: Budget
) -> Approximation:
    """For a result that only rounding has kept from the goal. That of tA itself remains."""
    long = np.result_type(found.u, np.longdouble)
    finer = problem._replace(start=problem.start.astype(long), forcing=problem.forcing.astype(long))
    u = method.run(finer, budget, False).u.astype(found.u.dtype)
    error = max(problem.error(found.u - u, u), found.error) / _LONG_DOUBLE_GAIN
    return Approximation(u, error + problem.eps * problem.spectrum.norm)
