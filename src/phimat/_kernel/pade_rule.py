"""How "pade" chooses a degree and a scaling: lines 1 to 25 of Algorithm 5.1.

Sizes are base-2 logarithms, with the candidates on a last axis.
"""

import math

from phimat._tables.candidates import Candidate, candidates, column
from phimat_backends import Array, Engine, estimate_one_norm

from .choice import Choice

_EXACT_UP_TO = 150  # the order up to which forming the powers is faster than estimating norms


def choose(backend: Engine, A: Array, size: Array, largest: float, p: int, method: str) -> Choice:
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
    return (1 + math.isqrt(5 + 8 * candidate.degree + 4 * p_hat)) // 2


def _estimate_norms(backend: Engine, A: Array, highest: int) -> Array:
    """‖Aᵏ‖₁ for k = 2, …, highest, from products with a few rows. All k share each product."""
    xp = backend.xp
    conj = xp.conj if backend.is_complex(A) else lambda x: x

    def times(rows: Array, M: Array) -> Array:
        rows = backend.multiply_each(backend.multiply_each(rows, M), M)
        for i in range(1, highest - 1):
            higher = backend.multiply_each(rows[..., i:, :, :], M)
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
