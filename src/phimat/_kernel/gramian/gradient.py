"""The gradient in A of Re Σ W∘G(A, Q), by running each line of the algorithm backwards.

Unlike those of the φⱼ, the transposed doublings do not commute, and need the states last one
first. Each is computed again from the first: s²/2 doublings, in memory that does not depend
on s.
"""

import math
from functools import partial
from typing import NamedTuple

from phimat._kernel.algorithm import spoil
from phimat._kernel.planning import scaled_powers
from phimat._kernel.recover import PLAIN_LEVELS, Care, State
from phimat._tables.legendre import coefficients
from phimat_backends import Array, Engine

from .integral import Integral, approximate, conjugate, dagger, moderated, schedule, step


class Weights(NamedTuple):
    """The gradients in a state, over 2 for each doubling undone, which X = A/2ˢ asks for."""

    E: Array
    G: Array


class Origin(NamedTuple):
    first: Integral
    care: Care


def gradient(backend: Engine, A: Array, Q: Array, W: Array) -> Array:
    """The K with Re Σ K∘dA = Re Σ W∘dG."""
    # With conjugated arguments, that is the gradient for the inner product Re trace(WᴴG).
    xp, plan = backend.xp, schedule(backend, conjugate(backend, A))
    (Q, Q_size), (W, W_size) = moderated(backend, conjugate(backend, Q)), moderated(backend, W)
    powers = scaled_powers(backend, plan)
    P, first = approximate(backend, powers, Q)
    weights, origin = Weights(xp.zeros_like(W), W), Origin(first, plan.care)
    weights = backend.repeat(partial(_undo, backend), plan.scaling, plan.most, weights, origin)

    # The weight of each power of X, the highest first, and from those that of X.
    of_values = xp.concat([weights.E[None, ...], _of_factor(backend, P, Q, weights.G)], axis=0)
    C = backend.constant(Q, coefficients, backend.precision(Q))
    of_powers, Y = backend.combine(C[:, :-1].mT, of_values), dagger(backend, powers[-1, ...])
    K = tail = of_powers[0, ...]
    for i in range(1, of_powers.shape[0]):
        tail = backend.add_product(of_powers[i, ...], tail, Y)
        K = tail + backend.matmul(Y, K)
    return spoil(backend, plan, K * Q_size * W_size)


def _undo(backend: Engine, number: Array | int, weights: Weights, origin: Origin) -> Weights:
    """The weights before doubling `number`, counted from the first, from those after it."""
    (E, excess, _), G = origin.first
    state = backend.repeat(
        lambda _, state, care: step(backend, PLAIN_LEVELS + 1, state, care),  # never the last
        backend.xp.zeros_like(backend.real(excess[..., 0])) + (number - 1),
        number - 1 if isinstance(number, int) else math.inf,
        Integral(State(E * 1.0, excess * 1.0, None), G * 1.0),  # copies, to be overwritten
        origin.care,
    )
    E, V, W = state.exponential.P, weights.E * 0.5, weights.G * 0.25
    back = dagger(backend, E)
    of_E = backend.add_product(_of_factor(backend, E, state.G, W), back, V)
    return Weights(
        backend.add_product(of_E, V, back), backend.add_product(W, backend.matmul(back, W), E)
    )


def _of_factor(backend: Engine, F: Array, Q: Array, W: Array) -> Array:
    """The weight of F, from the weight W of F·Q·Fᴴ."""
    first = backend.matmul(W, backend.matmul(F, dagger(backend, Q)))
    return backend.add_product(first, dagger(backend, W), backend.matmul(F, Q))
