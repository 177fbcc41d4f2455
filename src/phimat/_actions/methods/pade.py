"""The method for any stiff matrix: steps of the [6/7] Padé approximant, halved until two agree.

The approximant is applied as a product of factors, one solve each, since its partial fractions
cancel. LU does not mix large entries with tiny ones, so a rate matrix keeps both. The approximant
is L-stable, of order 13: it vanishes at infinity, and so damps whatever is fast, even if the
exponential does not. `FastModes` makes sure that this is right.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from phimat._operators import factorization
from phimat._operators.costs import Budget, MethodFailed, OutOfBudget
from phimat._operators.factorization import Elimination, Resolvent
from phimat._operators.spectrum import VANISHES
from phimat._operators.vectors import is_finite, worst
from phimat_backends import Array, real_part

from . import (
    OVERFLOW,
    SMALL_ENTRIES,
    ActionMethod,
    Approximation,
    Augmented,
    Goal,
    LinearODE,
    if_lu_suits,
    logger,
)

_DEGREE = 7  # odd, so that real data take one real pole and three complex ones
_WORST_ON_THE_AXIS = 0.026  # the error of one step at its worst negative z; N steps give its power
_CLOSEST = 1e-12  # two runs need not agree better: the finer is 2¹³ times better still
_ENTRIES_AGREE = 1e-4  # so must each entry for a rate matrix, relative to itself
_DEMANDING_EFFORT = 16  # the steps that this or a wave takes, over those for diffusion
_NOTHING_LEFT = 100.0  # a result that may lack this many times its size is not returned
_CONVERGING = 4.0  # a difference that falls so much with one halving shows that the end is near
_SOLVES_ADD_UP = 10  # the errors of a step's solves, with their weights, over that of one
_SAME_STEP = 4 * 2.0**-53  # evenly spaced times differ by this much from being so


class Factor(NamedTuple):
    """identity·I + weight·(pole − z)⁻¹; for a `pair` of conjugate poles, the real part of that."""

    pole: complex
    weight: complex
    identity: bool = True
    pair: bool = False


class Leg(NamedTuple):
    """The way from one output time to the next."""

    sigma: float
    h: float
    steps: int


class PadeStepper:
    """Steps of one length h."""

    def __init__(self, problem: LinearODE, h: float, budget: Budget) -> None:
        backend, xp = problem.backend, problem.backend.xp
        self.problem, self.h = problem, h
        self.factors = factors(real=not backend.is_complex(problem.start))
        wide = xp.complex64 if backend.precision(problem.start) == 24 else xp.complex128
        self.complex = problem._replace(
            start=backend.cast(problem.start, wide), forcing=backend.cast(problem.forcing, wide)
        )
        self.accuracy = problem.goal.aim * h / _SOLVES_ADD_UP
        self.solvers = [
            self.problem_of(f).resolvent(f.pole / h / abs(problem.t), budget) for f in self.factors
        ]

    def problem_of(self, factor: Factor) -> LinearODE:
        return self.complex if factor.pair else self.problem

    def apply(self, i: int, x: Augmented) -> tuple[Augmented, Augmented]:
        """Factor i times x, and the solution that went into it."""
        factor, backend = self.factors[i], self.problem.backend
        problem = self.problem_of(factor)
        cast = Augmented(backend.cast(x.u, problem.start.dtype), x.y)
        image = problem.solve_augmented(self.solvers[i], cast, self.accuracy)
        u, y = image.u * (factor.weight / self.h), image.y * (factor.weight / self.h)
        if factor.pair:
            u, y = real_part(backend, u), y.real
        return Augmented(u + x.u, y + x.y) if factor.identity else Augmented(u, y), image

    def step(self, u: Array, sigma: float) -> Array:
        x = Augmented(u, self.problem.y(sigma))
        for i in range(len(self.factors)):
            x, _ = self.apply(i, x)
        return x.u


def candidates(problem: LinearODE, cheapest: float) -> list[ActionMethod]:
    estimate = partial(cost, problem, problem.entrywise or problem.spectrum.waves)
    return if_lu_suits("pade", _solve, problem, estimate, cheapest, entrywise=True)


def cost(problem: LinearODE, demanding: bool, plan: Elimination) -> float:
    """For two runs, or as many as tiny entries or waves typically take."""
    effort, legs = _DEMANDING_EFFORT if demanding else 2, _legs(problem, 1)
    poles = 2 * _DEGREE if problem.backend.is_complex(problem.start) else _DEGREE  # as real ones
    factorisations = len({leg.h for leg in legs}) * (1 + math.log2(effort)) * plan.cost
    steps = sum(leg.steps for leg in legs) * (2 * effort - 1)
    return poles * (factorisations + 2 * steps * plan.solve_cost(*problem.start.shape))


def _solve(problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    mass = problem.A.mass
    if problem.spectrum.damping > VANISHES and (not mass or mass.definite):
        raise MethodFailed(OVERFLOW)  # the modes grow on average, and the steps would damp them
    problem, caution = cautious(problem)
    fast_modes = FastModes(problem, budget)

    def judge(legs: list[Leg], u: Array, coarse: Array, difference: float) -> Approximation:
        lost = fast_modes.lost([leg.h for leg in legs], u)
        lost = lost if lost <= fast_modes.target else min(lost * caution, max(lost, 1))
        found = Approximation(u, max(difference, lost), measured=True)
        if not problem.entrywise or lost > max(_target(problem), difference):
            return found
        caveat = "" if problem.entries_agree(u, coarse, _ENTRIES_AGREE) else SMALL_ENTRIES
        return found._replace(u=problem.backend.xp.abs(u), caveat=caveat)

    def distance(u: Array, coarse: Array) -> float:
        return problem.error(u - coarse, u)

    found = by_halving(problem, budget, partial(_take_steps, problem, budget), distance, judge)
    if found.cut_short and found.error > _NOTHING_LEFT:
        raise OutOfBudget("the solution is mostly fast modes that it cannot follow")
    return found


def by_halving(
    problem: LinearODE,
    budget: Budget,
    run: Callable[[list[Leg]], Any],
    distance: Callable[[Any, Any], float],
    judge: Callable[[list[Leg], Any, Any, float], Approximation],
) -> Approximation:
    """Halve the steps until two runs agree, and the `judge` of the finer finds no more error.

    If the budget ends first, the last result that was judged is returned, as cut short.
    """
    goal, target, found = problem.goal, _target(problem), None
    each = _DEGREE * factorization.elimination(problem.A).solve_cost(*problem.start.shape)
    fine, before, effort = None, math.inf, 1
    try:
        while True:
            legs, effort = _legs(problem, effort), 2 * effort
            budget.require((steps := sum(leg.steps for leg in legs)) * each)
            coarse, fine = fine, run(legs)
            if coarse is None:
                continue
            difference = distance(fine, coarse)
            logger.debug("%d steps differ by %.1e from half as many", steps, difference)
            if before < math.inf and target < difference < min(before, 1) / _CONVERGING:
                budget.draw_reserve()
            agree = difference <= target or (difference <= goal.enough / 2 and before < math.inf)
            stalled = before / _CONVERGING < difference <= goal.promised
            before = difference
            if agree or stalled:
                found = judge(legs, fine, coarse, difference)
                if found.error <= max(target, difference) and not found.caveat:
                    return found
    except MethodFailed:
        if found is None:
            raise
        return found._replace(cut_short=True)


def cautious(problem: LinearODE) -> tuple[LinearODE, float]:
    """The problem with a goal that is so many times finer, but no finer than the default.

    What a loose goal would let the steps drop may grow, as far as that is not ruled out.
    """
    goal, default = problem.goal, Goal.of(None, problem.backend.precision(problem.start))
    growth = math.exp(min(max(problem.spectrum.growth, 0), 100))
    caution = min(growth, max(goal.enough / default.enough, 1))
    finer = goal._replace(aim=goal.aim / caution, enough=goal.enough / caution)
    return problem._replace(goal=finer), caution


def _target(problem: LinearODE) -> float:
    """How closely two runs must agree."""
    return max(problem.goal.aim, _CLOSEST, 64 * problem.eps)


def _legs(problem: LinearODE, effort: int) -> list[Leg]:
    """Steps that meet the goal on the whole negative axis, each cut in `effort`.

    Evenly spaced times share their step length, and so their factors.
    """
    aim = max(problem.goal.aim, _CLOSEST)
    count = math.ceil(math.log(aim) / math.log(_WORST_ON_THE_AXIS)) + 1
    legs, sigma, h = [], 0.0, math.inf
    for end in problem.times.tolist():
        steps = effort * math.ceil(count * (end - sigma) / end)
        if abs(end - sigma) <= _SAME_STEP * end:
            steps = 0
        elif not abs(sigma + steps * h - end) <= _SAME_STEP * end:
            h = (end - sigma) / steps
        legs.append(Leg(sigma, h, steps))
        sigma = sigma + steps * h
    return legs


def _take_steps(problem: LinearODE, budget: Budget, legs: list[Leg]) -> Array:
    u, results, stepper = problem.start, [], None
    for sigma, h, count in legs:
        if stepper is None or stepper.h != h:
            stepper = None  # frees the old factors before the new are made
            stepper = PadeStepper(problem, h, budget)
        for k in range(count):
            u = stepper.step(u, sigma + k * h)
        results.append(u)
    if not is_finite(problem.backend, u := problem.backend.xp.stack(results)):
        raise MethodFailed("its steps overflow")
    return u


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


# The check on fast modes

_RESOLVED = 6.0  # a Padé step of length h keeps the size of modes up to this over h
_NEARLY = 1.5  # and of those this much faster, nearly
_MORE_EFFORT = 4  # after a failure, since weakly damped modes need more steps
_OWN_ROUNDING = 1e3  # roundoffs, below which the check sees nothing
_RUNG = 8.0  # the ratio of successive step lengths, each of which damps modes within this factor
_REPEATS = 16  # steps of one length, which take a real mode down by 1e-16
# The filter (hz/(hz − 4))³² passes 3% at |hz| = 8, and under 1e-17 at 1.2, where Padé is exact.
_FILTER_POLE, _FILTER_POWER, _FILTER_PASSES = 4.0, 32, 0.03
_FLOOR = 100  # a solution that decays further counts as this many roundoffs of its first size
_DEEP_FALL = 30  # of the solution's size; beyond it, the check's own rounding would show
_DAMPING_STEPS = 16  # of backward Euler, for the modes that the discs show to be damped


class FastModes:
    """Whether the fast modes that the steps wipe out have really died.

    Fast waves should survive, and two step lengths would agree on losing them. Often Gershgorin's
    discs show that all that is fast is damped. Where they cannot, the start is sent through
    Crank–Nicolson steps of rising length. Those keep the size of an undamped mode of any frequency,
    yet soon remove a damped one near 1/h. What fast content is left is what may have been lost.
    """

    def __init__(self, problem: LinearODE, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.cleared: dict[int, float] = {}  # by time: the frequency above which all has died
        self.target = max(problem.goal.enough / 4, _OWN_ROUNDING * problem.eps)
        self.effort, self.left = 1, math.inf  # how many steps it takes, and what they last left

    def lost(self, lengths: list[float], u: Array) -> float:
        """The relative size of what may be missing from u, which steps of these lengths made."""
        problem, cleared = self.problem, math.inf
        first = np.maximum(problem.sizes(problem.start), problem.sizes(u).max(axis=0))
        sizes = np.maximum(problem.sizes(u), _FLOOR * problem.eps * first)
        for i, (sigma, h) in enumerate(zip(problem.times.tolist(), lengths, strict=True)):
            cleared = min(cleared, self.cleared.get(i, math.inf))
            if cleared <= _NEARLY * _RESOLVED / h:
                continue
            fall = max(worst(first, sizes[i]), 1)
            # A bound on |z| for the modes that have not decayed enough by this time
            decay, spectrum = math.log(fall / self.target) / sigma, problem.spectrum
            reach = min(cleared, math.hypot(spectrum.height(decay), max(spectrum.right, decay)))
            if reach > _RESOLVED / h:
                error = self._survivors(sigma, h, reach, sizes[i], fall)
                if error > self.target:
                    return error
            cleared = self.cleared[i] = min(reach, _RESOLVED / h)
        return 0.0

    def _survivors(self, sigma: float, h: float, reach: float, sizes: Array, fall: float) -> float:
        """Weakly damped modes need more steps, which are added for as long as they help."""
        while True:
            # The first descent leaves its own rounding errors, which a second one removes.
            shares = (0.9, 0.1) if fall > _DEEP_FALL or self.effort > 1 else (1.0,)
            x = Augmented(self.problem.start, self.problem.y(0.0))
            for share in shares:
                x = self._descend(x, share * sigma, h, reach)
            error = worst(self._fast_content(x, h, self.target * sizes), sizes)
            logger.debug("fast modes up to %.1e hold at most %.1e of the result", reach, error)
            if error <= self.target:
                return error
            self.effort *= _MORE_EFFORT
            helped, self.left = error < self.left / 2, error
            if not helped:
                return error

    def _descend(self, x: Augmented, time: float, h: float, reach: float) -> Augmented:
        """Steps of rising length, from 1/reach to about h, which take at most `time` together."""
        rungs = math.ceil(math.log(reach * h / _FILTER_POLE, _RUNG))
        poles = [*(reach * _RUNG ** -np.arange(rungs)).tolist(), _FILTER_POLE / h]
        if self.problem.spectrum.norm > _RUNG * reach:
            poles.insert(0, _RUNG * reach)
            solver = self._solver(poles[0])
            for _ in range(_DAMPING_STEPS):
                x = self._combine(solver, x, poles[0], 0)
        for q in poles:
            # The long steps need most of the time, and the short ones can do with little.
            repeats = int(time * q / 2)
            repeats = repeats if q == poles[-1] else min(repeats // 2, _REPEATS * self.effort)
            solver, time = self._solver(q), time - 2 * repeats / q
            for _ in range(repeats):
                x = self._combine(solver, x, 2 * q, -1)
        return x

    def _fast_content(self, x: Augmented, h: float, allowed: Array) -> Array:
        solver = self._solver(_FILTER_POLE / h)
        for _ in range(_FILTER_POWER):
            x = self._combine(solver, x, -solver.q, 1)
            if ((sizes := self.problem.sizes(x.u)) <= _FILTER_PASSES * allowed).all():
                break
        return sizes

    def _solver(self, q: float) -> Resolvent:
        return self.problem.resolvent(q / abs(self.problem.t), self.budget)

    def _combine(
        self, solver: Resolvent, x: Augmented, weight: complex, identity: int
    ) -> Augmented:
        """(weight·(q − M)⁻¹ + identity·I)x, where M is the augmented system's matrix."""
        accuracy = self.problem.goal.enough * _FILTER_PASSES / 4
        u, y = self.problem.solve_augmented(solver, x, accuracy)
        return Augmented(weight * u + identity * x.u, weight * y + identity * x.y)
