"""The linear part L of an equation, and how each kind of L solves the linear equation of a stage.

The φ-functions of a diagonal or dense L are formed. Such an L has as many axes as the state. Of a
large sparse L, only their actions on vectors are computed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeAlias

from phimat._actions import action
from phimat._kernel.operations import Phi
from phimat._kernel.scalar import Entrywise, apply_to_entries
from phimat._operators import LinearMap, as_operator, kind_of
from phimat_backends import Array, Backend, find

from .step import ActionTolerances, Terms

FORMED_UP_TO = 100  # the order up to which forming the φⱼ beats their actions
_ENTRIES = 1 << 18  # of each φⱼ that is formed at once for output


def is_formed(A: Any) -> bool:
    """Whether to form the φⱼ of a user's matrix."""
    if owner := find(A):
        return not owner.is_sparse(A) or A.shape[-1] <= FORMED_UP_TO
    return kind_of(A) == "dense"


def action_of(backend: Backend, A: Any) -> partial[Array]:
    """(terms, t, tol) ↦ u, for terms of one shape and dtype. A sparse A caches its analysis."""
    return partial(_act, backend, as_operator(A, reused=True))


def _act(
    backend: Backend, operator: LinearMap, terms: dict[int, Array], t: Array, tol: float | None
) -> Array:
    like = terms[max(terms)]
    return action(backend, operator, terms, backend.cast(t, like.dtype), like.shape[:-1], tol)


@dataclass(frozen=True)
class Diagonal:
    backend: Backend
    operator: Array

    def phis(self, h: Array, indices: tuple[int, ...]) -> Array:
        """The stack of φⱼ(hL)."""
        return apply_to_entries(self.backend, Entrywise(indices), h * self.operator)

    def multiply(self, v: Array, weight: Array) -> Array:
        return v * weight

    def between(self, h: Array, w: Terms, theta: Array, tol: ActionTolerances) -> Array:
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

    for_output: "MatrixFree | None" = None  # for a large L, whose φⱼ would serve one time only

    def phis(self, h: Array, indices: tuple[int, ...]) -> Array:
        return self.backend.apply(Phi(indices), (h * self.operator)[None, ...])

    def multiply(self, v: Array, weight: Array) -> Array:
        return v @ weight

    def product(self, v: Array) -> Array:
        return v @ self.operator

    def between(self, h: Array, w: Terms, theta: Array, tol: ActionTolerances) -> Array:
        return (self.for_output.between if self.for_output else super().between)(h, w, theta, tol)

    def at_once(self, theta: Array) -> int:
        return self.for_output.at_once(theta) if self.for_output else super().at_once(theta)


@dataclass(frozen=True)
class MatrixFree:
    """An L that is known by its action on vectors, which caches whatever is worth it."""

    backend: Backend
    actions: Sequence[partial[Array]]  # (terms, t, tol) ↦ u: one for all systems, or one each
    product: Any = None  # v ↦ Lv, if L is a Jacobian

    def between(self, h: Array, w: Terms, theta: Array, tol: ActionTolerances) -> Array:
        if theta.ndim > h.ndim:
            theta = self.backend.reshape(theta, (-1,))
        return self.solve(h, w, theta * h, tol()[0])

    def at_once(self, theta: Array) -> int:
        return theta.shape[0]

    def of(self, systems: Array) -> Self:
        if len(self.actions) == 1:
            return self
        return replace(self, actions=[self.actions[int(i)] for i in self.backend.unstack(systems)])

    def solve(self, h: Array, w: Terms, t: Array, tol: float | None) -> Array:
        """u at a time, or at each of a vector of times, that is counted from the step's start."""
        backend, xp = self.backend, self.backend.xp
        if not h.ndim and len(self.actions) == 1:
            return self._solve(self.actions[0], h, w, t, tol)
        each = []  # an action has no batch of times or of matrices
        for i in range(h.shape[0] if h.ndim else len(self.actions)):
            length, time = (backend.reshape(x[i, ...], ()) if h.ndim else x for x in (h, t))
            own = [v if v is None else v[i, ...] for v in w]
            each.append(self._solve(self.actions[i % len(self.actions)], length, own, time, tol))
        return xp.stack(each, axis=0 if h.ndim else t.ndim)

    def _solve(
        self, act: Callable[..., Array], h: Array, w: Terms, t: Array, tol: float | None
    ) -> Array:
        backend, xp = self.backend, self.backend.xp
        h = backend.choose(h == 0, h + 1, h)
        factor = self._centring(h, w) if backend.precision(h) == 24 else None
        if factor is not None:
            w = [v if v is None else v * factor for v in w]
        for j in range(2, len(w)):  # from θ to t, one factor at a time so as to stay in range
            w = [v if v is None or i < j else v / h for i, v in enumerate(w)]
        # An action refuses what is not finite, where a step must only be rejected.
        first, *rest = (v for v in w if v is not None)
        finite = xp.all(xp.isfinite(sum(rest, first)), axis=-1, keepdims=True)
        nothing = xp.zeros_like(first)
        given = {j: xp.where(finite, v, nothing) for j, v in enumerate(w) if v is not None}
        try:
            u = act({j: backend.cast(v, nothing.dtype) for j, v in given.items()}, t, tol)
        except OverflowError:
            return xp.broadcast_to(nothing + math.nan, (*t.shape, *nothing.shape))
        return xp.where(finite, u if factor is None else u / factor, math.nan)

    def _centring(self, h: Array, w: Terms) -> Array:
        """A power of two that keeps the terms y, y/h, …, y/h⁴ in single precision's range."""
        backend, xp = self.backend, self.backend.xp
        h = abs(backend.detach(h))
        sizes = [
            xp.max(abs(backend.detach(v))) * (h if j else 1)
            for j, v in enumerate(w)
            if v is not None
        ]
        size = backend.at_least(xp.max(xp.stack(sizes)), 1e-37)
        exponent = xp.floor(2 * xp.log2(h) - xp.log2(size))
        return backend.exp2(backend.at_most(backend.at_least(exponent, -120.0), 120.0))


Linear: TypeAlias = Diagonal | MatrixFree
