"""Summing a series of vectors for several times at once. Taylor's and Chebyshev's share this."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from phimat_backends import Array

from ... import costs
from ...operator.sparse_matrix import SparseMatrix
from ...problem import OVERFLOW, Attempt, Budget, Problem, Route, Run, norms, worst

# Terms are added in runs, each by one matrix product and with one look at the device. A longer
# run wastes more terms at the end, but passes less often over the sums of many times.
_SHORT_RUN, _LONG_RUN = 8, 128
_MARGIN = 4  # a sum is typically this much smaller than its largest term would suggest
_GROUP_ENTRIES, _NARROWEST = 1 << 16, 8  # of a term; and the columns that make a product pay


class Partial(NamedTuple):
    length: int  # of the terms so far
    sums: Array  # (times, n, columns)
    latest: list[Array]  # the last two terms, without their weights


def partial_sums(
    problem: Problem, terms: Iterator[Array], weights: Array, budget: Budget
) -> Iterator[Partial]:
    """Σₖ weights[i, k]·terms[k] for each time i, after each run of terms."""
    xp, (times, length) = problem.backend.xp, weights.shape
    most, each = min(max(times, _SHORT_RUN), _LONG_RUN), term_cost(problem)
    table, shape = problem.upload(weights), problem.start.shape
    latest: list[Array] = []
    sums = xp.zeros((times, *shape), dtype=table.dtype, device=problem.backend.device(table))
    # One run ends where the series would, if its terms kept their size.
    sizes = np.abs(weights[-1])
    likely = min(int(np.flatnonzero(sizes >= sizes.max() * problem.eps / _MARGIN)[-1]) + 3, length)
    later = min(most // 2, 2 * _SHORT_RUN)
    ends = sorted([*range(likely, 1, -most), *range(likely + later, length + 1, later)])
    for first, last in pairwise([0, *ends]):
        budget.spend((last - first) * each)
        if times == 1 and shape[1] > 1 and problem.backend.on_host(table):
            # A block is wide enough for the cache to matter more than the number of calls.
            for weight, term in zip(weights[0, first:last].tolist(), terms, strict=False):
                sums += weight * term
                latest = [*latest[-1:], term]
        else:
            latest = list(islice(terms, last - first))
            flat = xp.reshape(xp.stack(latest), (last - first, -1))
            more = xp.reshape(table[:, first:last] @ flat, sums.shape)
            if first:
                sums += more
            else:
                sums = more
        yield Partial(last, sums, latest[-2:])


def term_cost(problem: Problem) -> float:
    n, columns = problem.start.shape
    passes = 3 + (2 + problem.p if problem.p else 0)
    return problem.A.product_cost(columns) + costs.passes(passes, n * columns)


def cost(problem: Problem, steps: float, terms: float) -> float:
    """For this many steps, of this many terms each."""
    n, columns = problem.start.shape
    outputs = len(problem.stops) * terms * (n * columns * costs.MULTIPLY_ADD + 4 * costs.STREAM)
    return steps * (terms * term_cost(problem) + 100 * costs.CALL) + outputs


def route(name: str, problem: Problem, run: Run, cost: float, rank: int) -> Route:
    run = partial(_in_groups, run) if isinstance(problem.A, SparseMatrix) else run
    return Route(name, run, cost, costs.iteration_limit(term_cost(problem)), rank)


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
        self.sizes = norms(problem.backend, self.u)
        self.results: list[Array] = []
        self.noise, self.error = np.zeros(problem.start.shape[1]), 0.0
        self.largest_unit = 1.0
        if problem.units is not None:
            self.largest_unit = float(problem.backend.xp.max(problem.units))

    def waits(self, h: float) -> Array:
        """How far off the stops within a step of length h are; and last, the step's end."""
        waits = self.stops - self.sigma
        return waits if h >= waits[-1] else np.append(waits[waits <= h], h)

    def advance(self, waits: Array, sums: Array, theta: Array, hump: Array) -> None:
        """Take a step. Rounding A costs θ roundoffs of each sum, and adding up one of `hump`."""
        problem, passed = self.problem, np.count_nonzero(self.stops - self.sigma <= waits[-1])
        sizes = norms(problem.backend, sums)
        if not np.isfinite(sizes).all():
            raise OverflowError(OVERFLOW)
        noise = problem.eps * (theta[:, None] * sizes + hump) + self._carried(waits)
        self.sigma, self.stops = self.sigma + float(waits[-1]), self.stops[passed:]
        self.u, self.sizes, self.noise = sums[-1, ...], sizes[-1], noise[-1]
        if passed:
            self.results.append(sums[:passed, ...])
            sizes = sizes[:passed] if problem.units is None else problem.sizes(self.results[-1])
            self.error = max(self.error, worst(noise[:passed] * self.largest_unit, sizes))
        if len(self.stops) and not problem.p and not self.sizes.any():  # all has underflowed
            self.results.append(problem.backend.xp.stack([self.u] * len(self.stops)))
            self.error = max(self.error, worst(self._carried(self.stops - self.sigma), 0))
            self.stops = self.stops[:0]

    def _carried(self, waits: Array) -> Array:
        return np.where(self.noise > 0, self.noise * np.exp(self.growth * waits)[:, None], 0)

    def solution(self) -> Array:
        return (
            self.results[0]
            if len(self.results) == 1
            else self.problem.backend.xp.concat(self.results)
        )
