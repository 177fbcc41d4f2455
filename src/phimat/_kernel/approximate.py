"""φ₀, …, φₚ of the scaled matrix X: one approximant to φₚ, and the recurrence below it."""

from fractions import Fraction
from functools import partial
from math import factorial
from typing import NamedTuple

from phimat._tables.candidates import Candidate, blocks, nested_first_product, nested_powers
from phimat._tables.series import MAX_EXPONENT, lift, rounded, taylor
from phimat_backends import Array, Arrays, Engine, merge

from .planning import Schedule
from .recover import Phis

_POWER_STEPS = 2  # towards a Perron vector; each sees the units of further neighbours
_HEADROOM = 16  # powers of two that are left free for sums to grow


class Approximant(NamedTuple):
    value: Array  # φₚ(X), or φ₀(X) − I if p = 0
    sums: Arrays = ()  # of a polynomial: the partial sums on the way to it
    # Of a polynomial with several blocks, if p > 0:
    tail: Array = None  # all the blocks but the lowest
    leading: Array = None  # the terms of φ₀ − I that `_last_step` takes from the powers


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
        return merge(backend, plan.rank == rank, quotient(plan.candidates[rank]), lower)

    chosen = quotient(plan.candidates[0])
    for rank in range(1, len(plan.candidates)):
        chosen = backend.when(plan.rank == rank, partial(replaced, rank), chosen)
    N, D = chosen
    if not (bands := plan.safeguards.bands):
        return Approximant(_solve(backend, D, N))

    # Pivoting would spoil a lower triangle's zeros. D and N commute, so it can be transposed.
    def upright(M: Array) -> Array:
        return backend.xp.where(bands.lower[..., None, None], M.mT, M)

    return Approximant(upright(_solve(backend, upright(D), upright(N))))


def _solve(backend: Engine, D: Array, N: Array) -> Array:
    """D⁻¹N, with pivots that hardly depend on the units of the states.

    Partial pivoting would take a row for its unit alone, and lose digits. The Perron vector of |D|
    changes with the units just as the rows do, so they are first divided by an estimate of it.
    """
    xp, sizes = backend.xp, backend.xp.abs(D)
    rows = backend.row_sums(sizes) * 2.0**-_HEADROOM
    for _ in range(_POWER_STEPS):
        rows = backend.row_sums(sizes * rows[..., None, :])
    k = xp.ceil(xp.log2(rows))[..., None]
    # Rows rise to meet the largest, so that small entries do not underflow.
    limit = MAX_EXPONENT[backend.precision(D)] - 2.0
    k = backend.at_most(xp.max(k, axis=-2, keepdims=True), limit - 2 * _HEADROOM) - k
    factors = backend.exp2(xp.where(xp.abs(k) < limit, k, xp.zeros_like(k)))
    return backend.solve(D * factors, N * factors)


def horner(
    backend: Engine, candidate: Candidate, powers: Array, p: int, denominator: bool = False
) -> Approximant:
    """Paterson–Stockmeyer: Horner's rule in X^τ, over blocks that combine the lower powers.

    The powers fall from X^τ to X, and I comes last, so each block adds its small terms first.
    """
    count = candidate.degree // candidate.block
    leads = p > 0 and count > 1 and not candidate.rational  # whether `_last_step` gets its terms
    table = _blocks_and_leading if leads else blocks
    C = backend.constant(powers, table, candidate, p, backend.precision(powers), denominator)
    constants = C[(slice(None), -1, *[None] * (powers.ndim - 2))]
    B, top = backend.add_identity(backend.combine(C[:, :-1], powers), constants), powers[0, ...]
    sums = [B[0, ...]]
    for k in range(1, count - leads):
        sums.append(backend.add_product(B[k, ...], sums[-1], top))
    if not leads:
        return Approximant(sums[-1], tuple(sums[:-1]))
    tail = backend.matmul(sums[-1], top)
    return Approximant(B[-2, ...] + tail, tuple(sums), tail, B[-1, ...])


def _nested(backend: Engine, powers: Array) -> Array:
    """φ₀ − I, by Sastre's formulas, which the table `NESTED` states."""
    bits = backend.precision(powers)
    B = backend.combine(backend.constant(powers, nested_powers, bits), powers)
    first = backend.matmul(B[0, ...], powers[0, ...])
    B = backend.add_multiples(B[1:, ...], backend.constant(B, nested_first_product, bits), first)
    total = B[0, ...]
    for k in range(1, B.shape[0], 2):
        total = backend.add_product(B[k + 1, ...], total, B[k, ...])

    # Where the powers vanish A has not been scaled, and rounded multiples of them may not cancel.
    vanishes = backend.one_norm(powers[0, ...]) == 0

    def ended(total: Array) -> Array:
        C = backend.constant(powers, _leading_terms, powers.shape[0], bits)
        return merge(backend, vanishes, backend.combine(C[None, :], powers)[0, ...], total)

    return backend.when(vanishes, ended, total)


def descend(backend: Engine, R: Approximant, powers: Array, p: int) -> Phis:
    """From the approximant R, by φⱼ = φⱼ₊₁X + I/j! (equation 2.9), the state that is doubled."""
    E, X, Phi = R.value, powers[-1, ...], None
    if p:

        def step(j: int, above: Array) -> Array:
            term = backend.constant(X, _constant_terms, p, backend.precision(X))[j]
            return backend.add_identity(unlift(backend, backend.matmul(above, X), j, p), term)

        Phi = backend.unfold(step, R.value, range(p, 0, -1))
        E = _last_step(backend, Phi, R, powers)
    excess = backend.diagonal(E) * 1.0  # a copy, since E is about to change
    return Phis(backend.add_identity(E, 1.0), excess, Phi)


def _last_step(backend: Engine, Phi: Array, R: Approximant, powers: Array) -> Array:
    """φ₀ − I, in one product.

    φ₁X would magnify the rounding errors of φ₁'s leading terms, and the squarings magnify
    φ₀'s again. So for a polynomial the leading terms come from the powers themselves:
    φ₀ − I = X + … + X^(q−1)/(q − 1)! + φ_q·X^q, or X + … + X^τ/τ! + tail·X if φ₁ is all there is.
    """
    if R.tail is None:
        return backend.matmul(Phi[..., 0, :, :], powers[-1, ...])
    q = min(Phi.shape[-3], powers.shape[0])
    factor = Phi[..., q - 1, :, :] if q > 1 else R.tail
    return backend.add_product(R.leading, factor, powers[-q, ...])


def unlift(backend: Engine, M: Array, j: int, p: int) -> Array:
    """M, which carries the lift of φⱼ₊₁, with that of φⱼ."""
    bits = backend.precision(M)
    return M * backend.constant(M, _lift_ratios, p, bits)[j] if lift(p, bits) else M


def _constant_terms(p: int, bits: int) -> list[float]:
    return [rounded(Fraction(2 ** lift(j, bits), factorial(j)), bits) for j in range(p)]


def _leading_terms(count: int, bits: int) -> list[float]:
    """1/count!, …, 1/1!"""
    return [rounded(c, bits) for c in reversed(taylor(count - 1, 1))]


def _blocks_and_leading(
    candidate: Candidate, p: int, bits: int, denominator: bool
) -> list[list[float]]:
    """The `blocks`, and a row for `_last_step`: far cheaper than another pass over the powers."""
    tau = candidate.block
    count = min(p, tau) - 1 or tau
    leading = [*[0.0] * (tau - count), *_leading_terms(count, bits), 0.0]
    return [*blocks(candidate, p, bits, denominator), leading]


def _lift_ratios(p: int, bits: int) -> list[float]:
    return [2.0 ** (lift(j, bits) - lift(j + 1, bits)) for j in range(p)]
