"""How each method chooses the degree of its approximant and the number s of doublings.

Both take the cheapest pair whose backward error is below the unit roundoff, by the thresholds θ of
Al-Mohy and Liu, arXiv:2506.01193.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from phimat._tables.candidates import Candidate, candidates, column
from phimat_backends import Array, Engine, estimate_one_norm, real_part

from .norms import effective_norm, has_gaps
from .products import conjugate, multiply_each

# With α the `effective_norm` of X = A/2ˢ, the series' terms reach about e^α, while ‖e^X‖ ≥ e^μ for
# the mean μ of the eigenvalues' real parts. So α − μ bounds the logarithm of the cancellation.
# Holding it to this costs damped matrices a doubling, and others little or nothing.
_CANCELLATION = 3.5
_EXACT_UP_TO = 150  # the order up to which forming the powers is faster than estimating norms


class Choice(NamedTuple):
    """What a method's rule decides for a batch."""

    rank: Callable[[], Array]  # finds each matrix's place in the table of candidates
    scaling: Array  # each matrix's s, as a float
    powers: Array | None = None  # …, A², A, if the rule formed them
    needs_compensation: Array | None = None  # for which matrices they cancel, if the rule looked


def for_taylor(
    backend: Engine,
    A: Array,
    size: Array,
    largest: float,
    p: int,
    method: str,
    bordered: bool = False,
) -> Choice:
    """The rule of "auto", for matrices of norm `size`, none above `largest`.

    A doubling costs at least as much as a step up in degree, so s is the least that the highest
    degree allows, and the degree is then the lowest that is enough. A matrix with zeros off its
    diagonal takes the highest, for the sake of the result's small entries. In a `bordered` matrix
    the leading block counts on its own, and may be damped unseen.
    """
    xp, bits = backend.xp, backend.precision(A)
    tau, theta, small = _limits(method, p, bits)

    def rank(extent: Array) -> Array:
        extent = xp.where(has_gaps(backend, A, size), xp.full_like(extent, theta), extent)
        return xp.searchsorted(backend.constant(size, _thresholds, method, p, bits), extent)

    if largest <= small:
        return Choice(lambda: rank(size), xp.zeros_like(size))

    powers = backend.powers(A, tau)  # the polynomial needs them anyway
    alpha, needs_compensation = effective_norm(backend, powers, size, careful=largest == math.inf)
    if bordered:
        mu = -alpha  # the least that it can be
    else:
        mu = xp.mean(backend.diagonal(real_part(backend, powers[-1, ...])), axis=-1)
    divisor = backend.at_least(alpha / theta, (alpha - mu) / _CANCELLATION)
    scaling = xp.ceil(xp.log2(backend.at_least(divisor, 1.0)))

    def scaled_rank() -> Array:
        # Only the degrees above `small` are high enough for α to stand in for the norm.
        least = backend.at_most(size, 1.001 * small)
        return rank(backend.at_least(alpha * backend.exp2(-scaling), least))

    return Choice(scaled_rank, scaling, powers, needs_compensation)


@lru_cache(maxsize=256)
def _limits(method: str, p: int, bits: int) -> tuple[int, float, float]:
    """τ and θ of the highest degree, and the norm up to which a shorter block will do."""
    table = candidates(method, p, bits)
    small = max(c.theta for c in table if c.block < table[-1].block)
    return table[-1].block, table[-1].theta, min(small, _CANCELLATION / 2)


def _thresholds(method: str, p: int, bits: int) -> list[float]:
    """The sizes at which each candidate hands over to the next."""
    tau, _, small = _limits(method, p, bits)
    table = candidates(method, p, bits)[:-1]
    return [c.theta if c.block == tau else min(c.theta, small) for c in table]


def for_pade(backend: Engine, A: Array, size: Array, largest: float, p: int, method: str) -> Choice:
    """The rule of "pade": lines 1 to 25 of Algorithm 5.1.

    Sizes are base-2 logarithms, with the candidates on a last axis.
    """
    xp, bits = backend.xp, backend.precision(A)
    table = candidates(method, p, bits)
    highest = _r_max(table[-1], p) + 1

    powers = None
    if A.shape[-1] <= _EXACT_UP_TO:
        powers = backend.powers(A, highest)
        falling = backend.one_norm(powers[:-1, ...])
        norms = xp.stack([falling[i, ...] for i in reversed(range(highest - 1))], axis=-1)
    else:
        norms = _estimate_norms(backend, A, highest)
    log_norm = xp.log2(backend.one_norm(A))[..., None]
    roots = xp.log2(norms) / backend.constant(size, range, 2, highest + 1)
    roots = xp.where(roots < log_norm, roots, log_norm)  # where a power overflowed
    alphas = xp.maximum(roots[..., :-1], roots[..., 1:])  # equation 3.9, for r = 2, 3, …
    alpha = xp.stack([xp.min(alphas[..., : _r_max(c, p) - 1], axis=-1) for c in table], axis=-1)

    s = alpha - xp.log2(backend.constant(size, column, "theta", method, p, bits))
    s = xp.ceil(backend.at_least(xp.maximum(s, _correction(backend, A, log_norm, p)), 0.0))

    # Equation 4.6, less what all candidates share. On a tie the higher degree wins.
    places, zeros = backend.constant(size, range, len(table)), xp.zeros_like(s)
    costs = s * (p + 1) + places
    rank = xp.max(xp.where(costs > xp.min(costs, axis=-1, keepdims=True), zeros, places), axis=-1)
    scaling = xp.sum(xp.where(rank[..., None] == places, s, zeros), axis=-1)
    return Choice(lambda: rank, scaling, powers)


def _r_max(candidate: Candidate, p: int) -> int:
    """Equation 3.10."""
    p_hat = p if candidate.theta >= 1 else 0
    return (1 + math.isqrt(1 + 4 * (2 * candidate.degree + p_hat + 1))) // 2


def _estimate_norms(backend: Engine, A: Array, highest: int) -> Array:
    """‖Aᵏ‖₁ for k = 2, …, highest, from products with a few rows. All k share each product."""
    xp, conj = backend.xp, partial(conjugate, backend)

    def times(rows: Array, M: Array) -> Array:
        rows = multiply_each(backend, multiply_each(backend, rows, M), M)
        for i in range(1, highest - 1):
            higher = multiply_each(backend, rows[..., i:, :, :], M)
            rows = xp.concat([rows[..., :i, :, :], higher], axis=-3)
        return rows

    return estimate_one_norm(
        backend,
        lambda rows: times(rows, A.mT),
        lambda rows: conj(times(conj(rows), A)),
        A[..., : highest - 1, :],
    )


def _correction(backend: Engine, A: Array, log_norm: Array, p: int) -> Array:
    """t of equation 3.12 before rounding: the scaling that the first term in |A| asks for."""
    xp, bits = backend.xp, backend.precision(A)
    orders = [2 * c.degree + p + 1 for c in candidates("pade", p, bits)]
    size = xp.abs(A)
    tiny = float(xp.finfo(size.dtype).smallest_normal)

    def step(_: int, sums: Array) -> Array:
        peak = backend.at_least(xp.max(sums, axis=-1, keepdims=True), tiny)
        return backend.matmul(sums / peak, size)

    # ‖|A|ᵏ‖₁ is the largest entry of eᵀ|A|ᵏ. Normalising each step keeps it in range.
    sums = backend.unfold(step, xp.sum(size, axis=-2, keepdims=True), range(orders[-1]))
    logs = xp.log2(xp.max(sums, axis=(-2, -1)))
    logs = xp.stack([xp.sum(logs[..., :k], axis=-1) for k in orders], axis=-1)

    terms = backend.constant(size, _first_terms, p, bits)
    log_c, delta, order = terms[0, :], terms[1, :], terms[2, :]
    t = (log_c + bits + logs - delta * log_norm) / (order - delta)
    return xp.where(log_norm == -math.inf, xp.zeros_like(t), t)


def _first_terms(p: int, bits: int) -> list[tuple[float, ...]]:
    """log₂|c|, δ and k for the first term c·Xᵏ of each candidate's backward error."""
    rows = []
    for candidate in candidates("pade", p, bits):
        m = candidate.degree
        k = 2 * m + p + 1
        log_c = -math.log2(math.comb(k - 1, m) * math.factorial(k))
        rows.append((log_c, 1 if candidate.theta >= 1 else max(p, 1), k))
    return list(zip(*rows, strict=True))
