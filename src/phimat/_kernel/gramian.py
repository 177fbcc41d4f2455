"""The Gramian G(A, Q) = ∫₀¹ e^(sA)·Q·e^(sAᴴ) ds and its derivatives, by scaling and recovering.

G is φ₁ of the Lyapunov operator Q ↦ AQ + QAᴴ. It is approximated at X = A/2ˢ, and doubled by

    G(2X) = (G(X) + eˣ·G(X)·eˣᴴ)/2.

No e⁻ˣ is formed, and for a positive semidefinite Q every term is so too.

G depends on Aᴴ, so its derivatives in A are linear over the reals only. Transposes are taken for
the pairing Re Σ W∘G, as PyTorch and JAX expect.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from phimat._tables.candidates import GRAMIAN_APPROXIMANT, legendre_rows
from phimat._tables.scaling import ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Apply, Array, Arrays, Engine, Operation, Product, Shape, real_part

from .algorithm import propagate_nan
from .derivatives import embed
from .norms import effective_norm, has_gaps
from .operations import Phi
from .planning import Schedule, capped, scaled_powers, screen
from .products import add_product, conjugate, product
from .recover import PLAIN_LEVELS, Phis, Safeguards, double

# For the small entries of a matrix with zeros, such as a chain of integrators. Each doubling
# divides their relative error by 4^q.
_DOUBLINGS_WITH_GAPS = 4.0


class Integral(NamedTuple):
    """What is doubled."""

    exponential: Phis
    G: Array


def integral(backend: Engine, A: Array, Q: Array, weight: Array | float = 1.0) -> Array:
    """G(A, Q) times a real weight. It is exactly Hermitian where Q is."""
    xp, plan = backend.xp, _schedule(backend, A)
    hermitian = xp.all(_dagger(backend, Q) == Q, axis=(-2, -1), keepdims=True)
    Q, size = _moderated(backend, Q)
    _, state = _approximate(backend, scaled_powers(backend, plan), Q)
    G = backend.repeat(partial(_double, backend), plan.scaling, plan.most, state, plan.safeguards).G
    G = xp.where(hermitian, (G + _dagger(backend, G)) * 0.5, G)
    return propagate_nan(backend, plan, G * weight * size)


def _schedule(backend: Engine, A: Array) -> Schedule:
    """Plan a batch, in two host reads. There is one approximant, and no triangular step."""
    xp, candidate = backend.xp, GRAMIAN_APPROXIMANT[backend.precision(A)]
    A, size, largest, finite, extreme, _ = screen(backend, A, candidate.block)
    powers = backend.powers(A, candidate.block)
    alpha, needs_compensation = effective_norm(backend, powers, size, careful=largest == math.inf)
    least = backend.cast(has_gaps(backend, A, size), size.dtype) * _DOUBLINGS_WITH_GAPS
    scaling = backend.at_least(xp.ceil(xp.log2(alpha / candidate.theta)), least)
    scaling = scaling if extreme is None else capped(backend, A, scaling)
    most, needed = backend.bounds(scaling, needs_compensation, usual=(math.inf, 0))
    safeguards = Safeguards(None, needs_compensation if needed else None)
    return Schedule(A, finite, extreme, None, scaling, (candidate,), most, powers, safeguards)


def _approximate(backend: Engine, powers: Array, Q: Array) -> tuple[Array, Integral]:
    """The stack of the Legendre coefficients Pₖ(X), and the state before the first doubling."""
    tau, C = powers.shape[0], backend.constant(Q, legendre_rows, backend.precision(Q))
    high, low = backend.combine(C[:, :tau], powers), backend.combine(C[:, tau:-1], powers)
    values = backend.add_product(low, high, powers[0, ...])
    values = backend.add_identity(values, C[(slice(None), -1, *[None] * (Q.ndim - 1))])
    E, P = values[0, ...], values[1:, ...]

    left, right = backend.matmul(P, Q), _dagger(backend, P)
    G = backend.matmul(left[0, ...], right[0, ...])
    for k in range(1, P.shape[0]):
        G = backend.add_product(G, left[k, ...], right[k, ...])
    excess = backend.diagonal(E) * 1.0  # a copy, since E is about to change
    return P, Integral(Phis(backend.add_identity(E, 1.0), excess, None), G)


def _double(
    backend: Engine, level: Array | int, state: Integral, safeguards: Safeguards
) -> Integral:
    """One doubling. The last one's exponential is not needed."""
    E, G = state.exponential.P, state.G * 0.5
    EG = product(backend, E, G, safeguards.needs_compensation)
    G = add_product(backend, G, EG, _dagger(backend, E), safeguards.needs_compensation)
    square = partial(double, backend, level, safeguards=safeguards)
    return Integral(backend.when(level > 1, square, state.exponential), G)


def _moderated(backend: Engine, Q: Array) -> tuple[Array, Array]:
    """(Q/c, c) for the power of two that takes Q halfway to unit size.

    That leaves room for rounding errors below Q, and for growth above it. An infinity in Q
    becomes a NaN, which the products spread.
    """
    xp, tiny = backend.xp, 2.0 ** (2 - MAX_EXPONENT[backend.precision(Q)])
    peak = xp.max(xp.abs(Q), axis=(-2, -1), keepdims=True)
    k = xp.floor(xp.log2(backend.at_least(peak, tiny)) / 2)
    return Q * backend.exp2(-k), backend.exp2(k)


def _dagger(backend: Engine, X: Array) -> Array:
    return conjugate(backend, X).mT


class Cotangents(NamedTuple):
    """The gradients in a state, over 2 for each doubling undone, which X = A/2ˢ asks for."""

    E: Array
    G: Array


class Origin(NamedTuple):
    first: Integral
    safeguards: Safeguards


def gradient(backend: Engine, A: Array, Q: Array, W: Array) -> Array:
    """The K with Re Σ K∘dA = Re Σ W∘dG, by running each line of the algorithm backwards.

    Unlike those of the φⱼ, the transposed doublings do not commute, and need the states last one
    first. Each is computed again from the first: s²/2 doublings, in memory that does not depend
    on s.
    """
    # With conjugated arguments, that is the gradient for the inner product Re trace(WᴴG).
    xp, plan = backend.xp, _schedule(backend, conjugate(backend, A))
    (Q, Q_size), (W, W_size) = _moderated(backend, conjugate(backend, Q)), _moderated(backend, W)
    powers = scaled_powers(backend, plan)
    P, first = _approximate(backend, powers, Q)
    weights, origin = Cotangents(xp.zeros_like(W), W), Origin(first, plan.safeguards)
    weights = backend.repeat(partial(_undo, backend), plan.scaling, plan.most, weights, origin)

    # The weight of each power of X, the highest first, and from those that of X.
    of_values = xp.concat([weights.E[None, ...], _of_factor(backend, P, Q, weights.G)], axis=0)
    C = backend.constant(Q, legendre_rows, backend.precision(Q))
    of_powers, Y = backend.combine(C[:, :-1].mT, of_values), _dagger(backend, powers[-1, ...])
    K = tail = of_powers[0, ...]
    for i in range(1, of_powers.shape[0]):
        tail = backend.add_product(of_powers[i, ...], tail, Y)
        K = tail + backend.matmul(Y, K)
    return propagate_nan(backend, plan, K * Q_size * W_size)


def _undo(backend: Engine, number: Array | int, weights: Cotangents, origin: Origin) -> Cotangents:
    """The weights before doubling `number`, counted from the first, from those after it."""
    (E, excess, _), G = origin.first
    state = backend.repeat(  # on a level that is never the last
        lambda _, state, safeguards: _double(backend, PLAIN_LEVELS + 1, state, safeguards),
        backend.xp.zeros_like(real_part(backend, excess[..., 0])) + (number - 1),
        number - 1 if isinstance(number, int) else math.inf,
        Integral(Phis(E * 1.0, excess * 1.0, None), G * 1.0),  # copies, to be overwritten
        origin.safeguards,
    )
    E, V, W = state.exponential.P, weights.E * 0.5, weights.G * 0.25
    back = _dagger(backend, E)
    of_E = backend.add_product(_of_factor(backend, E, state.G, W), back, V)
    of_E = backend.add_product(of_E, V, back)
    return Cotangents(of_E, backend.add_product(W, backend.matmul(back, W), E))


def _of_factor(backend: Engine, F: Array, Q: Array, W: Array) -> Array:
    """The weight of F, from the weight W of F·Q·Fᴴ."""
    first = backend.matmul(W, backend.matmul(F, _dagger(backend, Q)))
    return backend.add_product(first, _dagger(backend, W), backend.matmul(F, Q))


@dataclass(frozen=True)
class Gramian(Operation):
    """(A, Q, t) ↦ t·G(tA, Q), with each real t as a 1×1 matrix."""

    def shape(self, *shapes: Shape) -> Shape:
        return shapes[0]

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        A, Q, t = (x[0, ...] for x in operands)
        t = real_part(backend, t)
        return [integral(backend, A * t, Q, t)]

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        A, Q, t = operands
        if i == 0:
            return apply(GramianSlope(), A * t, Q, direction) * t * t
        return apply(self, A, direction, t) if i == 1 else _integrand(apply, A, Q, t) * direction

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        A, Q, t = operands
        if i == 0:
            return apply(GramianSlope(transposed=True), A * t, Q, weight) * t * t
        if i == 1:
            return apply(self, A.mT, weight, t)
        return (_integrand(apply, A, Q, t) * weight).sum(axis=(-2, -1), keepdims=True)


def _integrand(apply: Apply, A: Array, Q: Array, t: Array) -> Array:
    """The derivative in t. By the chain rule, it would cancel as G nears its steady state."""
    E = apply(Phi((0,)), A * t)
    return apply(Product(), apply(Product(), E, Q), E.conj().mT)


@dataclass(frozen=True)
class GramianSlope(Operation):
    """The derivatives of G(A, Q) in A, of every order.

        (A, Q, E₁, …, Eᵣ)     ↦  DʳG(A, Q)[E₁, …, Eᵣ]
        (A, Q, W, E₁, …, Eᵣ)  ↦  the gradient in A of Re Σ W∘DʳG(A, Q)[E₁, …, Eᵣ], if `transposed`

    Either is the gradient of one real number in one of its arguments, and a cotangent is that
    in another.
    """

    transposed: bool = False

    def shape(self, *shapes: Shape) -> Shape:
        return shapes[0]

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        if len(operands) == 2 + self.transposed:
            kernel = gradient if self.transposed else integral
            return [kernel(backend, *(x[0, ...] for x in operands))]
        # The derivative of G is the sum of the two corners of G([[A, E], [0, A]], I₂ ⊗ Q).
        (A, Q, *rest), size = embed(backend, operands[0], operands[-1], operands[1:-1])
        n = operands[0].shape[-1]
        if self.transposed:  # W weighs those corners, and A is in both diagonal blocks
            rest[0] = backend.xp.concat([rest[0][..., n:, :], rest[0][..., :n, :]], axis=-2)
        (M,) = self.compute(backend, A, Q, *rest)
        M = M[..., :n, :n] + M[..., n:, n:] if self.transposed else M[..., :n, n:] + M[..., n:, :n]
        return [ldexp(backend, M, size[0, ...])]

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        place = i or len(operands)  # a direction in A is one more E
        return apply(self, *operands[:place], direction, *operands[place + 1 :])

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        A, Q, W, *Es = (
            (*operands, weight) if self.transposed else (*operands[:2], weight, *operands[2:])
        )
        if i == 1:
            return apply(GramianSlope(), A.mT, W, *(E.mT for E in Es))
        if self.transposed and i == 2:
            return apply(GramianSlope(), A, Q, *Es)
        others = (E for k, E in enumerate(Es, 2 + self.transposed) if k != i)
        return apply(GramianSlope(transposed=True), A, Q, W, *others)
