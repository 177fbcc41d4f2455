"""φ₀, …, φₚ of the scaled matrix X: one approximant to φₚ, and the recurrence below it."""

from fractions import Fraction
from functools import partial
from math import factorial
from typing import NamedTuple

from phimat._tables import nested
from phimat._tables.candidates import Candidate, blocks
from phimat._tables.series import lift, rounded, taylor
from phimat_backends import Array, Arrays, Engine

from .planning import Schedule
from .recover import State


class Approximant(NamedTuple):
    value: Array  # φₚ(X), or φ₀(X) − I if p = 0
    sums: Arrays = ()  # of a polynomial: the partial sums on the way to it
    tail: Array = None  # of a polynomial with several blocks, if p > 0: all but the lowest


class Quotient(NamedTuple):
    numerator: Array
    denominator: Array


def approximant(backend: Engine, plan: Schedule, powers: Array, p: int) -> Approximant:
    if plan.candidate.nested:
        return Approximant(_nested(backend, powers))
    if not plan.candidate.rational:
        return horner(backend, plan.candidate, powers, p)

    def quotient(candidate: Candidate) -> Quotient:
        own = powers[-candidate.block :, ...]
        return Quotient(*(horner(backend, candidate, own, p, d).value for d in (False, True)))

    def replaced(rank: int, lower: Quotient) -> Quotient:
        return backend.merge(plan.rank == rank, quotient(plan.candidates[rank]), lower)

    chosen = quotient(plan.candidates[0])
    for rank in range(1, len(plan.candidates)):
        chosen = backend.when(plan.rank == rank, partial(replaced, rank), chosen)
    N, D = chosen
    if not (bands := plan.care.bands):
        return Approximant(backend.solve(D, N))

    # Pivoting would spoil a lower triangle's zeros. D and N commute, so it can be transposed.
    def upright(M: Array) -> Array:
        return backend.xp.where(bands.lower[..., None, None], M.mT, M)

    return Approximant(upright(backend.solve(upright(D), upright(N))))


def horner(
    backend: Engine, candidate: Candidate, powers: Array, p: int, denominator: bool = False
) -> Approximant:
    """Paterson–Stockmeyer: Horner's rule in X^τ, over blocks that combine the lower powers.

    The powers fall from X^τ to X, and I comes last, so each block adds its small terms first.
    """
    C = backend.constant(powers, blocks, candidate, p, backend.precision(powers), denominator)
    constants = C[(slice(None), -1, *[None] * (powers.ndim - 2))]
    B, top = backend.add_identity(backend.combine(C[:, :-1], powers), constants), powers[0, ...]
    sums = [B[0, ...]]
    if C.shape[0] == 1:
        return Approximant(sums[0])
    for k in range(1, C.shape[0] - 1):
        sums.append(backend.add_product(B[k, ...], sums[-1], top))
    if p == 0 or candidate.rational:
        return Approximant(backend.add_product(B[-1, ...], sums[-1], top), tuple(sums))
    tail = backend.matmul(sums[-1], top)
    return Approximant(B[-1, ...] + tail, tuple(sums), tail)


def _nested(backend: Engine, powers: Array) -> Array:
    """φ₀ − I, by products of combinations that already hold a product."""
    bits = backend.precision(powers)
    B = backend.combine(backend.constant(powers, nested.of_powers, bits), powers)
    first = backend.matmul(B[0, ...], powers[0, ...])
    B = backend.add_multiples(B[1:, ...], backend.constant(B, nested.of_first_product, bits), first)
    total = B[0, ...]
    for k in range(1, B.shape[0], 2):
        total = backend.add_product(B[k + 1, ...], total, B[k, ...])

    # Where the powers vanish A has not been scaled, and rounded multiples of them may not cancel.
    vanishes = backend.one_norm(powers[0, ...]) == 0
    return backend.when(
        vanishes, lambda total: backend.merge(vanishes, _leading(backend, powers), total), total
    )


def _leading(backend: Engine, powers: Array) -> Array:
    """X + … + Xᵏ/k!, from Xᵏ, …, X."""
    C = backend.constant(powers, _leading_terms, powers.shape[0], backend.precision(powers))
    return backend.combine(C, powers)[0, ...]


def descend(backend: Engine, R: Approximant, powers: Array, p: int) -> State:
    """From the approximant R, by φⱼ = φⱼ₊₁X + I/j! (equation 2.9), the state that is doubled."""
    E, X, Phi = R.value, powers[-1, ...], None
    if p:

        def step(j: int, above: Array) -> Array:
            term = backend.constant(X, _constant_terms, p, backend.precision(X))[j]
            return backend.add_identity(unlift(backend, backend.matmul(above, X), j, p), term)

        Phi = backend.unfold(step, R.value, range(p, 0, -1))
        E = _last_step(backend, Phi, R.tail, powers)
    excess = backend.diagonal(E) * 1.0  # a copy, since E is about to change
    return State(backend.add_identity(E, 1.0), excess, Phi)


def _last_step(backend: Engine, Phi: Array, tail: Array, powers: Array) -> Array:
    """φ₀ − I, in one product.

    φ₁X would magnify the rounding errors of φ₁'s leading terms, and the squarings magnify
    φ₀'s again. So for a polynomial the leading terms come from the powers themselves:
    φ₀ − I = X + … + X^(q−1)/(q − 1)! + φ_q·X^q, or X + … + X^τ/τ! + tail·X if φ₁ is all there is.
    """
    if tail is None:
        return backend.matmul(Phi[..., 0, :, :], powers[-1, ...])
    tau = powers.shape[0]
    q = min(Phi.shape[-3], tau)
    count, remainder = (q - 1, Phi[..., q - 1, :, :]) if q > 1 else (tau, tail)
    return backend.add_product(_leading(backend, powers[-count:, ...]), remainder, powers[-q, ...])


def unlift(backend: Engine, M: Array, j: int, p: int) -> Array:
    """M, which carries the lift of φⱼ₊₁, with that of φⱼ."""
    bits = backend.precision(M)
    return M * backend.constant(M, _lift_ratios, p, bits)[j] if lift(p, bits) else M


def _constant_terms(p: int, bits: int) -> list[float]:
    return [rounded(Fraction(2 ** lift(j, bits), factorial(j)), bits) for j in range(p)]


def _leading_terms(count: int, bits: int) -> list[list[float]]:
    return [[rounded(c, bits) for c in reversed(taylor(count - 1, 1))]]


def _lift_ratios(p: int, bits: int) -> list[float]:
    return [2.0 ** (lift(j, bits) - lift(j + 1, bits)) for j in range(p)]
