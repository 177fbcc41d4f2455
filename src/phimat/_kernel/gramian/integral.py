"""G(A, Q) = ∫₀¹ e^(sA)·Q·e^(sAᴴ) ds, by scaling and recovering.

G is φ₁ of the Lyapunov operator Q ↦ AQ + QAᴴ. It is approximated at X = A/2ˢ, and doubled by

    G(2X) = (G(X) + eˣ·G(X)·eˣᴴ)/2.

No e⁻ˣ is formed, and for a positive semidefinite Q every term is so too.
"""

import math
from functools import partial
from typing import NamedTuple

from phimat._kernel.algorithm import spoil
from phimat._kernel.cancellation import add_product, product, reach
from phimat._kernel.norms import has_gaps
from phimat._kernel.planning import Schedule, capped, scaled_powers, screen
from phimat._kernel.recover import Care, State, double
from phimat._tables.legendre import APPROXIMANT, coefficients
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Engine

# For the small entries of a matrix with zeros, such as a chain of integrators. Each doubling
# divides their relative error by 4^q.
_DOUBLINGS_WITH_GAPS = 4.0


class Integral(NamedTuple):
    """What is doubled."""

    exponential: State
    G: Array


def integrate(backend: Engine, A: Array, Q: Array, weight: Array | float = 1.0) -> Array:
    """G(A, Q) times a real weight. It is exactly Hermitian where Q is."""
    xp, plan = backend.xp, schedule(backend, A)
    hermitian = xp.all(dagger(backend, Q) == Q, axis=(-2, -1), keepdims=True)
    Q, size = moderated(backend, Q)
    _, state = approximate(backend, scaled_powers(backend, plan), Q)
    G = backend.repeat(partial(step, backend), plan.scaling, plan.most, state, plan.care).G
    G = xp.where(hermitian, (G + dagger(backend, G)) * 0.5, G)
    return spoil(backend, plan, G * weight * size)


def schedule(backend: Engine, A: Array) -> Schedule:
    """Plan a batch, in two host reads. There is one approximant, and no triangular step."""
    xp, candidate = backend.xp, APPROXIMANT[backend.precision(A)]
    A, size, largest, finite, extreme, _ = screen(backend, A, candidate.block)
    powers = backend.powers(A, candidate.block)
    alpha, delicate = reach(backend, powers, size, careful=largest == math.inf)
    least = backend.cast(has_gaps(backend, A, size), size.dtype) * _DOUBLINGS_WITH_GAPS
    scaling = backend.larger(xp.ceil(xp.log2(alpha / candidate.theta)), least)
    scaling = scaling if extreme is None else capped(backend, A, scaling)
    most, needed = backend.usual_bounds((math.inf, 0), scaling, delicate)
    care = Care(None, delicate if needed else None)
    return Schedule(A, finite, extreme, None, scaling, (candidate,), most, powers, care)


def approximate(backend: Engine, powers: Array, Q: Array) -> tuple[Array, Integral]:
    """The stack of the Legendre coefficients Pₖ(X), and the state before the first doubling."""
    tau, C = powers.shape[0], backend.constant(Q, coefficients, backend.precision(Q))
    high, low = backend.combine(C[:, :tau], powers), backend.combine(C[:, tau:-1], powers)
    values = backend.add_product(low, high, powers[0, ...])
    values = backend.add_identity(values, C[(slice(None), -1, *[None] * (Q.ndim - 1))])
    E, P = values[0, ...], values[1:, ...]

    left, right = backend.matmul(P, Q), dagger(backend, P)
    G = backend.matmul(left[0, ...], right[0, ...])
    for k in range(1, P.shape[0]):
        G = backend.add_product(G, left[k, ...], right[k, ...])
    excess = backend.diagonal(E) * 1.0  # a copy, since E is about to change
    return P, Integral(State(backend.add_identity(E, 1.0), excess, None), G)


def step(backend: Engine, level: Array | int, state: Integral, care: Care) -> Integral:
    """One doubling. The last one's exponential is not needed."""
    E, G = state.exponential.P, state.G * 0.5
    EG = product(backend, E, G, care.delicate)
    G = add_product(backend, G, EG, dagger(backend, E), care.delicate)
    square = partial(double, backend, level, care=care)
    return Integral(backend.when(level > 1, square, state.exponential), G)


def moderated(backend: Engine, Q: Array) -> tuple[Array, Array]:
    """(Q/c, c) for the power of two that takes Q halfway to unit size.

    That leaves room for rounding errors below Q, and for growth above it. An infinity in Q
    becomes a NaN, which the products spread.
    """
    xp, tiny = backend.xp, 2.0 ** (2 - MAX_EXPONENT[backend.precision(Q)])
    peak = xp.max(xp.abs(Q), axis=(-2, -1), keepdims=True)
    k = xp.floor(xp.log2(backend.at_least(peak, tiny)) / 2)
    return Q * backend.exp2(-k), backend.exp2(k)


def conjugate(backend: Engine, X: Array) -> Array:
    return backend.xp.conj(X) if backend.is_complex(X) else X


def dagger(backend: Engine, X: Array) -> Array:
    return conjugate(backend, X).mT
