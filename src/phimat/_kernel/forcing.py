"""The vectors w[1], …, w[p] as a forcing term, which turns the action into one exponential.

In the time σ = τ/t, the action is u(1) for u′ = tA·u + Σⱼ cⱼσʲ⁻¹ with cⱼ = tʲw[j]/(j − 1)!.
The monomials σᵖ⁻¹, …, σ, 1 obey y′ = Jy, so (u, y) evolves by the matrix [[tA, C], [0, J]]:
Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011), Theorem 2.1.
"""

import math

from phimat._tables.scaling import exponent, ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Engine

_RESCALED_EVERY = 64  # powers of t, which so stay well within single precision's range


def monomials(p: int, n: int = 0) -> list[list[float]]:
    """J, of order p, after n columns of zeros."""
    return [[float(k == i + 1) * (p - k) for k in range(-n, p)] for i in range(p)]


def forcing(backend: Engine, terms: dict[int, Array], t: Array) -> tuple[Array, Array]:
    """(C, e): the columns cₚ, …, c₁ over 2ᵉ, which leaves them a norm of about 1.

    So the size of w has no say in the scaling, and tʲ cannot overflow on its own. The terms
    have one shape (..., n), to which t broadcasts; e keeps a last axis of length 1.
    """
    xp, p = backend.xp, max(terms)
    t_size = exponent(backend, t, -1)
    t = ldexp(backend, t, -t_size)
    columns, sizes, largest = {}, {}, None
    weight, weight_size = t, t_size
    for j in range(1, p + 1):
        if j in terms:
            size = exponent(backend, terms[j], -1)
            columns[j], sizes[j] = weight * ldexp(backend, terms[j], -size), weight_size + size
            present = xp.any(terms[j] != 0, axis=-1, keepdims=True)
            size = xp.where(present, sizes[j], xp.full_like(sizes[j], -math.inf))
            largest = size if largest is None else xp.maximum(largest, size)
        shift = round(math.log2(math.factorial(j))) - round(math.log2(math.factorial(j - 1)))
        weight, weight_size = weight * t * (2.0**shift / j), weight_size + t_size - shift
        if j % _RESCALED_EVERY == 0:  # each factor of t may have halved it
            drift = exponent(backend, weight, -1)
            weight, weight_size = ldexp(backend, weight, -drift), weight_size + drift

    e = xp.where(xp.isfinite(largest), largest, xp.zeros_like(largest))
    e = e + int(terms[p].shape[-1]).bit_length()
    most = 2.0 * MAX_EXPONENT[backend.precision(t)] - 4  # only a zero column can reach it
    columns = {
        j: ldexp(backend, c, backend.at_most(sizes[j] - e, most)) for j, c in columns.items()
    }
    zero = xp.zeros_like(columns[p])
    return xp.stack([columns.get(j, zero) for j in range(p, 0, -1)], axis=-1), e
