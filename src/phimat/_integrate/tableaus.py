"""The coefficients of the two methods.

Every stage solves a linear equation exactly. With time in units θ of the step h, that is

    u′/h = Lu + w₁ + θ·w₂ + θ²/2·w₃ + …,    so    u(θ) = φ₀(θhL)·w₀ + h·Σⱼ₌₁ θʲφⱼ(θhL)·wⱼ.

The polynomial interpolates the rest of the equation at earlier stages. A method is therefore a
list of nodes, and of what each one interpolates. The last polynomial gives the solution anywhere
in the step, however stiff L is.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import count

import numpy as np

from phimat_backends import Array


@dataclass(frozen=True, eq=False)
class Stage:
    """u(node), for wⱼ = Σᵢ matrix[j, i]·vectors[i]. A method lists its vectors as it finds them."""

    node: float
    matrix: Array

    def terms(self, vectors: list[Array]) -> list[Array | None]:
        """The wⱼ, with None for a zero."""
        rows = [[float(c) * vectors[i] for i, c in enumerate(row) if c] for row in self.matrix]
        return [sum(row[1:], row[0]) if row else None for row in rows]


@dataclass(frozen=True, eq=False)
class Tableau:
    stages: tuple[Stage, ...]
    error: Stage
    solution: Stage

    @cached_property
    def nodes(self) -> tuple[float, ...]:
        return tuple(sorted({stage.node for stage in self.stages}))

    @cached_property
    def indices(self) -> tuple[int, ...]:
        """The j for which φⱼ is needed."""
        return tuple(j for j, row in enumerate(self.solution.matrix) if any(row))

    @cached_property
    def rows(self) -> dict[Stage, list[tuple[int, int]]]:
        """Each stage's rows of `weights`, and their vectors. The largest is added last."""
        row = count()
        return {
            stage: [(next(row), i) for i, column in enumerate(stage.matrix.T) if any(column)][::-1]
            for stage in (*self.stages, self.error)
        }

    def weights(self) -> list[list[float]]:
        """What multiplies each vector, as a sum of the φⱼ(node·hL), by j and then by node."""
        return [
            [
                float(stage.matrix[j, i] * node**j) if node == stage.node else 0.0
                for j in self.indices
                for node in self.nodes
            ]
            for stage, rows in self.rows.items()
            for _, i in sorted(rows)
        ]


def _fit(known: Array, nodes: dict[int, Fraction], samples: list[int], lowest: int) -> Array:
    """`known`, plus the polynomial from θˡᵒʷᵉˢᵗ up that meets these vectors at their nodes."""
    matrix = known.copy()
    for i in samples:
        lagrange = np.array([nodes[i] ** -lowest])
        for k in set(samples) - {i}:
            lagrange = np.convolve(lagrange, np.array([-nodes[k], 1])) / (nodes[i] - nodes[k])
        for power, coefficient in enumerate(lagrange, lowest):
            matrix[power + 1, i] += math.factorial(power) * coefficient
    return matrix


def _rosenbrock() -> Tableau:
    """exprb54s4 of Luan and Ostermann, for u − u(0), in units in which h = 1.

    The vectors are hF, h²·∂F/∂t, and what these and the Jacobian leave of hF at each node.
    """
    nodes = {2: Fraction(1, 4), 3: Fraction(1, 2), 4: Fraction(9, 10), 5: Fraction(1)}
    tangent = np.zeros((5, 6), object)
    tangent[1, 0] = tangent[2, 1] = 1
    stages = tuple(
        Stage(float(nodes[i]), _fit(tangent, nodes, samples, 2))
        for i, samples in [(2, []), (3, [2]), (4, [3]), (5, [3, 4])]
    )
    # The error is estimated from what the last polynomial misses at the step's end, grown as θ².
    # Their own estimate leans on the crude first stage, and takes up to twice the steps; and it is
    # blind to a jump in F after the last node.
    error, last = np.zeros((5, 6), object), stages[-1].matrix
    error[3] = 2 * (np.eye(6, dtype=int)[5] - last[3] * Fraction(1, 2) - last[4] * Fraction(1, 6))
    return Tableau(stages, Stage(1.0, error), stages[-1])


def _runge_kutta() -> Tableau:
    """Stiff order 4(3). The vectors are u, N at the start, and its change at each node.

    Whatever L is, each degree of the polynomial gains an order, given samples of the order before.
    The last, a cubic, has one sample of a lower order; but for L = 0 it is Simpson's rule, which
    gives that no weight. These nodes keep the error terms small, and each is a sum of two before
    it. Unlike in other methods of this stiff order, each stage is a single action.
    """
    nodes = {i: Fraction(1, parts) for i, parts in enumerate([12, 6, 4, 2, 1], 2)}
    euler = np.zeros((5, 7), object)
    euler[0, 0] = euler[1, 1] = 1
    *stages, solution = (
        Stage(float(nodes[i]), _fit(euler, nodes, samples, 1))
        for i, samples in [(2, []), (3, [2]), (4, [3]), (5, [3, 4]), (6, [4, 5]), (6, [4, 5, 6])]
    )
    error = Stage(1.0, solution.matrix - stages[-1].matrix)
    return Tableau(tuple(stages), error, solution)


ROSENBROCK, RUNGE_KUTTA = _rosenbrock(), _runge_kutta()
