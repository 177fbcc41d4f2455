"""Fréchet derivatives Lⱼ(A, E) of the φⱼ, by differentiating each line of the algorithm.

The plan comes from A alone, and always has the highest Taylor degree: a low degree that
suits the value, as for A = 0 or A² = 0, would drop terms of the derivative. Directions are
brought to unit size first. Both passes run forward through the doublings, at three times the
value's products, in memory that does not depend on s.
"""

from typing import NamedTuple

import numpy as np

from phimat._tables.candidates import blocks
from phimat._tables.scaling import exponent, ldexp
from phimat._tables.series import lift
from phimat_backends import Array, Arrays, Engine

from .algorithm import select, spoil, start
from .approximate import horner, unlift
from .planning import Schedule, scaled_powers, schedule
from .recover import State, advance, double, halvings, inverse_factorials
from .triangular import Bands


class Carried(NamedTuple):
    """The value's state, and the derivatives or weights that go through the doublings with it."""

    values: State
    zeroth: Array  # φ₀'s
    higher: Array  # those of φ₁, …, φₚ, stacked on axis −3; None if p = 0


def frechet(backend: Engine, A: Array, E: Array, indices: tuple[int, ...]) -> list[Array]:
    """Lⱼ(A, E) for each j in `indices`.

    With L = Lⱼ(X, E) for the current X and the unscaled E, the recurrence and a doubling give

        Lⱼ = Lⱼ₊₁X + φⱼ₊₁E,
        Lⱼ ← ½·(Lⱼφ₀ + φⱼL₀ + Σₖ₌₁..ⱼ Lₖ/(j − k)!)/2ʲ.
    """
    p, size = max(indices), exponent(backend, E, (-2, -1))
    E = ldexp(backend, E, -size)
    plan, powers, sums, values = _prepare(backend, A, p)
    X, L = powers[-1, ...], _polynomial_derivative(backend, plan, powers, sums, E, p)
    higher = None
    if p:
        forcing = backend.multiply_each(values.Phi, E)

        def below(j: int, above: Array) -> Array:
            return unlift(backend, backend.matmul(above, X) + forcing[..., j, :, :], j, p)

        higher = backend.unfold(below, L, range(p, 0, -1))
        L = below(0, higher[..., 0, :, :])

    def step(level: Array | int, state: Carried, bands: Bands | None) -> Carried:
        P, Phi, half, higher = state.values.P, state.values.Phi, state.zeroth * 0.5, state.higher
        if p:
            coupling = backend.multiply_each(Phi * backend.constant(P, halvings, p), half)
            higher = advance(backend, higher * 0.5, P) + coupling
        L = backend.add_product(backend.matmul(P, half), half, P)
        return Carried(double(backend, level, state.values, bands), L, higher)

    state = backend.repeat(step, plan.scaling, plan.most, Carried(values, L, higher), plan.bands)
    return [
        ldexp(backend, L, size) for L in select(backend, plan, indices, state.zeroth, state.higher)
    ]


def frechet_sum(backend: Engine, A: Array, G: Array, indices: tuple[int, ...]) -> Array:
    """Σᵢ Lⱼ(A, G[i]) with j = indices[i]: up to transposes, the adjoint of `frechet`.

    The adjoint applies the doublings' transposed linear maps, last one first. But these maps
    are built from left and right products with functions of A, so they commute once φⱼ(hA) is
    weighted by hʲ. They can thus run in the value's order, with nothing stored. At X = hA,

        G₀ ← ½·(φ₀G₀ + G₀φ₀ + Σⱼ₌₁..ₚ hʲφⱼGⱼ),
        Gₖ ← ½·(Gₖφ₀ + Σⱼ₌ₖ..ₚ hʲ⁻ᵏGⱼ/(j − k)!).

    What remains is Σⱼ 2⁻ʲˢLⱼ(X, Gⱼ) at X = A/2ˢ. The transposed recurrence, H₀ = G₀ and
    Hⱼ = Hⱼ₋₁X + 2⁻ʲˢGⱼ, turns that into Lₚ(X, Hₚ) + Σⱼ₌₁..ₚ φⱼHⱼ₋₁.
    """
    xp, bits = backend.xp, backend.precision(A)
    p, size = max(indices), exponent(backend, G, (0, -2, -1))[0, ...]
    G = ldexp(backend, G, -size)
    by_index: dict[int, Array] = {}
    for i, k in enumerate(indices):
        by_index[k] = by_index[k] + G[i, ...] if k in by_index else G[i, ...]
    G0, *rest = (by_index[k] if k in by_index else xp.zeros_like(A) for k in range(p + 1))
    weights = xp.stack(rest, axis=-3) if p else None

    plan, powers, sums, values = _prepare(backend, A, p)
    s = plan.scaling
    if p:
        first = values.Phi * 1.0  # a copy, since the doublings may overwrite their state
        j, lifts = (backend.constant(s, table, p, bits) for table in (_counting, _lifts))

    def weighted_sum(exponents: Array, Phi: Array, G: Array) -> Array:
        """Σⱼ 2^exponents[j]·φⱼGⱼ, from the lifted φⱼ."""
        row = backend.cast(backend.exp2(exponents - lifts), A.dtype)[None, :]
        return backend.mix(row, backend.matmul(Phi, G))[..., 0, :, :]

    def step(level: Array | int, state: Carried, bands: Bands | None) -> Carried:
        P, Phi, half, higher = state.values.P, state.values.Phi, state.zeroth * 0.5, state.higher
        G0 = backend.add_product(backend.matmul(P, half), half, P)
        if p:
            half = higher * 0.5
            G0 += weighted_sum(-level * j, Phi, half)
            C = backend.constant(s, _upper_toeplitz, p, bits)
            C = backend.cast(C * backend.exp2(-level * xp.abs(j - j[:, None])), A.dtype)
            higher = backend.multiply_each(half, P) + backend.mix(C, half)
        return Carried(double(backend, level, state.values, bands), G0, higher)

    state = backend.repeat(step, s, plan.most, Carried(values, G0, weights), plan.bands)
    H = state.zeroth
    if p:
        X, forcing = (
            powers[-1, ...],
            state.higher * backend.exp2(-s[..., None] * j)[..., None, None],
        )
        chain = backend.unfold(
            lambda i, H: backend.matmul(H, X) + forcing[..., i - 1, :, :], H, range(p + 1)
        )
        H = chain[..., p, :, :]
    Y = _polynomial_derivative(backend, plan, powers, sums, H, p)
    if e := lift(p, bits):
        Y = ldexp(backend, Y, -e)
    if p:
        Y = Y + weighted_sum(0 * j, first, chain[..., :p, :, :])
    return ldexp(backend, spoil(backend, plan, Y), size)


def embed(backend: Engine, A: Array, E: Array, others: Arrays) -> tuple[Arrays, Array]:
    """Trade a derivative in the direction E for a doubling of the order.

    For any f here, the top right block of f([[A, E], [0, A]]; I₂ ⊗ others) is the derivative
    of f(A; others). Returns those arguments, with E divided by 2ᵏ to unit size, and k.
    """
    xp, size = backend.xp, exponent(backend, E, (-2, -1))

    def block(M: Array, corner: Array = None) -> Array:
        zero = xp.zeros_like(M)
        top = xp.concat([M, zero if corner is None else corner], axis=-1)
        return xp.concat([top, xp.concat([zero, M], axis=-1)], axis=-2)

    return (block(A, ldexp(backend, E, -size)), *map(block, others)), size


def _prepare(backend: Engine, A: Array, p: int) -> tuple[Schedule, Array, Arrays, State]:
    """The value's plan, powers, Horner sums and first state."""
    plan = schedule(backend, A, p, "auto", highest=True)
    powers = scaled_powers(backend, plan)
    R = horner(backend, plan.candidate, powers, p)
    return plan, powers, R.sums, start(backend, plan, R, powers, p)


def _polynomial_derivative(
    backend: Engine, plan: Schedule, powers: Array, sums: Arrays, E: Array, p: int
) -> Array:
    """Lₚ(X, E), lifted: the product rule applied to `horner`."""
    X, top, slopes = powers[-1, ...], powers[0, ...], [E]
    for k in range(1, plan.candidate.block):
        slopes.append(backend.add_product(backend.matmul(slopes[-1], X), powers[-k, ...], E))
    C = backend.constant(X, blocks, plan.candidate, p, backend.precision(X), False)
    B = backend.combine(C[:, :-1], backend.xp.stack(slopes[::-1]))
    L = B[0, ...]
    for k, partial_sum in enumerate(sums, 1):
        L = backend.add_product(backend.add_product(B[k, ...], L, top), partial_sum, slopes[-1])
    return L


def _counting(p: int, bits: int) -> range:
    return range(1, p + 1)


def _lifts(p: int, bits: int) -> list[int]:
    return [lift(j, bits) for j in range(1, p + 1)]


def _upper_toeplitz(p: int, bits: int) -> Array:
    return np.ldexp(*inverse_factorials(p, bits)).T.copy()
