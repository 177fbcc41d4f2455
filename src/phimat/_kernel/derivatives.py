"""Fréchet derivatives Lⱼ(A, E) of the φⱼ, by differentiating each line of the algorithm.

The plan comes from A alone, and always has the highest Taylor degree: a low degree that
suits the value, as for A = 0 or A² = 0, would drop terms of the derivative. Directions are
brought to unit size first. A derivative takes three times the value's products, in memory that
does not depend on s.
"""

from typing import NamedTuple

from phimat._tables.candidates import blocks
from phimat._tables.scaling import exponent, ldexp, to_unit_size
from phimat_backends import Array, Arrays, Engine

from .algorithm import recover, select
from .approximate import descend, horner, unlift
from .planning import Schedule, scaled_powers, schedule
from .products import add_product, multiply_each, product
from .recover import Phis, Safeguards, advance, double, products


class Carried(NamedTuple):
    """The value's state, and the derivatives that go through the doublings with it."""

    values: Phis
    zeroth: Array  # φ₀'s
    higher: Array  # those of φ₁, …, φₚ, stacked on axis −3; None if p = 0


def frechet(
    backend: Engine, A: Array, E: Array, indices: tuple[int, ...], lifted: bool = False
) -> list[Array]:
    """Lⱼ(A, E) for each j in `indices`.

    With L = Lⱼ(X, E) for the current X and the unscaled E, the recurrence and a doubling give

        Lⱼ = Lⱼ₊₁X + φⱼ₊₁E,
        Lⱼ ← ½·(Lⱼ₋ₗφₗ + φⱼ₋ₗLₗ + the doubling's two sums, of the Lₖ)/2ʲ.
    """
    p, (E, size) = max(indices), to_unit_size(backend, E, (-2, -1))
    plan, powers, sums, values = before_doublings(backend, A, p)
    X, L = powers[-1, ...], polynomial_derivative(backend, plan, powers, sums, E, p)
    higher = None
    if p:
        forcing = multiply_each(backend, values.Phi, E)

        def below(j: int, above: Array) -> Array:
            return unlift(backend, backend.matmul(above, X) + forcing[..., j, :, :], j, p)

        higher = backend.unfold(below, L, range(p, 0, -1))
        L = below(0, higher[..., 0, :, :])

    def step(level: Array | int, state: Carried, safeguards: Safeguards) -> Carried:
        P, Phi, half, higher = state.values.P, state.values.Phi, state.zeroth * 0.5, state.higher
        if p:
            higher = higher * 0.5
            coupling = products(backend, Phi, half, higher, safeguards)
            higher = advance(backend, higher, P, Phi, safeguards) + coupling
        L = product(backend, P, half, safeguards.needs_compensation)
        L = add_product(backend, L, half, P, safeguards.needs_compensation)
        return Carried(double(backend, level, state.values, safeguards), L, higher)

    state = recover(backend, plan, step, Carried(values, L, higher))
    return [L * size for L in select(backend, plan, indices, state.zeroth, state.higher, lifted)]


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


def before_doublings(backend: Engine, A: Array, p: int) -> tuple[Schedule, Array, Arrays, Phis]:
    """The value's plan, powers, Horner sums and first state."""
    plan = schedule(backend, A, p, "auto", highest=True)
    powers = scaled_powers(backend, plan)
    R = horner(backend, plan.candidate, powers, p)
    return plan, powers, R.sums, descend(backend, R, powers, p)


def polynomial_derivative(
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
