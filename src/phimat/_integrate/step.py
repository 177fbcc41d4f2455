"""What the loop and a method hand to each other, and the polynomials that methods are made of.

Every stage of either method solves a linear equation exactly. With time in units θ of the step h,

    u′/h = Lu + w₁ + θ·w₂ + θ²/2·w₃ + …,    so    u(θ) = φ₀(θhL)·w₀ + h·Σⱼ₌₁ θʲφⱼ(θhL)·wⱼ.

The polynomial interpolates the rest of the equation at earlier stages. The last one gives the
solution anywhere in the step, however stiff L is.

A state has an axis of systems first, if there is a batch. So has h, unless they share it; its
other axes have length 1. Several stages or times stand on one more axis, before those.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from phimat_backends import Array

Terms: TypeAlias = list[Array | None]  # the wⱼ, with None for a zero
# The relative tolerances of a sparse action: for a stage, and for an error estimate.
ActionTolerances: TypeAlias = Callable[[], tuple[float | None, float | None]]


class Point(NamedTuple):
    t: Array  # as f saw it
    y: Array
    f: Array


class Step(NamedTuple):
    start: Point
    h: Array  # in the precision of y
    times: Array  # for f, at each of the method's nodes
    idle: Array  # the systems that have nothing to gain, and must only see finite numbers
    tolerances: ActionTolerances


class Trial(NamedTuple):
    """A step that has been computed, but not yet judged."""

    end: Point
    error: Array  # its estimate
    stages: Any  # whatever else the method has found
    memory: Any  # what the method carries to its next step


class Order(NamedTuple):
    """What the step-size controller must know of a method."""

    exponent: int  # of h in the error estimate
    least_growth: float = 1.0  # by how much a step must be able to grow, to be worth changing
    margin: float = 1.0  # by how much the estimates surely exceed the errors


class StepMethod(Protocol):
    @property
    def nodes(self) -> tuple[float, ...]:
        """The fractions of a step at which it evaluates f."""

    @property
    def indices(self) -> tuple[int, ...]:
        """The j for which the solution has a term wⱼ."""

    @property
    def error_nodes(self) -> tuple[float, ...]:
        """The nodes on which its error estimate rests."""

    @property
    def has_regular_nodes(self) -> bool:
        """Whether a periodic forcing could have one phase at all of those."""

    @property
    def order(self) -> Order: ...

    def begin(self, h: Array, y: Array) -> Any:
        """Its memory before the first step."""

    def attempt(self, step: Step, memory: Any) -> Trial: ...

    def verify(
        self, step: Step, trial: Trial, error: Array, scale: Array, is_due: Array
    ) -> tuple[Array, Any]:
        """The error in units of the tolerance, raised if it is not to be trusted; and the memory.

        `scale` is the tolerance of each entry. Costly checks wait until they are due.
        """

    def is_accurate(self, memory: Any) -> Array:
        """Whether the errors that no estimate sees have stayed within the tolerance."""

    def response(self, step: Step, trial: Trial, forcing: Array) -> Array:
        """h·φ₁(hL)·forcing: what a constant addition to f would add to the step."""

    def worst_response(self, step: Step, trial: Trial, forcing: Array) -> Array:
        """The same, but with only the damping that is sure to hold throughout the step."""

    def terms(self, trial: Trial) -> Terms:
        """The wⱼ of the solution in the step."""

    def linear_part(self, trial: Trial) -> Any:
        """The L of the solution in the step."""

    def linear_inputs(self, start: Point, memory: Any) -> list[Array]:
        """The few arrays from which `rebuild` finds that L again."""

    def rebuild(self, linear_inputs: list[Array], y: Array, h: Array) -> Any: ...

    def between(
        self, linear: Any, y: Array, h: Array, w: Terms, theta: Array, tols: ActionTolerances
    ) -> Array:
        """The solution at the fractions θ of a step from y."""


def interpolant(nodes: Sequence[float | Fraction]) -> Array:
    """The matrix from values at the nodes to w₂, w₃, … of the polynomial that is also 0 at 0."""
    matrix = np.zeros((len(nodes), len(nodes)), object)
    for i, node in enumerate(nodes):
        lagrange = np.array([1 / node], object)
        for other in (*nodes[:i], *nodes[i + 1 :]):
            lagrange = np.convolve(lagrange, np.array([-other, 1], object)) / (node - other)
        matrix[:, i] = [math.factorial(k) * c for k, c in enumerate(lagrange, 1)]
    return matrix


def column(values: tuple[float, ...], axes: int) -> Array:
    """The values on a first axis, before this many of length 1."""
    return np.reshape(values, (-1, *[1] * axes))
