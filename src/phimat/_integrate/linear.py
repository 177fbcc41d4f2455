"""The linear part L of an equation, and the stages of `tableaus` for each kind of L.

A state has an axis of systems first, if there is a batch. So has h, unless they share it; its
other axes have length 1. A diagonal or dense L has as many axes as the state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from phimat._kernel.operations import Phi
from phimat._kernel.scalar import Entrywise
from phimat_backends import Array, Backend

from .tableaus import RUNGE_KUTTA, Stage, Tableau

Terms: TypeAlias = list[Array | None]  # the wⱼ
Flow: TypeAlias = Callable[[Stage, list[Array]], Array]  # (stage, vectors)
Tolerances: TypeAlias = Callable[[], tuple[float | None, float | None]]  # of a stage, of the error

_TINY = 16  # up to this order, one call for all nodes is quickest
_ENTRIES = 1 << 18  # of each φⱼ that is formed at once for output


@dataclass(frozen=True)
class Diagonal:
    """An L whose φ-functions are formed, and kept as a table of weights."""

    backend: Backend
    operator: Array

    patience = 1.25  # a step must be able to grow by this much, to be worth a new table

    def phis(self, h: Array, indices: tuple[int, ...]) -> Array:
        """The stack of φⱼ(hL)."""
        return self.backend.apply_to_entries(Entrywise(indices), h * self.operator)

    def multiply(self, v: Array, weight: Array) -> Array:
        return v * weight

    def at_nodes(self, tableau: Tableau, h: Array) -> Array:
        """The φⱼ(node·hL), by j and then by node."""
        nodes = self.backend.constant(h, list, tableau.nodes)
        return self.phis(nodes[(..., *[None] * self.operator.ndim)] * h, tableau.indices)

    def table(self, tableau: Tableau, h: Array) -> Array:
        """What multiplies each vector of each stage."""
        backend = self.backend
        phis = self.at_nodes(tableau, h)
        if tableau.indices[0] == 0:  # or else the method has no use for an h other than 1
            phis = backend.xp.concat([phis[:1, ...], h * phis[1:, ...]])
        phis = backend.reshape(phis, (-1, *phis.shape[2:]))
        return backend.combine(backend.constant(phis, Tableau.weights, tableau), phis)

    def blank(self, tableau: Tableau, h: Array, y: Array) -> Array:
        """Zeros in the shape of `table`, and in the dtype of y, by which it is quickest."""
        rows = sum(map(len, tableau.rows.values()))
        one = self.backend.xp.zeros_like(h * self.operator, dtype=y.dtype)
        return self.backend.xp.broadcast_to(one, (rows, *one.shape))

    def flow(self, tableau: Tableau, h: Array, table: Array, tols: Tolerances) -> Flow:
        weights, multiply = self.backend.unstack(table), self.multiply

        def evolve(stage: Stage, vectors: list[Array]) -> Array:
            (row, i), *rest = tableau.rows[stage]
            total = multiply(vectors[i], weights[row])
            for row, i in rest:
                total += multiply(vectors[i], weights[row])
            return total

        return evolve

    def between(self, h: Array, w: Terms, theta: Array, tols: Tolerances) -> Array:
        """u(θ), where θ is like h, or has one more axis before those of the state."""
        given = [(j, v) for j, v in enumerate(w) if v is not None]
        phis = self.backend.unstack(self.phis(theta * h, tuple(j for j, _ in given)))
        terms = [
            self.multiply(v, P) * (h * theta**j if j else 1)
            for (j, v), P in zip(given, phis, strict=True)
        ]
        return sum(terms[-2::-1], terms[-1])

    def at_once(self, theta: Array) -> int:
        """How many along the first axis of θ to give `between`."""
        shape = self.operator.shape[theta.ndim == self.operator.ndim :]
        return max(_ENTRIES // math.prod(shape), 1)

    def of(self, systems: Array) -> Self:
        """The L of some systems in a batch."""
        if self.operator.shape[0] == 1:
            return self
        return replace(self, operator=self.backend.xp.take(self.operator, systems, axis=0))


@dataclass(frozen=True)
class Dense(Diagonal):
    """The operator is Lᵀ, for a state holds its vectors as rows."""

    for_output: "Acting | None" = None  # for a large L, whose φⱼ would serve one time only

    patience = 2.0

    def phis(self, h: Array, indices: tuple[int, ...]) -> Array:
        return self.backend.apply(Phi(indices), (h * self.operator)[None, ...])

    def at_nodes(self, tableau: Tableau, h: Array) -> Array:
        if tableau is not RUNGE_KUTTA or self.operator.shape[-1] <= _TINY:
            return super().at_nodes(tableau, h)
        # A sum of two lengths takes no more products than one of the many doublings in φ itself.
        backend, (unit, *nodes) = self.backend, tableau.nodes
        found = {1: self.phis(unit * h, tableau.indices)}
        for c in (round(node / unit) for node in nodes):
            a = next(a for a in found if c - a in found)
            own, crossed = backend.unstack(
                backend.constant(found[1], _addition, a / c, len(tableau.indices))
            )
            found[c] = backend.combine(own, found[a]) + backend.combine(
                crossed, found[a][0, ...] @ found[c - a]
            )
        return backend.xp.stack(list(found.values()), axis=1)

    def multiply(self, v: Array, weight: Array) -> Array:
        return v @ weight

    def product(self, v: Array) -> Array:
        return v @ self.operator

    def between(self, h: Array, w: Terms, theta: Array, tols: Tolerances) -> Array:
        return (self.for_output.between if self.for_output else super().between)(h, w, theta, tols)

    def at_once(self, theta: Array) -> int:
        return self.for_output.at_once(theta) if self.for_output else super().at_once(theta)


def _addition(a: float, count: int) -> Array:
    """Each φⱼ(Z) as a sum of the φᵢ(aZ) and of the φ₀(aZ)·φᵢ(bZ), where a + b = 1."""
    matrices, b = np.zeros((2, count, count)), 1 - a
    for j in range(count):
        matrices[0, j, 1 : j + 1] = [
            a**i * b ** (j - i) / math.factorial(j - i) for i in range(1, j + 1)
        ]
        matrices[1, j, j] = b**j
    return matrices


@dataclass(frozen=True)
class Acting:
    """An L that is known by its action on vectors, which keeps whatever is worth keeping."""

    backend: Backend
    action: Callable[..., Array]  # `phi_multiply`, less its A
    operator: Array

    patience = 1.0

    def product(self, v: Array) -> Array:
        """For a Jacobian, and so for one row."""
        return self.backend.cast(self.operator @ v.mT, v.dtype).mT

    def table(self, tableau: Tableau, h: Array) -> None:
        return None

    def blank(self, tableau: Tableau, h: Array, y: Array) -> None:
        return None

    def flow(self, tableau: Tableau, h: Array, table: None, tols: Tolerances) -> Flow:
        tol = tols()
        return lambda stage, vectors: self._at(
            h, stage.terms(vectors), stage.node * h, tol[stage is tableau.error]
        )

    def between(self, h: Array, w: Terms, theta: Array, tols: Tolerances) -> Array:
        if theta.ndim > h.ndim:
            theta = self.backend.reshape(theta, (-1,))
        return self._at(h, w, theta * h, tols()[0])

    def at_once(self, theta: Array) -> int:
        return theta.shape[0]

    def of(self, systems: Array) -> Self:
        return self

    def _at(self, h: Array, w: Terms, t: Array, tol: float | None) -> Array:
        backend, xp = self.backend, self.backend.xp
        if h.ndim:  # an action has no batch of times
            each = [
                self._at(length, [v if v is None else v[i, ...] for v in w], time, tol)
                for i, (length, time) in enumerate(
                    zip(*(backend.unstack(backend.reshape(x, (-1,))) for x in (h, t)), strict=True)
                )
            ]
            return xp.stack(each)
        while w[-1] is None:
            w = w[:-1]
        unit = 1 / backend.choose(h == 0, h + 1, h)
        for j in range(2, len(w)):  # from θ to t, one factor at a time so as to stay in range
            w = [v if v is None or i < j else v * unit for i, v in enumerate(w)]
        # An action refuses what is not finite, where a step must only be rejected.
        given = [v for v in w if v is not None]
        finite = xp.all(xp.isfinite(sum(given[1:], given[0])), axis=-1, keepdims=True)
        nothing = xp.zeros_like(given[0])
        try:
            u = self.action(
                [v if v is None else xp.where(finite, v, nothing) for v in w], t, tol=tol
            )
        except OverflowError:
            return xp.broadcast_to(nothing + math.nan, (*t.shape, *nothing.shape))
        return xp.where(finite, backend.cast(u, nothing.dtype), nothing + math.nan)


Linear: TypeAlias = Diagonal | Acting
