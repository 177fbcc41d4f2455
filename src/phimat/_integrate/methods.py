"""One step of each method: no choice of its length, and no loop.

A system that is `idle` has nothing to gain from the step, and must only see finite numbers.
Its h is zero, unless the systems share one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from phimat_backends import Array, Backend

from .control import Pace
from .derivatives import Rates, time_derivative
from .linear import Acting, Dense, Linear, Terms, Tolerances
from .tableaus import ROSENBROCK, RUNGE_KUTTA

Jacobian: TypeAlias = Callable[[Array, Array, Array, Array], Dense | Acting]  # (t, y, f, h) -> hJ


class Point(NamedTuple):
    t: Array
    y: Array
    f: Array  # a copy, for the user's function may fill the same array again


class Step(NamedTuple):
    start: Point
    h: Array
    arrival: Array  # t + h, but never beyond the last time
    idle: Array
    tolerances: Tolerances


class Trial(NamedTuple):
    end: Point
    error: Array
    vectors: list[Array]
    linear: Linear
    kept: Any  # for the next step


class Table(NamedTuple):
    h: Array
    weights: Array


@dataclass(frozen=True)
class Rosenbrock:
    """y′ = f(t, y), linearised afresh at each step. It works in units of the step, with hJ."""

    backend: Backend
    f: Rates
    jacobian: Jacobian

    tableau = ROSENBROCK
    pace = Pace(order=5, piles_up=True)

    def prepare(self, h: Array, y: Array) -> None:
        return None

    def attempt(self, step: Step, kept: None) -> Trial:
        (t, y, F), h, tableau = step.start, step.h, self.tableau
        linear, one = self.linear(step.start, h), self.backend.xp.ones_like(h)
        evolve = linear.flow(tableau, one, linear.table(tableau, one), step.tolerances)
        drift = h * time_derivative(self.backend, self.f, t, y, F, h)
        vectors = [h * F, h * drift]
        for stage in tableau.stages:
            time = step.arrival if stage.node == 1 else t + stage.node * h
            U = y + evolve(stage, vectors)
            rates = self.f(time, U)
            # The differences are those that f saw, after rounding.
            vectors.append(h * (rates - F) - linear.product(U - y) - (time - t) * drift)
        error = evolve(tableau.error, vectors)
        return Trial(Point(time, U, rates + 0), error, vectors, linear, None)

    def linear(self, start: Point, h: Array) -> Dense | Acting:
        return self.jacobian(*start, h)

    def between(self, linear: Linear, y: Array, h: Array, w: Terms, *at: Any) -> Array:
        return y + linear.between(self.backend.xp.ones_like(h), w, *at)


@dataclass(frozen=True)
class RungeKutta:
    """y′ = Ly + f(t, y). It needs no product with L, and so serves a mass matrix too."""

    backend: Backend
    f: Rates
    part: Linear

    tableau = RUNGE_KUTTA

    @property
    def pace(self) -> Pace:
        return Pace(order=4, patience=self.part.patience, margin=2.0)  # the last stage extrapolates

    def prepare(self, h: Array, y: Array) -> Table:
        return Table(self.backend.xp.zeros_like(h), self.part.blank(self.tableau, h, y))

    def attempt(self, step: Step, kept: Table) -> Trial:
        (t, y, N), h, tableau = step.start, step.h, self.tableau
        choose = self.backend.choose
        changed = (h != kept.h) & (h != 0)
        kept = self.backend.if_anywhere(changed, lambda old: self._renew(old, h, changed), kept)
        evolve = self.part.flow(tableau, h, kept.weights, step.tolerances)
        vectors = [y, N]
        for stage in tableau.stages:
            time = choose(step.idle, t, step.arrival if stage.node == 1 else t + stage.node * h)
            U = choose(step.idle, y, evolve(stage, vectors))
            vectors.append(self.f(time, U) - N)
        error = evolve(tableau.error, vectors)
        U = choose(step.idle, y, U + error)
        return Trial(Point(time, U, self.f(time, U) + 0), error, vectors, self.part, kept)

    def _renew(self, old: Table, h: Array, changed: Array) -> Table:
        backend, xp = self.backend, self.backend.xp
        h = backend.choose(changed, h, old.h)
        if old.weights is None:
            return Table(h, None)
        if not h.ndim or backend.compiles_loops:
            return Table(h, backend.cast(self.part.table(self.tableau, h), old.weights.dtype))
        changed = backend.reshape(changed, (-1,))
        (systems,) = xp.nonzero(changed)
        new = self.part.of(systems).table(self.tableau, xp.take(h, systems, axis=0))
        own = xp.arange(h.shape[0], device=backend.device(h))
        places = xp.where(changed, h.shape[0] + xp.searchsorted(systems, own), own)
        return Table(
            h,
            xp.take(
                xp.concat([old.weights, backend.cast(new, old.weights.dtype)], axis=1),
                places,
                axis=1,
            ),
        )

    def linear(self, start: Point, h: Array) -> Linear:
        return self.part

    def between(self, linear: Linear, y: Array, h: Array, w: Terms, *at: Any) -> Array:
        return linear.between(h, w, *at)


Method: TypeAlias = Rosenbrock | RungeKutta
