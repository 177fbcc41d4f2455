"""Summing a series of vectors for several times at once. Taylor's and Chebyshev's share this."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial
from itertools import chain, islice, pairwise, repeat
from typing import Any, NamedTuple

import numpy as np

from phimat._kernel.forcing import monomials
from phimat_backends import Array

from ... import costs
from ...operator.keeping import Place
from ...operator.sparse_matrix import SparseMatrix
from ...problem import OVERFLOW, Attempt, Budget, Problem, Route, Run, extremes, worst

# Terms are added in runs, each by one matrix product and with one look at the device. A run should
# stay in the cache, but a longer one passes less often over the sums of many times.
_SHORT_RUN, _LONG_RUN, _RUN_ENTRIES = 8, 128, 1 << 17
_MARGIN = 4  # a sum is typically this much smaller than its largest term would suggest
_GROUP_ENTRIES, _NARROWEST = 1 << 16, 8  # of a term; and the columns that make a product pay
_OFTEN = 60  # products, which repay the choice of a faster format


class Frame(NamedTuple):
    """The matrix B = (tA − centre)/radius, in whose powers a series runs."""

    scale: float  # |t|/radius
    shift: complex  # −centre/radius

    @classmethod
    def around(cls, t: complex, edge: complex, radius: float, least: float, lag: int) -> "Frame":
        """The frame whose centre lies `lag` radii to the left of an edge.

        Its numbers are rounded, so that other step lengths get the same B, which is kept.
        """
        scale = abs(t) / max(radius, least)
        scale = _short(scale) if radius > least else 2.0 ** (math.floor(2 * math.log2(scale)) / 2)
        shift = lag - edge * (scale / abs(t))
        real, imaginary = _short(shift.real), _short(shift.imag)
        return cls(scale, complex(real, imaginary) if imaginary else real)


def _short(x: float) -> float:
    fraction, exponent = math.frexp(x)
    return math.ldexp(round(fraction * 2.0**44), exponent - 44)


class Weights(NamedTuple):
    table: Array  # (times, terms)
    last: Array  # the sizes of its last row
    lengths: Array  # of its rows, less the zeros at their ends
    likely: int  # the number of terms that the series needs, if they keep their size


def weights(find: Callable[..., Array], theta: Array, *key: Hashable, eps: float) -> Weights:
    """Of the table find(θ, *key). Those for a lone θ are kept, since steps tend to recur."""
    if len(theta) == 1:
        return _kept_weights(find, (theta.item(),), key, eps)
    return _weights(find, theta, key, eps)


def _weights(find: Callable[..., Array], theta: Any, key: tuple[Any, ...], eps: float) -> Weights:
    last = np.abs((table := find(np.asarray(theta), *key))[-1])
    likely = int(np.flatnonzero(last >= last.max() * eps / _MARGIN)[-1]) + 2
    return Weights(table, last, len(last) - (table[:, ::-1] != 0).argmax(axis=1), likely)


_kept_weights = lru_cache(maxsize=32)(_weights)


class Partial(NamedTuple):
    length: int  # of the terms so far
    sums: Array  # (times, n, columns)
    terms: Array  # those of the latest run, without their weights


def partial_sums(
    steps: "Steps", frame: Frame, sign: float, weights: Weights, budget: Budget
) -> Iterator[Partial]:
    """Σₖ weights[i, k]·xₖ for each time i, after each run of the terms of `_recurrence`."""
    problem, shape, (times, length) = steps.problem, steps.u.shape, weights.table.shape
    backend, table, each = problem.backend, problem.upload(weights.table), term_cost(problem)
    likely = min(max(weights.likely, problem.p + 2), length)  # where one run ends
    most = min(max(times, _SHORT_RUN, _RUN_ENTRIES // math.prod(shape)), _LONG_RUN, likely + 8)
    later = min(max(likely // 16, 3), most)
    ends = [0, *range(likely, 1, -most)[::-1], *range(likely + later, length + 1, later)]

    # On the host the terms are formed in place, since fresh memory costs as much as a product.
    rows = backend.scratch((most + 1, *shape), table)
    slots = (
        repeat(None)
        if rows is None
        else chain.from_iterable(rows[: b - a] for a, b in pairwise(ends))
    )
    terms = _recurrence(steps, frame, sign, slots, likely > _OFTEN or len(steps.stops) > times)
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
        yield Partial(last, sums, stack)


def _recurrence(
    steps: "Steps", frame: Frame, sign: float, slots: Iterator[Array], often: bool
) -> Iterator[Array]:
    """From the present state, xₖ₊₁ = Bxₖ; or with a sign, xₖ₊₁ = 2Bxₖ + sign·xₖ₋₁ and x₁ = Bx₀."""
    problem, u, backend, p = steps.problem, steps.u, steps.problem.backend, steps.problem.p
    scale, shift = (2 * frame.scale, 2 * frame.shift) if sign else frame
    product = problem.A.affine(
        Place.of(backend, u), scale * problem.direction, shift, often or steps.sigma > 0
    )
    y = earlier_y = problem.upload(problem.state(None, steps.sigma).y) if p else 0.0
    if p:
        J = problem.upload(scale / abs(problem.t) * np.array(monomials(p)) + shift * np.eye(p))
        F = backend.reshape(problem.forcing, (p, -1)) * (scale / abs(problem.t))
    if (slot := next(slots)) is not None:
        slot[...] = u
    earlier, factor = u, 0.0
    yield u
    for slot in slots:
        onto = earlier * factor if slot is None else np.multiply(earlier, factor, slot)
        if p:
            onto += backend.reshape(y @ F, u.shape)
            earlier_y, y = y, J @ y + factor * earlier_y
        earlier, u = u, product(u, onto)
        if factor != sign:
            u *= 0.5
            y, factor = y * 0.5, sign
        yield u


def term_cost(problem: Problem) -> float:
    n, columns = problem.start.shape
    passes = 2 + (1 + problem.p / 2 if problem.p else 0)
    return problem.A.product_cost(columns) + costs.passes(passes, n * columns)


def cost(problem: Problem, steps: float, terms: float) -> float:
    """For this many steps, of this many terms each."""
    n, columns = problem.start.shape
    outputs = len(problem.stops) * terms * (n * columns * costs.MULTIPLY_ADD + 4 * costs.STREAM)
    return steps * (terms * term_cost(problem) + 100 * costs.CALL) + outputs


def route(name: str, problem: Problem, run: Run, cost: float) -> Route:
    if problem.start.shape[1] > _NARROWEST and isinstance(problem.A, SparseMatrix):
        run = partial(_in_groups, run)
    return Route(name, run, cost, costs.iteration_limit(term_cost(problem)))


def _in_groups(run: Run, problem: Problem, budget: Budget, again: bool) -> Attempt:
    """A route on a few columns at a time, so that on the host a run of terms stays in the cache."""
    (n, columns), xp = problem.start.shape, problem.backend.xp
    width = max(_GROUP_ENTRIES // n, _NARROWEST)
    if columns < 2 * width or not problem.backend.on_host(problem.start):
        return run(problem, budget, again)
    parts = (
        problem.columns(first, min(first + width, columns)) for first in range(0, columns, width)
    )
    attempts = [run(part, budget, again) for part in parts]
    return Attempt(xp.concat([x.u for x in attempts], axis=-1), max(x.error for x in attempts))


class Steps:
    """The way from σ = 0 to 1: the results so far, and a bound on what rounding did to them.

    An error made on the way grows at most like e^(growth·σ). It is held against the size of
    the solution at each stop, in the user's variables.
    """

    def __init__(self, problem: Problem, growth: float) -> None:
        self.problem, self.growth = problem, growth
        self.sigma, self.stops, self.u = 0.0, problem.stops, problem.start
        self.results: list[Array] = []
        self.noise: Array = None
        self.error = 0.0

    def waits(self, h: float) -> Array:
        """How far off the stops within a step of length h are; and last, the step's end."""
        waits = self.stops - self.sigma
        return waits if h >= waits[-1] else np.append(waits[waits <= h], h)

    def advance(self, waits: Array, sums: Array, sizes: Array, roundoffs: Array) -> None:
        """Take a step, whose sums have these norms and so many roundoffs in all."""
        problem, wait = self.problem, float(waits[-1])
        passed = int((self.stops - self.sigma).searchsorted(wait, "right"))
        if not extremes(sizes)[1] < math.inf:
            raise OverflowError(OVERFLOW)
        noise = problem.eps * roundoffs + (self._carried(waits) if self.sigma else 0)
        self.sigma, self.stops = self.sigma + wait, self.stops[passed:]
        self.u, self.noise, left = sums[-1, ...], noise[-1], sizes[-1]
        if passed:
            self.results.append(sums[:passed, ...])
            sizes = sizes[:passed] if problem.units is None else problem.sizes(self.results[-1])
            self.error = max(self.error, worst(noise[:passed], sizes) * problem.largest_unit)
        if len(self.stops) and not problem.p and not left.any():  # all has underflowed
            self.results.append(problem.backend.xp.stack([self.u] * len(self.stops)))
            self.error = max(self.error, worst(self._carried(self.stops - self.sigma), left))
            self.stops = self.stops[:0]

    def _carried(self, waits: Array) -> Array:
        return np.where(self.noise > 0, self.noise * np.exp(self.growth * waits)[:, None], 0)

    def solution(self) -> Array:
        first, *rest = self.results
        return self.problem.backend.xp.concat(self.results) if rest else first
