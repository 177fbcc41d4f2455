"""A series of vectors summed for several times at once; and the method by Taylor's series.

Both Taylor's and Chebyshev's series run in the powers of a shifted and scaled matrix B. Only their
coefficients depend on the time, so one set of products serves all the output times in a step.

Taylor's is the method for rate matrices, where it is called uniformisation. If A has no negative
entry off its diagonal and w has none at all, a large enough d makes every term of the series of
A + dI nonnegative. Nothing cancels, so each entry of the result is accurate relative to itself.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial
from itertools import chain, islice, pairwise, repeat
from typing import Any, NamedTuple

import numpy as np

from phimat._operators import costs
from phimat._operators.costs import Budget
from phimat._operators.sparse import SparseMatrix
from phimat._operators.vectors import extremes, norms, worst
from phimat_backends import Array, borrow

from . import OVERFLOW, ActionMethod, Approximation, LinearODE, Run

OTHER_RADIUS = 1.0271  # any radius serves, so a second run takes another, at little more cost
# Terms are added in runs, each by one matrix product and with one look at the device. A run should
# stay in the cache, but a longer one passes less often over the sums of many times.
_SHORT_RUN, _LONG_RUN, _RUN_ENTRIES = 8, 128, 1 << 17
_MARGIN = 4  # a sum is typically this much smaller than its largest term would suggest
# Many columns go in groups, so that a term stays in the cache; but fewer make a product dear.
_GROUP_ENTRIES, _NARROWEST = 1 << 16, 8
_OFTEN = 60  # products, which repay the choice of a faster format

# For Taylor's series, by the bits of the arithmetic: the longest step θ whose weights e^±θ leave
# the data most of the range; and the smallest share of the largest entry that it goes on for.
_LONGEST = {24: 16.0, 53: 256.0}
_FLOOR = {24: 1e-25, 53: 1e-250}
_SUMMING = 4  # the roundoffs that a sum of positive terms typically carries


class Frame(NamedTuple):
    """The matrix B = (tA − centre)/radius, in whose powers a series runs."""

    scale: float  # |t|/radius
    shift: complex  # −centre/radius

    @classmethod
    def around(cls, t: complex, edge: complex, radius: float, least: float, lag: int) -> "Frame":
        """The frame whose centre lies `lag` radii to the left of an edge.

        Its numbers are rounded, so that other step lengths get the same B, which is cached.
        """
        scale = abs(t) / max(radius, least)
        scale = _short(scale) if radius > least else 2.0 ** (math.floor(2 * math.log2(scale)) / 2)
        shift = lag - edge * (scale / abs(t))
        real, imaginary = _short(shift.real), _short(shift.imag)
        return cls(scale, complex(real, imaginary) if imaginary else real)


def _short(x: float) -> float:
    """x without its last bits, which the rounding of t disturbs."""
    fraction, exponent = math.frexp(x)
    return math.ldexp(round(fraction * 2.0**44), exponent - 44)


class Coefficients(NamedTuple):
    table: Array  # (times, terms)
    last: Array  # the sizes of its last row
    lengths: Array  # of its rows, less the zeros at their ends
    likely: int  # the number of terms that the series needs, if they keep their size


def coefficients(
    find: Callable[..., Array], theta: Array, *key: Hashable, eps: float
) -> Coefficients:
    """Of the table find(θ, *key). Those for a lone θ are cached, since steps tend to recur."""
    if len(theta) == 1:
        return _cached_coefficients(find, (theta.item(),), key, eps)
    return _coefficients(find, theta, key, eps)


def _coefficients(
    find: Callable[..., Array], theta: Any, key: tuple[Any, ...], eps: float
) -> Coefficients:
    last = np.abs((table := find(np.asarray(theta), *key))[-1])
    likely = int(np.flatnonzero(last >= last.max() * eps / _MARGIN)[-1]) + 2
    return Coefficients(table, last, len(last) - (table[:, ::-1] != 0).argmax(axis=1), likely)


_cached_coefficients = lru_cache(maxsize=32)(_coefficients)


class PartialSum(NamedTuple):
    length: int  # of the terms so far
    sums: Array  # (times, n, columns)
    terms: Array  # those of the latest run, without their weights


def partial_sums(
    steps: "Steps", frame: Frame, sign: float, weights: Coefficients, budget: Budget
) -> Iterator[PartialSum]:
    """Σₖ weights[i, k]·xₖ for each time i, after each run of the terms of `_recurrence`."""
    problem, shape, (times, length) = steps.problem, steps.u.shape, weights.table.shape
    backend, table, each = problem.backend, problem.upload(weights.table), term_cost(problem)
    likely = min(max(weights.likely, problem.p + 2), length)  # where one run ends
    most = min(max(times, _SHORT_RUN, _RUN_ENTRIES // math.prod(shape)), _LONG_RUN, likely + 8)
    later = min(max(likely // 16, 3), most)
    ends = [0, *range(likely, 1, -most)[::-1], *range(likely + later, length + 1, later)]

    # On the host the terms are formed in place, since fresh memory costs as much as a product.
    rows: Array = None
    slots: Iterator[Array] = repeat(None)
    if problem.on_host:
        rows = borrow((most + 1, *shape), table.dtype)
        slots = chain.from_iterable(rows[: b - a] for a, b in pairwise(ends))
    terms = _recurrence(steps, frame, sign, slots, likely > _OFTEN or len(steps.times) > times)
    sums: Array = 0.0
    for first, last in pairwise(ends):
        budget.spend((last - first) * each)
        run = list(islice(terms, last - first))
        if rows is None:
            stack = backend.xp.stack(run)
            part = table[:, first:last] @ backend.reshape(stack, (len(run), -1))
            sums += backend.reshape(part, (times, *shape))
        elif first:  # the series of an early time ends early, and its sum is then left alone
            stack, done = rows[: len(run)], (weights.lengths > first).argmax()
            sums[done:] += backend.combine(table[done:, first:last], stack)
        else:
            sums += backend.combine(table[:, :last], stack := rows[:last])
        yield PartialSum(last, sums, stack)


def _recurrence(
    steps: "Steps", frame: Frame, sign: float, slots: Iterator[Array], often: bool
) -> Iterator[Array]:
    """From the present state, xₖ₊₁ = Bxₖ; or with a sign, xₖ₊₁ = 2Bxₖ + sign·xₖ₋₁ and x₁ = Bx₀."""
    problem, u, backend, p = steps.problem, steps.u, steps.problem.backend, steps.problem.p
    scale, shift = (2 * frame.scale, 2 * frame.shift) if sign else frame
    often = often or steps.sigma > 0
    product = problem.A.product(problem.place, scale * problem.direction, shift, often)
    y = earlier_y = problem.upload(problem.y(steps.sigma)) if p else 0.0
    if p:
        J = problem.upload(scale / abs(problem.t) * problem.J + shift * np.eye(p))
        C = backend.reshape(problem.forcing, (p, -1)) * (scale / abs(problem.t))
    if (slot := next(slots)) is not None:
        slot[...] = u
    earlier, factor = u, 0.0
    yield u
    for slot in slots:
        onto = earlier * factor if slot is None else np.multiply(earlier, factor, slot)
        if p:
            onto += backend.reshape(y @ C, u.shape)
            earlier_y, y = y, J @ y + factor * earlier_y
        earlier, u = u, product(u, onto)
        if factor != sign:
            u *= 0.5
            y, factor = y * 0.5, sign
        yield u


def term_cost(problem: LinearODE) -> float:
    n, columns = problem.start.shape
    passes = 2 + (1 + problem.p / 2 if problem.p else 0)
    return problem.A.product_cost(columns) + costs.passes(passes, n * columns)


def cost(problem: LinearODE, steps: float, terms: float) -> float:
    """For this many steps, of this many terms each."""
    n, columns = problem.start.shape
    outputs = len(problem.times) * terms * (n * columns * costs.MULTIPLY_ADD + 4 * costs.STREAM)
    return steps * (terms * term_cost(problem) + 100 * costs.CALL) + outputs


def method(name: str, problem: LinearODE, run: Run, cost: float) -> ActionMethod:
    if problem.start.shape[1] > _NARROWEST and isinstance(problem.A, SparseMatrix):
        run = partial(_in_groups, run)
    return ActionMethod(name, run, cost, costs.iteration_limit(term_cost(problem)))


def _in_groups(run: Run, problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    """A method on a few columns at a time, so that on the host a run of terms stays in cache."""
    (n, columns), xp = problem.start.shape, problem.backend.xp
    width = max(_GROUP_ENTRIES // n, _NARROWEST)
    if columns < 2 * width or not problem.backend.on_host(problem.start):
        return run(problem, budget, perturbed)
    parts = (
        problem.columns(first, min(first + width, columns)) for first in range(0, columns, width)
    )
    results = [run(part, budget, perturbed) for part in parts]
    return Approximation(xp.concat([x.u for x in results], axis=-1), max(x.error for x in results))


class Steps:
    """The way from σ = 0 to 1: the results so far, and a bound on what rounding did to them.

    An error made on the way grows at most like e^(growth·σ). It is held against the size of
    the solution at each output time, in the user's variables.
    """

    def __init__(self, problem: LinearODE, growth: float) -> None:
        self.problem, self.growth = problem, growth
        self.sigma, self.times, self.u = 0.0, problem.times, problem.start
        self.results: list[Array] = []
        self.noise: Array = None
        self.error = 0.0

    def waits(self, h: float) -> Array:
        """How far off the output times within a step of length h are; and last, the step's end."""
        waits = self.times - self.sigma
        return waits if h >= waits[-1] else np.append(waits[waits <= h], h)

    def advance(self, waits: Array, sums: Array, sizes: Array, roundoffs: Array) -> None:
        """Take a step, whose sums have these norms and so many roundoffs in all."""
        problem, wait = self.problem, float(waits[-1])
        passed = int((self.times - self.sigma).searchsorted(wait, "right"))
        if not extremes(sizes)[1] < math.inf:
            raise OverflowError(OVERFLOW)
        noise = problem.eps * roundoffs + (self._carried(waits) if self.sigma else 0)
        self.sigma, self.times = self.sigma + wait, self.times[passed:]
        self.u, self.noise, left = sums[-1, ...], noise[-1], sizes[-1]
        if passed:
            self.results.append(sums[:passed, ...])
            sizes = sizes[:passed] if problem.balancing is None else problem.sizes(self.results[-1])
            self.error = max(self.error, worst(noise[:passed], sizes) * problem.magnification)
        if len(self.times) and not problem.p and not left.any():  # all has underflowed
            self.results.append(problem.backend.xp.stack([self.u] * len(self.times)))
            self.error = max(self.error, worst(self._carried(self.times - self.sigma), left))
            self.times = self.times[:0]

    def _carried(self, waits: Array) -> Array:
        return np.where(self.noise > 0, self.noise * np.exp(self.growth * waits)[:, None], 0)

    def solution(self) -> Array:
        first, *rest = self.results
        return self.problem.backend.xp.concat(self.results) if rest else first


# Taylor's series


def taylor_candidates(problem: LinearODE) -> list[ActionMethod]:
    if not problem.entrywise:
        return []
    radius = abs(problem.t) / _taylor_frame(problem, 1.0).scale
    length = radius * problem.spectrum.lifetime(problem.p)
    steps = math.ceil(length / _LONGEST[problem.backend.precision(problem.start)])
    work = cost(problem, steps, length / steps + 9 * math.sqrt(length / steps) + 20)
    return [method("taylor", problem, _taylor, work)._replace(entrywise=True)]


def _taylor(problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    bits = problem.backend.precision(problem.start)
    frame = _taylor_frame(problem, OTHER_RADIUS if perturbed else 1.0)
    radius = abs(problem.t) / frame.scale
    h = _LONGEST[bits] / radius / max(abs(frame.shift), 1)  # the weights hold e^(−shift·θ) too
    steps = Steps(problem, problem.spectrum.growth)
    while len(steps.times):
        waits = steps.waits(h)
        theta = radius * waits
        weights = coefficients(_taylor_weights, theta, frame.shift, problem.p, eps=problem.eps)
        # The paths that end in a tiny entry spread their unlikely jumps evenly over the steps.
        floor = _FLOOR[bits] ** min(1.0, float(waits[-1] / steps.times[0]))
        for count, sums, terms in partial_sums(steps, frame, 0.0, weights, budget):
            weight = max(weights.last[count - 1 : count + 1].tolist()) / problem.eps
            latest = (terms[-1, ...] + terms[-2, ...]) * weight
            if count > problem.p + 1 and _is_negligible(problem, latest, sums, floor):
                break
        sizes = norms(problem.backend, sums)
        steps.advance(waits, sums, sizes, (_SUMMING + theta)[:, None] * sizes)
    return Approximation(steps.solution(), steps.error)


def _taylor_frame(problem: LinearODE, stretch: float) -> Frame:
    """The centre is −d, and the radius bounds the norm of the shifted system."""
    spectrum, p = problem.spectrum, problem.p
    d = max(-spectrum.least_diagonal, 0.0) if p else -spectrum.least_diagonal
    radius = max(spectrum.right + d, d if p else 0.0)
    extra = radius * (stretch - 1)
    return Frame.around(problem.t, -d - extra, radius + extra, max(p, 1.0), 0)


def _taylor_weights(theta: Array, shift: float, p: int) -> Array:
    """e^(−shift·θ)·θᵏ/k! for each θ, until θᵏ/k! is below 1e-270·e^θ."""
    length = int(theta[-1] + 36 * math.sqrt(theta[-1])) + 176 + p
    ratios = theta[:, None] / np.maximum(np.arange(length), 1)
    ratios[:, 0] = 1
    return np.cumprod(ratios, axis=1) * np.exp(-shift * theta)[:, None]


def _is_negligible(problem: LinearODE, terms: Array, sums: Array, floor: float) -> bool:
    xp, u = problem.backend.xp, sums[-1, ...]
    return not (xp.count_nonzero(terms > u) and xp.any(terms > u + floor * xp.max(u, axis=0)))
