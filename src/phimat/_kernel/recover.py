"""From φⱼ(A/2ˢ) back to φⱼ(A), by s doublings of the argument.

The doubling at level ℓ goes from A/2^ℓ to A/2^(ℓ−1), so all matrices end on level 1 together.
"""

from fractions import Fraction
from functools import partial
from math import factorial
from typing import NamedTuple

import numpy as np

from phimat._tables.series import lift, split
from phimat_backends import Array, Engine

from . import triangular
from .triangular import Bands

# The last few squarings magnify the rounding of a diagonal entry at most 2³-fold.
_PLAIN_LEVELS = 3


class State(NamedTuple):
    """What is doubled."""

    P: Array  # φ₀
    excess: Array  # the diagonal of φ₀ − I
    Phi: Array  # φ₁, …, φₚ, lifted and stacked on axis −3; None if p = 0


def double(backend: Engine, level: Array | int, state: State, bands: Bands | None) -> State:
    """Equation 2.10 for all j at once: φⱼ(2X) = (φⱼφ₀ + Σₖ₌₁..ⱼ φₖ/(j − k)!)/2ʲ."""
    P = state.P
    Phi = None if state.Phi is None else advance(backend, state.Phi, P)
    square, excess, _ = backend.when(
        level > _PLAIN_LEVELS,
        partial(_mend_diagonal, backend, P),
        State(backend.matmul(P, P), state.excess, None),
    )
    return State(restore(backend, square, bands, level - 1), excess, Phi)


def advance(backend: Engine, Phi: Array, P: Array) -> Array:
    """(Φⱼ·P + Σₖ₌₁..ⱼ Φₖ/(j − k)!)/2ʲ for a stack Φ₁, …, Φₚ."""
    p = Phi.shape[-3]
    # Halving first lets φⱼ reach the top of the range, even as φ₀ overflows.
    if p == 1:
        sums = halved = Phi * 0.5
    else:
        halved = Phi * backend.constant(P, halvings, p)
        sums = backend.mix(backend.constant(P, _sum_weights, p, backend.precision(P)), Phi)
    sums += backend.multiply_each(halved, P)
    return sums


def restore(backend: Engine, P: Array, bands: Bands | None, level: Array | int) -> Array:
    """φ₀ after the triangular step, if any matrix takes it."""
    if not bands:
        return P
    return backend.when(bands.found, lambda P: triangular.restore(backend, P, bands, level), P)


def _mend_diagonal(backend: Engine, P: Array, doubled: State) -> State:
    """Give φ₀² the diagonal that doubling E = φ₀ − I by E² + 2E gives, where that is near 1.

    Adding I rounds away what a slow mode has to say, and every squaring doubles the loss. Only
    the diagonal suffers, so only it is carried twice. Entries far from 1 keep their plain
    value, and with it their relative accuracy as they decay.
    """
    xp, square, excess = backend.xp, doubled.P, doubled.excess
    excess = backend.row_sums(backend.set_diagonal(P * P.mT, excess * (2 + excess)))
    near, plain = xp.abs(excess) < 0.5, backend.diagonal(square)
    diagonal, excess = xp.where(near, 1 + excess, plain), xp.where(near, excess, plain - 1)
    return State(backend.set_diagonal(square, diagonal), excess, None)


def halvings(p: int) -> Array:
    """2⁻ʲ for j = 1, …, p, shaped to scale a stack."""
    return np.ldexp(1.0, -np.arange(1, p + 1)).reshape(p, 1, 1)


def inverse_factorials(p: int, bits: int) -> tuple[Array, Array]:
    """The lower triangular Toeplitz matrix of 1/(j − k)!, as significands and exponents."""
    f, e = zip(*(split(Fraction(1, factorial(i)), bits) for i in range(p)), strict=True)
    lag = np.subtract.outer(np.arange(p), np.arange(p))
    return np.tril(np.array(f)[lag]), np.array(e)[lag]


def _sum_weights(p: int, bits: int) -> Array:
    """2⁻ʲ/(j − k)!, between the lifted φₖ and φⱼ."""
    f, e = inverse_factorials(p, bits)
    j = np.arange(1, p + 1)
    lifts = np.array([lift(i, bits) for i in range(1, p + 1)])
    return np.ldexp(f, e + np.subtract.outer(lifts - j, lifts))
