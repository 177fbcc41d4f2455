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

from .products import add_product, multiply_each, product
from .triangular import Bands

# The last few squarings need no `_mend_diagonal`: they magnify its rounding at most 2³-fold.
PLAIN_LEVELS = 3
# Up to this index, equation 2.10 loses no more than the condition number explains.
SAFE_INDEX = 2


class Phis(NamedTuple):
    """What is doubled."""

    P: Array  # φ₀
    excess: Array  # the diagonal of φ₀ − I
    Phi: Array  # φ₁, …, φₚ, lifted and stacked on axis −3; None if p = 0


class Safeguards(NamedTuple):
    """What some matrices of a batch need at each doubling. A field is None if none does."""

    bands: Bands | None  # the triangular step
    needs_compensation: Array | None  # in its products


def double(
    backend: Engine, level: Array | int, state: Phis, safeguards: Safeguards, even: bool = True
) -> Phis:
    """One doubling, for all j at once. For any l from 0 to j,

        2ʲφⱼ(2X) = φⱼ₋ₗφₗ + Σₖ₌ₗ₊₁..ⱼ φₖ/(j − k)! + Σₖ₌ⱼ₋ₗ₊₁..ⱼ φₖ/(j − k)!.

    Equation 2.10 has l = 0. If X both grows and oscillates, its product φⱼφ₀ is far larger than
    the result. The `even` split, l = ⌊j/2⌋, costs the same and does not cancel.
    """
    P, Phi = state.P, state.Phi
    if Phi is not None:
        Phi = advance(backend, Phi, P, Phi, safeguards, even)
    square, excess, _ = backend.when(
        level > PLAIN_LEVELS,
        partial(_mend_diagonal, backend, P),
        Phis(product(backend, P, P, safeguards.needs_compensation), state.excess, None),
    )
    return Phis(square, excess, Phi)


def advance(
    backend: Engine, Psi: Array, P: Array, Phi: Array, safeguards: Safeguards, even: bool = True
) -> Array:
    """The doubling's right side over 2ʲ, with a stack Ψ₁, …, Ψₚ for every φ but the factor φₗ."""
    p = Psi.shape[-3]
    if p == 1:
        sums = Psi * 0.5
        return add_product(backend, sums, sums, P[..., None, :, :], safeguards.needs_compensation)
    sums = backend.mix(backend.constant(P, _sum_weights, p, backend.precision(P), even), Psi)
    sums += products(backend, Psi, P, Phi, safeguards, even)
    return sums


def products(
    backend: Engine, Psi: Array, P: Array, Phi: Array, safeguards: Safeguards, even: bool = True
) -> Array:
    """Ψⱼ₋ₗΦₗ/2ʲ for j = 1, …, p, where Φ₀ = P.

    Halving first lets φⱼ reach the top of the range, even as φ₀ overflows.
    """
    p = Psi.shape[-3]
    weights = backend.constant(P, _product_weights, p, backend.precision(P), even)
    if not even:
        return multiply_each(backend, Psi * weights, P)
    if p == 1:
        return product(backend, Psi * weights, P[..., None, :, :], safeguards.needs_compensation)
    splits = [(j - j // 2, j // 2) for j in range(1, p + 1)]
    upper = backend.stack([Psi[..., k - 1, :, :] for k, _ in splits])
    lower = backend.stack([Phi[..., k - 1, :, :] if k else P for _, k in splits])
    upper *= weights
    return product(backend, upper, lower, safeguards.needs_compensation)


def _mend_diagonal(backend: Engine, P: Array, doubled: Phis) -> Phis:
    """Give φ₀² the diagonal that doubling E = φ₀ − I by E² + 2E gives, where that is near 1.

    Adding I rounds away what a slow mode has to say, and every squaring doubles the loss. Only
    the diagonal suffers, so only it is carried twice. Entries far from 1 keep their plain
    value, and with it their relative accuracy as they decay.
    """
    xp, square, excess = backend.xp, doubled.P, doubled.excess
    # With e = Eᵢᵢ, entry i of that diagonal is e·(2 + e) plus the PᵢₖPₖᵢ for k ≠ i.
    excess = backend.row_sums(backend.set_diagonal(P * P.mT, excess * (2 + excess)))
    near, plain = xp.abs(excess) < 0.5, backend.diagonal(square)
    diagonal, excess = xp.where(near, 1 + excess, plain), xp.where(near, excess, plain - 1)
    return Phis(backend.set_diagonal(square, diagonal), excess, None)


def inverse_factorials(p: int, bits: int) -> tuple[Array, Array]:
    """The lower triangular Toeplitz matrix of 1/(j − k)!, as significands and exponents."""
    f, e = zip(*(split(Fraction(1, factorial(i)), bits) for i in range(p)), strict=True)
    lag = np.subtract.outer(np.arange(p), np.arange(p))
    return np.tril(np.array(f)[lag]), np.array(e)[lag]


def _product_weights(p: int, bits: int, even: bool) -> Array:
    """2⁻ʲ, between the lifted factors and φⱼ, shaped to scale a stack."""
    splits = ((j, even * (j // 2)) for j in range(1, p + 1))
    exponents = [lift(j, bits) - lift(j - low, bits) - lift(low, bits) - j for j, low in splits]
    return np.ldexp(1.0, exponents).reshape(p, 1, 1)


def _sum_weights(p: int, bits: int, even: bool) -> Array:
    """2⁻ʲ/(j − k)! for each of the two sums that k is in, between the lifted φₖ and φⱼ."""
    f, e = inverse_factorials(p, bits)
    k = np.arange(1, p + 1)
    j, lifts = k[:, None], np.array([lift(i, bits) for i in range(1, p + 1)])
    low = even * (j // 2)
    return np.ldexp(f * (k > low) + f * (k > j - low), e + lifts[:, None] - j - lifts)
