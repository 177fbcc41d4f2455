"""The gradient as the integral of λuᵀ: its sum, and the two methods that evaluate it directly.

"quadrature" is Gauss's rule, from u and λ at its nodes, which any method may supply. The discs
bound how fast the integrand can change, which fixes the nodes beforehand. Fast damped modes live
only near the ends of an interval, so the panels widen towards its middle.

"frechet" is for a small matrix that no step can follow: the integral is the kernel's Fréchet
derivative of the φⱼ, in the direction of the outer products of g and w.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from phimat._kernel.operations import Phi
from phimat._operators import costs
from phimat._operators.costs import Budget, MethodFailed
from phimat._operators.sparse import SparseMatrix
from phimat._operators.vectors import length, worst
from phimat_backends import NUMPY, Array

from .. import selection
from ..methods import (
    HIGHEST_FORMED,
    OVERFLOW,
    ActionMethod,
    Approximation,
    LinearODE,
    chebyshev,
    exponentials,
    series,
)

_CHECKPOINTS = 16  # states at each level of the recursion; two levels then serve most problems
_GATHERED = 1 << 15  # numbers that are gathered at once, and so stay in the cache
_HELD = 16  # outer products that wait, to share one pass over the pattern

_WIDENING = 8.0  # of one panel over the one before, so that there are few
_LIKE_ONE_PANEL = 18.0  # on such a panel, any decay is as hard as e^(−18x) on [−1, 1]
_DIGITS_TO_SPARE = 100  # the rule aims this far below the goal, since its error is not measured
# u and λ are held at so many nodes: 64 MB of each, but at least a panel, and at most a short sweep.
_NODE_ENTRIES, _FEWEST_HELD, _MOST_HELD = 1 << 23, 32, 256
_FAR_ENTRIES = 12  # more nodes for a rate matrix, whose far entries are high powers of time
_DERIVATIVE = 4  # what the Fréchet derivative costs, with the value, in values
_LAST_BITS = 1 + 2.0**-51  # this moves each entry of tA as rounding it might

T = TypeVar("T")


class Loss(NamedTuple):
    """Σ g·u."""

    places: tuple[Array, Array] | None  # the rows and columns where A's gradient is wanted
    u: Array  # (times, n, columns): the solution
    g: Array  # the same shape: the weights


class Gradient:
    """In the entries of tA, the start and the forcing."""

    def __init__(self, loss: Loss, problem: LinearODE) -> None:
        self.places = loss.places
        self._entries = np.zeros(len(loss.places[0]) if loss.places else 0, problem.start.dtype)
        self.start, self.forcing = np.zeros_like(problem.start), np.zeros_like(problem.forcing)
        self._left: list[Array] = []
        self._right: list[Array] = []

    def add(self, left: Array, right: Array) -> None:
        """Add left·rightᵀ, for (n, k) factors, to the gradient in the entries."""
        if self.places:
            self._left.append(left)
            self._right.append(right)
            if sum(x.shape[1] for x in self._left) >= _HELD:
                self._settle()

    def add_entries(self, G: Array) -> None:
        if self.places:
            self._entries += G[self.places]

    @property
    def entries(self) -> Array:
        self._settle()
        return self._entries

    def distance(self, other: "Gradient") -> float:
        """The largest relative difference of the parts in tA, the start and the forcing."""
        ours, theirs = ((x.entries, x.start, x.forcing) for x in (self, other))
        pairs = zip(ours, theirs, strict=True)
        sizes = np.array([[length(x - y), length(x)] for x, y in pairs])
        return worst(*sizes.T)

    def _settle(self) -> None:
        if not self.places or not self._left:
            return
        left, right = (x[0] if len(x) == 1 else np.hstack(x) for x in (self._left, self._right))
        left, right = np.ascontiguousarray(left.conj()), np.ascontiguousarray(right)
        self._left, self._right = [], []
        count = max(_GATHERED // left.shape[1], 1)
        for first in range(0, len(self._entries), count):
            rows, columns = (x[first : first + count] for x in self.places)
            sums = np.vecdot(left.take(rows, 0), right.take(columns, 0))
            self._entries[first : first + count] += sums


def backward(
    first: int, last: int, x: T, advance: Callable[[T, int, list[int]], list[T]]
) -> Iterator[tuple[int, T]]:
    """(k, the state before step k) for k from last − 1 down to first, whose state is x.

    `advance(x, k, marks)` gives the states at some later steps. Each level of checkpoints costs
    one more pass forward, and serves sixteen times as many steps.
    """
    if last - first <= 1:
        yield from [(first, x)] * (last - first)
        return
    marks = list(range(first, last, -(-(last - first) // _CHECKPOINTS)))
    states = [x, *advance(x, first, marks[1:])]
    while marks:
        yield from backward(marks[-1], last, states.pop(), advance)
        last = marks.pop()


def candidates(loss: Loss, problem: LinearODE) -> list[ActionMethod]:
    """Quadrature costs sweeps forward and backward, and a pass over the pattern for each node."""
    gaps = np.diff(problem.times, prepend=0)
    nodes = len(gaps) * sum(p.nodes * p.repeats for p in _panels(problem, gaps.mean()))
    forward = problem._replace(entrywise=problem.is_positive() and problem.promises_entries())
    (sweep,) = series.taylor_candidates(forward) or chebyshev.candidates(forward)
    cost = 4 * (sweep.cost + nodes * problem.A.product_cost(problem.start.shape[1]))
    run = partial(_by_quadrature, loss)
    methods = [ActionMethod("quadrature", run, cost, 8 * sweep.work_limit)]
    if problem.A.n <= exponentials.LARGEST and problem.p <= HIGHEST_FORMED:
        cost = _DERIVATIVE * (problem.p + 1) * exponentials.cost_of_each(problem.unforced())
        methods.append(ActionMethod("frechet", partial(_by_frechet, loss), cost, costs.PATIENCE))
    return methods


# Gauss's rule


class Panel(NamedTuple):
    start: float
    length: float
    nodes: int
    repeats: int  # of such panels, in a row


def _by_quadrature(
    loss: Loss, problem: LinearODE, budget: Budget, perturbed: bool
) -> Approximation:
    walk = _Walk(loss, problem)
    edges = [0.0, *problem.times.tolist()]
    for i in reversed(range(len(problem.times))):
        walk.adjoint = walk.adjoint + loss.g[i]
        walk.interval(edges[i], edges[i + 1], loss.u[i - 1] if i else problem.start)
    walk.gradient.start = walk.adjoint
    return Approximation(walk.gradient, walk.error, measured=True)


class _Walk:
    """λ on its way back, and the gradient so far."""

    def __init__(self, loss: Loss, problem: LinearODE) -> None:
        self.loss, self.problem, self.gradient = loss, problem, Gradient(loss, problem)
        self.adjoint, self.error = np.zeros_like(problem.start), 0.0

    def interval(self, start: float, end: float, u: Array) -> None:
        """Take λ from `end` back to `start`, where the solution is u."""
        problem = self.problem
        if not self.loss.places and not problem.p:
            self.adjoint = self._back(np.array([end - start]))[0]
            return
        groups = _groups(_panels(problem, end - start), _capacity(problem))
        edges = [start + group[0].start for group in groups] + [end]

        def advance(u: Array, k: int, marks: list[int]) -> list[Array]:
            return list(self._forward(u, edges[k], np.array([edges[m] for m in marks]) - edges[k]))

        for k, first in backward(0, len(groups), u, advance):
            rules = [(panel, *_gauss(panel.nodes)) for panel in groups[k]]
            origin = groups[k][0].start
            waits = np.concatenate([p.start - origin + p.length * x for p, x, _ in rules])
            weights = np.concatenate([p.length * w for p, _, w in rules])
            length = edges[k + 1] - edges[k]
            adjoints = self._back(np.append(length - waits[::-1], length))
            self.adjoint, adjoints = adjoints[-1].copy(), adjoints[-2::-1]
            adjoints *= weights[:, None, None]
            if problem.p:
                monomials = problem.y(edges[k] + waits[:, None])
                self.gradient.forcing += np.tensordot(monomials, adjoints, (0, 0))
            if self.loss.places:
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
        A, no_forcing = self.problem.A.transposed, self.problem.forcing[:0]
        adjoints = self._solve(A, sign * self.adjoint, no_forcing, waits)
        return adjoints if sign > 0 else -adjoints

    def _solve(self, A: SparseMatrix, start: Array, forcing: Array, waits: Array) -> Array:
        if not start.any() and not forcing.any():
            return np.zeros((len(waits), *start.shape), start.dtype)
        t, times = self.problem.t * float(waits[-1]), waits / waits[-1]
        part = self.problem._replace(A=A, t=t, times=times, start=start, forcing=forcing)
        found = selection.solve(part)
        self.error = max(self.error, found.error)
        return np.require(found.u, requirements="W")


def _capacity(problem: LinearODE) -> int:
    return min(max(_NODE_ENTRIES // problem.start.size, _FEWEST_HELD), _MOST_HELD)


def _panels(problem: LinearODE, length: float) -> list[Panel]:
    """Even or widening panels for an interval, whichever have fewer nodes."""
    width = problem.spectrum.right - problem.spectrum.left
    edges, edge = [0.0], 2 * _LIKE_ONE_PANEL / max(width, 1)
    while edge < length / 2:
        edges, edge = [*edges, edge], edge * _WIDENING
    rising = [_panel(problem, a, b - a) for a, b in pairwise([*edges, length / 2])]
    falling = [p._replace(start=length - p.start - p.length * p.repeats) for p in reversed(rising)]
    options = [_panel(problem, 0.0, length)], rising + falling
    return min(options, key=lambda panels: sum(p.nodes * p.repeats for p in panels))


def _panel(problem: LinearODE, start: float, length: float) -> Panel:
    """Panels for a stretch that begins `start` from the interval's end.

    Gauss's rule needs about x/2 nodes for e^(ixs) on [−1, 1], and √(x·digits/2) for e^(xs).
    """
    spectrum, decay = problem.spectrum, math.log(_DIGITS_TO_SPARE / max(problem.goal.enough, 1e-14))
    real, imaginary = spectrum.right - spectrum.left, spectrum.high - spectrum.low
    if spectrum.waves:
        real = min(real, imaginary)
    if start:
        growth = 0.0 if spectrum.waves else max(spectrum.right, 0)
        real = min(real, 2 * _LIKE_ONE_PANEL / length + 2 * growth)
        imaginary = min(imaginary, 2 * spectrum.height(decay / start))
    rates = not problem.direction.imag and problem.A.is_rates(problem.direction)
    extra = 4 + problem.p / 2 + _FAR_ENTRIES * (rates and not spectrum.hermitian)

    def nodes(h: float) -> int:
        for_decay = math.sqrt(decay * max(real, imaginary) * h / 4)
        return math.ceil(for_decay + imaginary * h / 4 + extra)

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


# The Fréchet derivative


def _by_frechet(loss: Loss, problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    X = problem.t * problem.A.dense(problem.place)
    gradient = _frechet_gradient(loss, problem, X)
    error = problem.eps * (8 + problem.spectrum.norm)
    if error > problem.goal.enough:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (problem.A.n,) * 2)
        moved = X * _LAST_BITS**signs
        error = min(error, gradient.distance(_frechet_gradient(loss, problem, moved)))
    if not (np.isfinite(gradient.entries).all() and np.isfinite(gradient.start).all()):
        raise MethodFailed(OVERFLOW)
    return Approximation(gradient, error, measured=True)


def _frechet_gradient(loss: Loss, problem: LinearODE, X: Array) -> Gradient:
    gradient, indices = Gradient(loss, problem), tuple(range(problem.p + 1))
    terms, X = problem.phi_terms(), X.T.astype(problem.start.dtype)
    for sigma, g in zip(problem.times.tolist(), loss.g, strict=True):
        scales = problem.phi_weights(sigma)[:, None, None]
        adjoints = scales * (NUMPY.apply(Phi(indices), sigma * X[None]) @ g)
        gradient.start += adjoints[0]
        gradient.forcing += adjoints[:0:-1]
        if loss.places:
            weights = scales * (g @ terms.mT)
            (G,) = NUMPY.apply(Phi(indices, summed=True), sigma * X[None], weights)
            gradient.add_entries(sigma * G)
    return gradient
