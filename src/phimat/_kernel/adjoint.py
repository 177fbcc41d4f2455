"""Reverse mode: Σⱼ Lⱼ(A, Gⱼ), which is the adjoint of the derivatives up to transposes.

One pass serves all j, at three times the value's products, in memory that does not depend
on s. It rests on equation 2.10, and so cancels where that does. The pass watches for this,
and a matrix that shows it gets a derivative for each j instead.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from phimat._tables.scaling import ldexp, to_unit_size
from phimat._tables.series import lift
from phimat_backends import Array, Engine, real_part

from .algorithm import propagate_nan, recover
from .derivatives import before_doublings, frechet, polynomial_derivative
from .products import multiply_each
from .recover import SAFE_INDEX, Phis, Safeguards, double, inverse_factorials

_TOLERATED = 8.0  # the magnification of rounding errors up to which the one pass stands


class Weights(NamedTuple):
    """The value's state, and the weights that go through the doublings with it."""

    values: Phis
    zeroth: Array  # G₀
    higher: Array  # G₁, …, Gₚ, stacked on axis −3; None if p = 0
    peaks: Array  # the largest `_ratios` so far, at the current h; None if no index can cancel


class Given(NamedTuple):
    A: Array
    G: Array  # stacked on axis −3


def frechet_sum(backend: Engine, A: Array, G: Array, indices: tuple[int, ...]) -> Array:
    """Σᵢ Lⱼ(A, G[i]) with j = indices[i]."""
    if len(indices) == 1:
        return frechet(backend, A, G[0, ...], indices)[0]
    Y, cancels = _in_one_pass(backend, A, G, indices)
    if cancels is None:
        return Y
    counts = backend.cast(cancels, real_part(backend, A).dtype) * len(indices)
    most, _ = backend.bounds(counts, cancels)
    if not most:
        return Y

    def one_by_one(Y: Array) -> Array:
        xp = backend.xp
        given = Given(A, xp.stack([G[i, ...] for i in range(len(indices))], axis=-3))
        Y = xp.where(cancels[..., None, None], xp.zeros_like(Y), Y)
        return backend.repeat(partial(_add_term, backend, indices), counts, most, Y, given)

    return backend.when(cancels, one_by_one, Y)


def _in_one_pass(
    backend: Engine, A: Array, G: Array, indices: tuple[int, ...]
) -> tuple[Array, Array | None]:
    """The sum, and for which matrices it has cancelled.

    The adjoint applies the doublings' transposed linear maps, last one first. But those of
    equation 2.10 are built from left and right products with functions of A, and commute once
    φⱼ(hA) is weighted by hʲ. They can thus run in the value's order, with nothing stored. At
    X = hA,

        G₀ ← ½·(φ₀G₀ + G₀φ₀ + Σⱼ₌₁..ₚ hʲφⱼGⱼ),
        Gₖ ← ½·(Gₖφ₀ + Σⱼ₌ₖ..ₚ hʲ⁻ᵏGⱼ/(j − k)!).

    What remains is Σⱼ 2⁻ʲˢLⱼ(X, Gⱼ) at X = A/2ˢ. The transposed recurrence, H₀ = G₀ and
    Hⱼ = Hⱼ₋₁X + 2⁻ʲˢGⱼ, turns that into Lₚ(X, Hₚ) + Σⱼ₌₁..ₚ φⱼHⱼ₋₁.
    """
    xp, bits = backend.xp, backend.precision(A)
    p, (G, size) = max(indices), to_unit_size(backend, G, (0, -2, -1))
    by_index: dict[int, Array] = {}
    for i, k in enumerate(indices):
        by_index[k] = by_index[k] + G[i, ...] if k in by_index else G[i, ...]
    G0, *rest = (by_index[k] if k in by_index else xp.zeros_like(A) for k in range(p + 1))
    weights = xp.stack(rest, axis=-3) if p else None

    plan, powers, sums, values = before_doublings(backend, A, p)
    s = plan.scaling
    if p:
        first = values.Phi * 1.0  # a copy, since the doublings may overwrite their state
        j, lifts = backend.constant(s, range, 1, p + 1), backend.constant(s, _lifts, p, bits)

    def weighted_sum(exponents: Array, Phi: Array, G: Array) -> Array:
        """Σⱼ 2^exponents[j]·φⱼGⱼ, from the lifted φⱼ."""
        row = backend.cast(backend.exp2(exponents - lifts), A.dtype)[None, :]
        return backend.mix(row, backend.matmul(Phi, G))[..., 0, :, :]

    def step(level: Array | int, state: Weights, safeguards: Safeguards) -> Weights:
        P, Phi, half, higher = state.values.P, state.values.Phi, state.zeroth * 0.5, state.higher
        G0 = backend.add_product(backend.matmul(P, half), half, P)
        if p:
            half = higher * 0.5
            G0 += weighted_sum(-level * j, Phi, half)
            C = backend.constant(s, _upper_toeplitz, p, bits)
            C = backend.cast(C * backend.exp2(-level * xp.abs(j - j[:, None])), A.dtype)
            higher = multiply_each(backend, half, P) + backend.mix(C, half)
        values, peaks = double(backend, level, state.values, safeguards), state.peaks
        if peaks is not None:
            earlier = peaks * backend.exp2(-j[SAFE_INDEX:])  # since h has doubled
            peaks = backend.at_least(earlier, _ratios(backend, values))
        return Weights(values, G0, higher, peaks)

    peaks = _ratios(backend, values) if p > SAFE_INDEX else None
    state = recover(backend, plan, step, Weights(values, G0, weights, peaks))
    H = state.zeroth
    if p:
        X = powers[-1, ...]
        forcing = state.higher * backend.exp2(-s[..., None] * j)[..., None, None]
        chain = backend.unfold(
            lambda i, H: backend.matmul(H, X) + forcing[..., i - 1, :, :], H, range(p + 1)
        )
        H = chain[..., p, :, :]
    Y = polynomial_derivative(backend, plan, powers, sums, H, p)
    if e := lift(p, bits):
        Y = ldexp(backend, Y, -e)
    if p:
        Y = Y + weighted_sum(0 * j, first, chain[..., :p, :, :])
    Y = propagate_nan(backend, plan, Y) * size[0, ...]
    if peaks is None:
        return Y, None
    return Y, xp.any(state.peaks > _TOLERATED * _ratios(backend, state.values), axis=-1)


def _ratios(backend: Engine, values: Phis) -> Array:
    """‖φⱼ‖/‖φ₀‖ for the j that can cancel.

    Equation 2.10 carries an error in hʲφⱼ(hA) onward by φ₀. So it magnifies that error, relative
    to the result, by as much as hʲ‖φⱼ‖/‖φ₀‖ falls on the way to h = 1.
    """
    sizes = backend.one_norm(values.Phi[..., SAFE_INDEX:, :, :])
    return sizes / backend.one_norm(values.P)[..., None]


def _add_term(
    backend: Engine, indices: tuple[int, ...], i: Array | int, Y: Array, given: Given
) -> Array:
    """Y plus the sum's term number i, counted from 1."""
    xp = backend.xp
    places = backend.constant(real_part(backend, Y), range, 1, len(indices) + 1)

    def pick(stack: Array) -> Array:
        return xp.sum(xp.where((places == i)[:, None, None], stack, xp.zeros_like(stack)), axis=-3)

    return Y + pick(xp.stack(frechet(backend, given.A, pick(given.G), indices), axis=-3))


def _lifts(p: int, bits: int) -> list[int]:
    return [lift(j, bits) for j in range(1, p + 1)]


def _upper_toeplitz(p: int, bits: int) -> Array:
    return np.ldexp(*inverse_factorials(p, bits)).T.copy()
