"""The route for other stiff matrices: steps of the [6/7] Padé approximant, halved until two agree.

The approximant is applied as a product of factors, one solve each, since its partial fractions
cancel. LU does not mix large entries with tiny ones, so a rate matrix keeps both. The approximant
damps whatever is fast, even if the exponential does not: fast_modes.py makes sure that is right.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from phimat_backends import Array

from ... import costs
from ...operator import elimination
from ...operator.elimination import Elimination
from ...operator.shifts import Resolvent
from ...operator.spectrum import VANISHES
from ...problem import (
    OVERFLOW,
    SMALL_ENTRIES,
    Attempt,
    Budget,
    Exhausted,
    Goal,
    Problem,
    Refusal,
    Route,
    State,
    is_finite,
    logger,
)
from .. import small_entries
from . import fast_modes

_DEGREE = 7
_WORST_ON_THE_AXIS = 0.026  # the error of one step at its worst negative z; N steps give its power
_CLOSEST = 1e-12  # two runs need not agree better: the finer is 2¹³ times better still
_ENTRIES_AGREE = 1e-4  # so must each entry for a rate matrix, relative to itself
_DEMANDING_EFFORT = 16  # the steps that this or a wave takes, over those for diffusion
_NOTHING_LEFT = 100.0  # a result that may lack this many times its size is not offered
_CONVERGING = 4.0  # a difference that falls so much with one halving shows that the end is near
_SOLVES_ADD_UP = 10  # the errors of a step's solves, with their weights, over that of one
_SAME_STEP = 4 * 2.0**-53  # evenly spaced stops differ by this much from being so


class Factor(NamedTuple):
    """identity·I + weight·(pole − z)⁻¹; for a `pair` of conjugate poles, the real part of that."""

    pole: complex
    weight: complex
    identity: bool = True
    pair: bool = False


class Leg(NamedTuple):
    """The way from one stop to the next."""

    sigma: float
    h: float
    steps: int


class Stepper:
    """Steps of one length h."""

    def __init__(self, problem: Problem, h: float, budget: Budget) -> None:
        backend, xp = problem.backend, problem.backend.xp
        self.problem, self.h = problem, h
        self.factors = factors(real=not backend.is_complex(problem.start))
        wide = xp.complex64 if backend.precision(problem.start) == 24 else xp.complex128
        self.complex = problem._replace(
            start=backend.cast(problem.start, wide), forcing=backend.cast(problem.forcing, wide)
        )
        self.accuracy = problem.goal.aim * h / _SOLVES_ADD_UP
        self.solvers = [
            Resolvent.paid(problem, self.setting(f).start, f.pole / h / abs(problem.t), budget)
            for f in self.factors
        ]

    def setting(self, factor: Factor) -> Problem:
        return self.complex if factor.pair else self.problem

    def apply(self, i: int, x: State) -> tuple[State, State]:
        """Factor i times x, and the solution that went into it."""
        factor, backend = self.factors[i], self.problem.backend
        setting = self.setting(factor)
        image = self.solvers[i].of_system(
            setting, State(backend.cast(x.u, setting.start.dtype), x.y), self.accuracy
        )
        u, y = image.u * (factor.weight / self.h), image.y * (factor.weight / self.h)
        if factor.pair:
            u, y = backend.real(u), y.real
        return State(u + x.u, y + x.y) if factor.identity else State(u, y), image

    def step(self, u: Array, sigma: float) -> Array:
        x = self.problem.state(u, sigma)
        for i in range(len(self.factors)):
            x, _ = self.apply(i, x)
        return x.u


def offers(problem: Problem, rival: float) -> list[Route]:
    demanding = problem.entrywise or problem.spectrum.waves
    work = elimination.estimate(problem, partial(cost, problem, demanding), rival)
    return [] if work is None else [Route("pade", _solve, work, costs.limit(work), by_entry=True)]


def cost(problem: Problem, demanding: bool, plan: Elimination) -> float:
    """For two runs, or as many as tiny entries or waves typically take."""
    effort = _DEMANDING_EFFORT if demanding else 2
    route = legs(problem.stops, first_count(problem), 1)
    poles = 2 * _DEGREE if problem.backend.is_complex(problem.start) else _DEGREE  # as real ones
    factorisations = len({leg.h for leg in route}) * (1 + math.log2(effort)) * plan.cost
    steps = sum(leg.steps for leg in route) * (2 * effort - 1)
    return poles * (factorisations + 2 * steps * plan.solve_cost(*problem.start.shape))


def _solve(problem: Problem, budget: Budget, again: bool) -> Attempt:
    mass = problem.A.mass
    if problem.spectrum.damping > VANISHES and (not mass or mass.definite):
        raise Refusal(OVERFLOW)  # the modes grow on average, and the steps would damp them
    problem, caution = cautious(problem)
    xp, closeness, entrywise = problem.backend.xp, target(problem), problem.entrywise
    best, before, watch = None, math.inf, fast_modes.Watch(problem, budget)
    try:
        for route, coarse, u in _runs(problem, budget):
            error = problem.error(u - coarse, u)
            if closeness < error < min(before, 1) / _CONVERGING and before < math.inf:
                budget.draw_reserve()
            settled, before = has_settled(problem, error, before), error
            logger.debug(
                "%d steps differ by %.1e from half as many", sum(leg.steps for leg in route), error
            )
            if not settled:
                continue
            lost = watch.lost([leg.h for leg in route], u)
            error = max(error, lost if lost <= watch.target else min(lost * caution, max(lost, 1)))
            if error > max(closeness, before):
                best = Attempt(u, error, measured=True)
            elif not entrywise or small_entries.agree(problem, u, coarse, _ENTRIES_AGREE):
                return Attempt(xp.abs(u) if entrywise else u, error, measured=True)
            else:
                best = Attempt(xp.abs(u), error, measured=True, doubt=SMALL_ENTRIES)
    except Refusal:
        if best is None:
            raise
    assert best is not None
    if best.error > _NOTHING_LEFT:
        raise Exhausted("the solution is mostly fast modes that it cannot follow")
    return best._replace(cut_short=True)


def cautious(problem: Problem) -> tuple[Problem, float]:
    """The problem with a goal that is so many times finer, but no finer than the default.

    What a loose goal would let the steps drop may grow, as far as that is not ruled out.
    """
    goal, default = problem.goal, Goal.of(None, problem.backend.precision(problem.start))
    growth = math.exp(min(max(problem.spectrum.growth, 0), 100))
    caution = min(growth, max(goal.enough / default.enough, 1))
    finer = goal._replace(aim=goal.aim / caution, enough=goal.enough / caution)
    return problem._replace(goal=finer), caution


def target(problem: Problem) -> float:
    """How closely two runs must agree."""
    return max(problem.goal.aim, _CLOSEST, 64 * problem.eps)


def has_settled(problem: Problem, error: float, before: float) -> bool:
    """Whether finer steps are needless or useless, from the last two differences between runs."""
    if error <= target(problem) or (error <= problem.goal.enough / 2 and before < math.inf):
        return True
    return before / _CONVERGING < error <= problem.goal.promised


def first_count(problem: Problem) -> int:
    """The steps that meet the goal on the whole negative axis."""
    return math.ceil(math.log(max(problem.goal.aim, _CLOSEST)) / math.log(_WORST_ON_THE_AXIS)) + 1


def legs(stops: Array, count: int, effort: int) -> list[Leg]:
    """Steps of at most 1/count of the next stop, each cut in `effort`. Even stops share theirs."""
    route, sigma, h = [], 0.0, math.inf
    for stop in stops.tolist():
        steps = effort * math.ceil(count * (stop - sigma) / stop)
        if abs(stop - sigma) <= _SAME_STEP * stop:
            steps = 0
        elif not abs(sigma + steps * h - stop) <= _SAME_STEP * stop:
            h = (stop - sigma) / steps
        route.append(Leg(sigma, h, steps))
        sigma = sigma + steps * h
    return route


def _runs(problem: Problem, budget: Budget) -> Iterator[tuple[list[Leg], Array, Array]]:
    """Ever finer steps, with the solution before them and theirs, until the budget ends it."""
    coarse, effort = None, 1
    while True:
        route = legs(problem.stops, first_count(problem), effort)
        budget.require(
            sum(leg.steps for leg in route)
            * _DEGREE
            * elimination.plan(problem.A).solve_cost(*problem.start.shape)
        )
        u, results, stepper = problem.start, [], None
        for sigma, h, count in route:
            if stepper is None or stepper.h != h:
                stepper = None  # frees the old factors before the new are made
                stepper = Stepper(problem, h, budget)
            for k in range(count):
                u = stepper.step(u, sigma + k * h)
            results.append(u)
        fine, stepper = problem.backend.xp.stack(results), None
        if not is_finite(problem.backend, fine):
            raise Refusal("its steps overflow")
        if coarse is not None:
            yield route, coarse, fine
        coarse, effort = fine, 2 * effort


@cache
def factors(real: bool) -> list[Factor]:
    """The approximant's factors. The one that vanishes at infinity comes last."""
    zeros, poles = (_roots(degree, sign) for degree, sign in ((_DEGREE - 1, 1), (_DEGREE, -1)))
    last = Factor(poles[0].real, poles[0].real, identity=False)
    result = []
    for a, q in zip(zeros, poles[1:], strict=True):
        if real:
            result.append(Factor(q, 1j * (q - a) * (q - a.conjugate()) / q.imag, pair=True))
        else:
            result += [Factor(q, a - q), Factor(q.conjugate(), (a - q).conjugate())]
    # Each factor tends to 1 at infinity, so the last one makes up the value 1 at z = 0.
    scale = math.prod(abs(q / a) ** 2 for a, q in zip(zeros, poles[1:], strict=True))
    return [*result, last._replace(weight=last.weight * scale)]


def _roots(degree: int, sign: int) -> list[complex]:
    """The numerator's (+) or denominator's (−) roots in the upper half-plane, to the last bit."""
    whole = 2 * _DEGREE - 1
    exact = [
        sign**k * math.comb(degree, k) * math.factorial(whole - k) for k in range(degree, -1, -1)
    ]
    roots = []
    for z in sorted((z for z in np.roots(np.array(exact, float)) if z.imag >= 0), key=np.imag):
        x, y, real, imaginary = Fraction(z.real), Fraction(z.imag), Fraction(0), Fraction(0)
        for c in exact:  # one step of Newton's method, from an exact residual
            real, imaginary = real * x - imaginary * y + c, real * y + imaginary * x
        roots.append(complex(z - complex(real, imaginary) / np.polyval(np.polyder(exact), z)))
    return roots
