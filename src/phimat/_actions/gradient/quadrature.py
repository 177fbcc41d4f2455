"""Gradients by Gauss's rule, from u and λ at its nodes. Any route may supply those.

The discs bound how fast the integrand can change, which fixes the nodes beforehand. Fast damped
modes live only near the ends of an interval, so the panels widen towards its middle.
"""

import math
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phimat_backends import Array

from .. import choose
from ..operator.sparse_matrix import SparseMatrix
from ..problem import Attempt, Budget, Problem, Route
from ..routes import small_entries
from ..routes.polynomial import chebyshev, taylor
from .adjoint import Gradient, Task, backward

_WIDENING = 8.0  # of one panel over the one before
_LIKE_ONE_PANEL = 18.0  # on such a panel, any decay is as hard as e^(−18x) on [−1, 1]
_DIGITS_TO_SPARE = 100  # the rule aims this far below the goal
_NODE_ENTRIES, _FEWEST_HELD, _MOST_HELD = 1 << 23, 32, 256  # u and λ are held at so many nodes
_FAR_ENTRIES = 12  # more nodes for a rate matrix, whose far entries are high powers of time


class Panel(NamedTuple):
    start: float
    length: float
    nodes: int
    repeats: int  # of such panels, in a row


def offers(task: Task, problem: Problem) -> list[Route]:
    """It costs sweeps forward and backward, and a pass over the pattern for each node."""
    gaps = np.diff(problem.stops, prepend=0)
    nodes = len(gaps) * sum(p.nodes * p.repeats for p in _panels(problem, gaps.mean()))
    entrywise = small_entries.is_positive(problem) and small_entries.are_promised(problem)
    (sweep,) = (taylor if entrywise else chebyshev).offers(problem._replace(entrywise=entrywise))
    cost = 4 * (sweep.cost + nodes * problem.A.product_cost(problem.start.shape[1]))
    return [Route("quadrature", partial(_solve, task), cost, 8 * sweep.limit)]


def _solve(task: Task, problem: Problem, budget: Budget, again: bool) -> Attempt:
    walk = _Walk(task, problem)
    edges = [0.0, *problem.stops.tolist()]
    for i in reversed(range(len(problem.stops))):
        walk.adjoint = walk.adjoint + task.g[i]
        walk.interval(edges[i], edges[i + 1], task.u[i - 1] if i else problem.start)
    walk.gradient.start = walk.adjoint
    return Attempt(walk.gradient, walk.error, measured=True)


class _Walk:
    def __init__(self, task: Task, problem: Problem) -> None:
        self.task, self.problem, self.gradient = task, problem, Gradient(task, problem)
        self.adjoint, self.error = np.zeros_like(problem.start), 0.0

    def interval(self, start: float, end: float, u: Array) -> None:
        """Take λ from `end` back to `start`, where the solution is u."""
        problem = self.problem
        if not self.task.places and not problem.p:
            self.adjoint = self._back(np.array([end - start]))[0]
            return
        groups = _groups(_panels(problem, end - start), _capacity(problem))
        edges = [start + group[0].start for group in groups] + [end]

        def advance(u: Array, k: int, marks: list[int]) -> list[Array]:
            return list(self._forward(u, edges[k], np.array([edges[m] for m in marks]) - edges[k]))

        for k, first in backward(0, len(groups), u, advance):
            rules = [(panel, *_gauss(panel.nodes)) for panel in groups[k]]
            waits = np.concatenate(
                [p.start - groups[k][0].start + p.length * x for p, x, _ in rules]
            )
            weights = np.concatenate([p.length * w for p, _, w in rules])
            length = edges[k + 1] - edges[k]
            adjoints = self._back(np.append(length - waits[::-1], length))
            self.adjoint, adjoints = adjoints[-1].copy(), adjoints[-2::-1]
            adjoints *= weights[:, None, None]
            if problem.p:
                monomials = problem.state(None, edges[k] + waits[:, None]).y
                self.gradient.forcing += np.tensordot(monomials, adjoints, (0, 0))
            if self.task.places:
                factors = adjoints, self._forward(first, edges[k], waits)
                self.gradient.add(*(x.swapaxes(0, 1).reshape(x.shape[1], -1) for x in factors))

    def _forward(self, u: Array, sigma: float, waits: Array) -> Array:
        """The solution after some waits, from u at σ. The monomials are expanded about σ."""
        p, h = self.problem.p, float(waits[-1])
        powers = range(p - 1, -1, -1)
        Y = [
            [math.comb(a, b) * sigma ** max(a - b, 0) * h ** (b + 1) for a in powers]
            for b in powers
        ]
        forcing = np.tensordot(np.reshape(Y, (p, p)), self.problem.forcing, 1)
        return self._solve(self.problem.A, u, forcing, waits)

    def _back(self, waits: Array) -> Array:
        # A weight of one sign keeps its tiny entries, whichever the sign.
        sign = -1 if np.isrealobj(self.adjoint) and self.adjoint.max() <= 0 else 1
        adjoints = self._solve(
            self.problem.A.transposed, sign * self.adjoint, self.problem.forcing[:0], waits
        )
        return adjoints if sign > 0 else -adjoints

    def _solve(self, A: SparseMatrix, start: Array, forcing: Array, waits: Array) -> Array:
        if not start.any() and not forcing.any():
            return np.zeros((len(waits), *start.shape), start.dtype)
        t, stops = self.problem.t * float(waits[-1]), waits / waits[-1]
        part = self.problem._replace(A=A, t=t, stops=stops, start=start, forcing=forcing)
        attempt = choose.solve(part)
        self.error = max(self.error, attempt.error)
        return np.require(attempt.u, requirements="W")


def _capacity(problem: Problem) -> int:
    return min(max(_NODE_ENTRIES // problem.start.size, _FEWEST_HELD), _MOST_HELD)


def _panels(problem: Problem, length: float) -> list[Panel]:
    """Even or widening panels for an interval, whichever have fewer nodes."""
    width = problem.spectrum.right - problem.spectrum.left
    edges, edge = [0.0], 2 * _LIKE_ONE_PANEL / max(width, 1)
    while edge < length / 2:
        edges, edge = [*edges, edge], edge * _WIDENING
    rising = [_panel(problem, a, b - a) for a, b in pairwise([*edges, length / 2])]
    falling = [p._replace(start=length - p.start - p.length * p.repeats) for p in reversed(rising)]
    options = [_panel(problem, 0.0, length)], rising + falling
    return min(options, key=lambda panels: sum(p.nodes * p.repeats for p in panels))


def _panel(problem: Problem, start: float, length: float) -> Panel:
    """Panels for a stretch that begins `start` from the interval's end.

    Gauss's rule needs about x/2 nodes for e^(ixs) on [−1, 1], and √(x·digits/2) for e^(xs).
    """
    spectrum, decay = problem.spectrum, math.log(_DIGITS_TO_SPARE / max(problem.goal.enough, 1e-14))
    real, imaginary = spectrum.right - spectrum.left, spectrum.high - spectrum.low
    if spectrum.waves:
        real = min(real, imaginary)
    if start:
        real = min(
            real, 2 * _LIKE_ONE_PANEL / length + 2 * max(spectrum.right, 0) * (not spectrum.waves)
        )
        imaginary = min(imaginary, 2 * spectrum.height(decay / start))
    rates = not problem.direction.imag and problem.A.is_rates(problem.direction)
    extra = 4 + problem.p / 2 + _FAR_ENTRIES * (rates and not spectrum.hermitian)

    def nodes(h: float) -> int:
        return math.ceil(
            math.sqrt(decay * max(real, imaginary) * h / 4) + imaginary * h / 4 + extra
        )

    count = 1
    while nodes(length / count) > max(_capacity(problem), 2 * extra):
        count = math.ceil(count * 1.25)
    return Panel(start, length / count, nodes(length / count), count)


def _groups(panels: list[Panel], capacity: int) -> list[list[Panel]]:
    """Single panels, in runs whose nodes can be held at once."""
    groups: list[list[Panel]] = []
    for panel in panels:
        for k in range(panel.repeats):
            if not groups or sum(p.nodes for p in groups[-1]) + panel.nodes > capacity:
                groups.append([])
            groups[-1].append(panel._replace(start=panel.start + k * panel.length, repeats=1))
    return groups


@lru_cache(maxsize=64)
def _gauss(nodes: int) -> tuple[Array, Array]:
    """The rule on [0, 1]."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    return (1 + x) / 2, w / 2
