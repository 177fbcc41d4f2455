"""The step for triangular and real quasi-triangular matrices, upper or lower.

The central three diagonals of such a matrix's exponential have closed forms. Writing them in
at every level keeps their errors from being doubled: Al-Mohy and Higham, SIAM J. Matrix Anal.
Appl. 31 (2009), Code Fragments 2.1 and 2.2.
"""

import math
from typing import NamedTuple

from phimat._tables.scaling import ldexp
from phimat_backends import Array, Engine


class Bands(NamedTuple):
    """A batch's central diagonals. Pair i is rows and columns i and i + 1."""

    found: Array  # which matrices are (quasi-)triangular
    lower: Array  # which of them are not upper
    diagonal: Array
    above: Array
    below: Array
    frequency: Array  # ω where a pair is a block with eigenvalues μ ± iω, and otherwise 0
    alone: Array  # which diagonal entries are blocks of their own


def hint(backend: Engine, A: Array) -> Array:
    """False for most dense, banded and Hessenberg matrices, and never for a triangular one."""
    if A.shape[-1] < 3:
        return backend.xp.ones_like(A[..., 0, 0], dtype=backend.xp.bool)
    return (A[..., 1, 0] * A[..., 2, 1] == 0) | (A[..., 0, 1] * A[..., 1, 2] == 0)


def find(backend: Engine, A: Array) -> Bands:
    xp = backend.xp
    diagonal, above, below = (backend.diagonal(A, k) for k in (0, 1, -1))

    def is_upper(T: Array, subdiagonal: Array) -> Array:
        steps = subdiagonal != 0
        blocks = A.shape[-1] > 1 and not backend.is_complex(A)
        flaws = steps[..., 1:] & steps[..., :-1] if blocks else steps
        return ~(xp.any(flaws, axis=-1) | xp.any(xp.tril(T != 0, k=-2), axis=(-2, -1)))

    upper = is_upper(A, below)
    lower = is_upper(A.mT, above) & ~upper
    if not backend.is_complex(A):
        # A bidiagonal pattern can pass as upper with blocks, although it is plainly lower.
        plain = xp.all(above == 0, axis=-1) & xp.any(below != 0, axis=-1)
        lower = lower | (plain & is_upper(A.mT, above))
    found = upper | lower

    block = xp.where(lower[..., None], above, below) != 0
    edge = xp.zeros_like(diagonal[..., :1], dtype=xp.bool)
    alone = found[..., None] & ~(
        xp.concat([block, edge], axis=-1) | xp.concat([edge, block], axis=-1)
    )

    # A block with real eigenvalues has no closed form that is safe from cancellation.
    half_gap = (diagonal[..., :-1] - diagonal[..., 1:]) / 2
    square = -backend.real(half_gap * half_gap + above * below)
    rotates = found[..., None] & block & (square > 0) & (square < math.inf)
    frequency = xp.sqrt(xp.where(rotates, square, xp.zeros_like(square)))
    return Bands(found, lower, diagonal, above, below, frequency, alone)


def restore(backend: Engine, P: Array, bands: Bands, level: Array | int) -> Array:
    """P ≈ exp(A/2ˡᵉᵛᵉˡ) with the closed forms written in. P may be overwritten."""
    xp = backend.xp
    alone, rotates = bands.alone, bands.frequency > 0
    entries = bands.diagonal, bands.above, bands.below, bands.frequency
    diagonal, above, below, omega = (ldexp(backend, x, -level) for x in entries)
    new = xp.where(alone, xp.exp(diagonal), backend.diagonal(P))
    if P.shape[-1] == 1:
        return backend.set_diagonal(P, new)

    # Off the diagonal, a pair [[a, b], [c, d]] has b and c times the divided difference of exp
    # at its eigenvalues. That is e^top·slope, where neither factor cancels. Taking e^top in
    # halves, and 4·slope, keeps them in range whenever the product is.
    a, d = diagonal[..., :-1], diagonal[..., 1:]
    first = backend.real(a) > backend.real(d)
    top, gap = xp.where(first, a, d), xp.where(first, d - a, a - d)
    slope = xp.where(xp.abs(gap) < 1e-20, xp.full_like(gap, 4), backend.expm1(gap) / (gap / 4))

    if not backend.is_complex(P):
        # exp of a block is e^μ·(cos ω·I + sinc ω·(block − μI)).
        sinc = xp.where(omega == 0, xp.ones_like(omega), xp.sin(omega) / omega)
        top, slope = xp.where(rotates, a / 2 + d / 2, top), xp.where(rotates, 4 * sinc, slope)
        root, cos, tilt = xp.exp(top / 2), xp.cos(omega), (a - d) / 2 * sinc
        leading = xp.where(rotates, (cos + tilt) * root * root, new[..., :-1])
        new = xp.concat([leading, new[..., -1:]], axis=-1)
        trailing = xp.where(rotates, (cos - tilt) * root * root, new[..., 1:])
        new = xp.concat([new[..., :1], trailing], axis=-1)

    root, known = xp.exp(top / 2), rotates | (alone[..., :-1] & alone[..., 1:])
    for offset, band in ((1, above), (-1, below)):
        values = xp.where(known, band / 4 * slope * root * root, backend.diagonal(P, offset))
        P = backend.set_diagonal(P, values, offset)
    return backend.set_diagonal(P, new)
