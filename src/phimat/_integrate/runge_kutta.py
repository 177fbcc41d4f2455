"""An exponential Runge–Kutta method of stiff order 4(3), for y′ = Ly + f(t, y).

Whatever L is, each degree of a stage's polynomial gains an order, given samples of the order
before (Hochbruck and Ostermann, SIAM J. Numer. Anal. 43, 2005). The last, a cubic, has one sample
of a lower order; but for L = 0 it is Simpson's rule, which gives that no weight. The nodes keep
the error terms small, and each is a sum of two before it. Unlike in other methods of this stiff
order, each stage is a single action. It needs no product with L, and so serves a mass matrix too.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import count
from typing import NamedTuple

import numpy as np

from phimat_backends import Array, Backend

from .equation import Equation
from .linear import Dense, Diagonal, Linear, MatrixFree
from .step import ActionTolerances, Order, Point, Step, Terms, Trial, interpolant

_NODES = tuple(Fraction(1, parts) for parts in (12, 6, 4, 2, 1))
_INDICES = (0, 1, 2, 3, 4)  # the j for which φⱼ is needed
_TINY = 16  # up to this order, one call for the φⱼ at all nodes is quickest


@dataclass(frozen=True, eq=False)
class Stage:
    """u(node), for wⱼ = Σᵢ matrix[j, i]·vectors[i].

    The vectors are y, f at the start, and the change in f at each node.
    """

    node: Fraction
    matrix: Array

    def terms(self, vectors: list[Array]) -> Terms:
        rows = [[float(c) * vectors[i] for i, c in enumerate(row) if c] for row in self.matrix]
        return [sum(row[1:], row[0]) if row else None for row in rows]


def _stage(node: int, samples: list[int]) -> Stage:
    """The stage at a node, whose polynomial meets f at the start and at some earlier nodes."""
    matrix = np.zeros((len(_INDICES), 2 + len(_NODES)), object)
    matrix[0, 0] = matrix[1, 1] = 1
    matrix[2 : 2 + len(samples), [2 + i for i in samples]] = interpolant(
        [_NODES[i] for i in samples]
    )
    return Stage(_NODES[node], matrix)


_STAGES = _stage(0, []), _stage(1, [0]), _stage(2, [1]), _stage(3, [1, 2]), _stage(4, [2, 3])
_SOLUTION = _stage(4, [2, 3, 4])
_ERROR = Stage(_NODES[-1], _SOLUTION.matrix - _STAGES[-1].matrix)
_RESPONSE = Stage(_NODES[-1], np.eye(len(_INDICES), 1, -1, object))  # to its only vector

# A table has a row of weights for each vector of each stage. The largest term is added last.
_row = count()
_ROWS = {
    stage: [(next(_row), i) for i, column in enumerate(stage.matrix.T) if any(column)][::-1]
    for stage in (*_STAGES, _ERROR, _RESPONSE)
}


def _weights() -> list[list[float]]:
    """Each row of a table as a sum of the φⱼ(node·hL), by j and then by node."""
    return [
        [
            float(stage.matrix[j, i] * node**j) if node == stage.node else 0.0
            for j in _INDICES
            for node in _NODES
        ]
        for stage, rows in _ROWS.items()
        for _, i in sorted(rows)
    ]


def _addition(a: float) -> Array:
    """Each φⱼ(Z) as a sum of the φᵢ(aZ) and of the φ₀(aZ)·φᵢ(bZ), where a + b = 1."""
    matrices, b = np.zeros((2, len(_INDICES), len(_INDICES))), 1 - a
    for j in _INDICES:
        matrices[0, j, 1 : j + 1] = [
            a**i * b ** (j - i) / math.factorial(j - i) for i in range(1, j + 1)
        ]
        matrices[1, j, j] = b**j
    return matrices


class Table(NamedTuple):
    """The weights for a step of length h. They are cached until the length changes."""

    h: Array
    weights: Array | None  # None for an L whose φⱼ are not formed


@dataclass(frozen=True)
class RungeKutta:
    backend: Backend
    equation: Equation
    linear: Linear

    nodes = tuple(map(float, _NODES))
    indices = _INDICES
    error_nodes = nodes[2:]
    has_regular_nodes = True

    @property
    def order(self) -> Order:
        # A longer step must pay for its new table. The last stage extrapolates, hence the margin.
        least_growth = {Diagonal: 1.25, Dense: 2.0, MatrixFree: 1.0}[type(self.linear)]
        return Order(4, least_growth, margin=2.0)

    def begin(self, h: Array, y: Array) -> Table:
        xp = self.backend.xp
        if isinstance(self.linear, MatrixFree):
            return Table(xp.zeros_like(h), None)
        # Weights are quickest to multiply by in the dtype of y.
        row = xp.zeros_like(h * self.linear.operator, dtype=y.dtype)
        rows = sum(map(len, _ROWS.values()))
        return Table(xp.zeros_like(h), xp.broadcast_to(row, (rows, *row.shape)))

    def attempt(self, step: Step, table: Table) -> Trial:
        backend, choose, f = self.backend, self.backend.choose, self.equation.rates
        (_, y, N), h = step.start, step.h
        changed = (h != table.h) & (h != 0)
        table = backend.if_anywhere(changed, lambda old: self._renewed(old, h, changed), table)
        weights = None if table.weights is None else backend.unstack(table.weights)
        times, vectors = backend.unstack(step.times), [y, N]
        for stage, time in zip(_STAGES, times, strict=True):
            U = choose(step.idle, y, self._solve(stage, vectors, step, weights))
            vectors.append(f(time, U) - N)
        error = self._solve(_ERROR, vectors, step, weights)
        U = choose(step.idle, y, U + error)
        return Trial(self.equation.point(times[-1], U), error, vectors, table)

    def _solve(self, stage: Stage, vectors: list[Array], step: Step, weights: Array) -> Array:
        linear, h = self.linear, step.h
        if isinstance(linear, MatrixFree):
            tol = step.tolerances()[stage in (_ERROR, _RESPONSE)]
            return linear.solve(h, stage.terms(vectors), float(stage.node) * h, tol)
        (row, i), *rest = _ROWS[stage]
        total = linear.multiply(vectors[i], weights[row])
        for row, i in rest:
            total += linear.multiply(vectors[i], weights[row])
        return total

    def _renewed(self, old: Table, h: Array, changed: Array) -> Table:
        """The table, with new weights for the systems whose length has changed."""
        backend, xp, linear = self.backend, self.backend.xp, self.linear
        h = backend.choose(changed, h, old.h)
        if old.weights is None or isinstance(linear, MatrixFree):
            return Table(h, None)
        dtype = old.weights.dtype
        if not h.ndim or backend.compiles_loops:
            return Table(h, backend.cast(self._table(linear, h), dtype))
        changed = backend.reshape(changed, (-1,))
        (systems,) = xp.nonzero(changed)
        new = backend.cast(self._table(linear.of(systems), xp.take(h, systems, axis=0)), dtype)
        own = xp.arange(h.shape[0], device=backend.device(h))
        places = xp.where(changed, h.shape[0] + xp.searchsorted(systems, own), own)
        return Table(h, xp.take(xp.concat([old.weights, new], axis=1), places, axis=1))

    def _table(self, linear: Diagonal, h: Array) -> Array:
        backend = self.backend
        phis = self._at_nodes(linear, h)
        phis = backend.xp.concat([phis[:1, ...], h * phis[1:, ...]])
        phis = backend.reshape(phis, (-1, *phis.shape[2:]))
        return backend.combine(backend.constant(phis, _weights), phis)

    def _at_nodes(self, linear: Diagonal, h: Array) -> Array:
        """The φⱼ(node·hL), by j and then by node."""
        backend = self.backend
        if not isinstance(linear, Dense) or linear.operator.shape[-1] <= _TINY:
            nodes = backend.constant(h, list, self.nodes)
            return linear.phis(nodes[(..., *[None] * linear.operator.ndim)] * h, _INDICES)
        # A sum of two lengths takes no more products than one of the many doublings in φ itself.
        found = {_NODES[0]: linear.phis(self.nodes[0] * h, _INDICES)}
        for c in _NODES[1:]:
            a = next(a for a in found if c - a in found)
            own, crossed = backend.unstack(backend.constant(found[a], _addition, float(a / c)))
            products = found[a][0, ...] @ found[c - a]
            found[c] = backend.combine(own, found[a]) + backend.combine(crossed, products)
        return backend.xp.stack(list(found.values()), axis=1)

    def verify(
        self, step: Step, trial: Trial, error: Array, scale: Array, is_due: Array
    ) -> tuple[Array, Table]:
        return error, trial.memory  # L is exact, so its damping of the estimate is real

    def is_accurate(self, memory: Table) -> bool:
        return True

    def response(self, step: Step, trial: Trial, forcing: Array) -> Array:
        weights = trial.memory.weights
        weights = None if weights is None else self.backend.unstack(weights)
        return self._solve(_RESPONSE, [forcing], step, weights)

    worst_response = response

    def terms(self, trial: Trial) -> Terms:
        return _SOLUTION.terms(trial.stages)

    def linear_part(self, trial: Trial) -> Linear:
        return self.linear

    def linear_inputs(self, start: Point, memory: Table) -> list[Array]:
        return []

    def rebuild(self, linear_inputs: list[Array], y: Array, h: Array) -> Linear:
        return self.linear

    def between(
        self, linear: Linear, y: Array, h: Array, w: Terms, theta: Array, tols: ActionTolerances
    ) -> Array:
        return linear.between(h, w, theta, tols)
