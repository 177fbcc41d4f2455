"""The step for triangular and real quasi-triangular matrices, upper or lower.

The central three diagonals of such a matrix's exponential have closed forms. Writing them in
at every level keeps their errors from being doubled: Al-Mohy and Higham, SIAM J. Matrix Anal.
Appl. 31 (2009), Code Fragments 2.1 and 2.2.
"""

import math
from typing import NamedTuple

from phimat._tables.scaling import ldexp
from phimat_backends import Array, Engine, real_part

_NEGLIGIBLE = 1e-20  # below it, (eˣ − 1)/x and sin(x)/x round to 1


class Pattern(NamedTuple):
    """Pair i is rows and columns i and i + 1."""

    found: Array  # which matrices are (quasi-)triangular
    lower: Array  # which of them are not upper
    block: Array  # which of their pairs are 2×2 blocks; None if there can be none
    has_blocks: Array  # which have any; None likewise


class Bands(NamedTuple):
    """What the closed forms need of a batch's central diagonals."""

    found: Array
    lower: Array
    diagonal: Array
    alone: Array  # which diagonal entries are blocks of their own
    known: Array  # which pairs have a closed form
    rotates: Array  # which pairs are blocks with eigenvalues μ ± iω; None if there is no block
    # Stacked on axis −2, for each pair [[a, b], [c, d]] with eigenvalues λ and λ + gap to its left:
    # λ/2, gap/4, b/4, c/4. With `rotates`, μ stands for λ there, and ω and (a − d)/2 follow.
    pairs: Array


def hint(backend: Engine, A: Array) -> Array:
    """False for most dense, banded and Hessenberg matrices, and never for a triangular one."""
    xp, n = backend.xp, A.shape[-1]
    if n == 2 and backend.is_complex(A):
        return A[..., 0, 1] * A[..., 1, 0] == 0
    if n < 3:
        return xp.ones_like(A[..., 0, 0], dtype=xp.bool)
    flat = backend.reshape(A, (*A.shape[:-2], n * n))
    first, second = flat[..., 1 : n + 1 : n - 1], flat[..., n + 2 : 2 * n + 2 : n - 1]
    return xp.any(first * second == 0, axis=-1)  # a₀₁a₁₂ and a₁₀a₂₁


def find(backend: Engine, A: Array) -> Pattern:
    xp, n, nonzero = backend.xp, A.shape[-1], A != 0
    sides = xp.stack([nonzero, nonzero.mT], axis=-3)  # is A upper, or its transpose?
    far = backend.reshape(xp.tril(sides, k=-2), (*sides.shape[:-2], n * n))
    steps, blocks = backend.diagonal(sides, -1), n > 1 and not backend.is_complex(A)
    stepped = xp.any(steps, axis=-1)
    flawed = xp.any(steps[..., 1:] & steps[..., :-1], axis=-1) if blocks else stepped
    fits = ~(flawed | xp.any(far, axis=-1))

    # A bidiagonal pattern can pass as upper with blocks, although it is plainly lower.
    plain = stepped[..., 0] & ~stepped[..., 1]
    found, lower = xp.any(fits, axis=-1), fits[..., 1] & (plain | ~fits[..., 0])
    if not blocks:
        return Pattern(found, lower, None, None)
    block = found[..., None] & xp.where(lower[..., None], steps[..., 1, :], steps[..., 0, :])
    return Pattern(found, lower, block, xp.any(block, axis=-1))


def bands(backend: Engine, A: Array, pattern: Pattern, blocks: bool) -> Bands:
    """`blocks` is whether some matrix may have one."""
    xp, (found, lower, block, _) = backend.xp, pattern
    diagonal, above, below = (backend.diagonal(A, k) for k in (0, 1, -1))
    quarters = diagonal / 4  # whose differences cannot overflow
    a, d = quarters[..., :-1], quarters[..., 1:]
    first = real_part(backend, a) > real_part(backend, d)
    top = xp.where(first, a, d)
    rows = [top + top, xp.where(first, d, a) - top, above / 4, below / 4]
    alone = known = found[..., None]
    rotates = None
    if blocks:
        edge = xp.zeros_like(alone)
        padded = xp.concat([edge, block, edge], axis=-1)
        alone = alone & ~(padded[..., :-1] | padded[..., 1:])
        # A block with real eigenvalues has no closed form that is safe from cancellation.
        tilt = (a - d) * 2
        square = -(tilt * tilt + above * below)
        rotates = block & (square > 0) & (square < math.inf)
        known = rotates | (alone[..., :-1] & alone[..., 1:])
        omega = xp.sqrt(backend.at_least(square, 0.0))
        rows = [xp.where(rotates, a + d, rows[0]), *rows[1:], omega, tilt]
    return Bands(found, lower, diagonal, alone, known, rotates, xp.stack(rows, axis=-2))


def restore(backend: Engine, P: Array, bands: Bands, level: Array | int) -> Array:
    """P ≈ exp(A/2ˡᵉᵛᵉˡ) with the closed forms written in. P may be overwritten."""
    xp, rotates = backend.xp, bands.rotates
    new = xp.where(bands.alone, xp.exp(ldexp(backend, bands.diagonal, -level)), backend.diagonal(P))
    if P.shape[-1] == 1:
        return backend.set_diagonal(P, new)

    # Off the diagonal, a pair has b and c times the divided difference of exp at its eigenvalues.
    # That is e^λ·slope, where neither factor cancels. Taking e^λ in halves, and 4·slope, keeps
    # them in range whenever the product is.
    pairs, four = ldexp(backend, bands.pairs, -level), backend.constant(P, float, 4)
    root, quarter = xp.exp(pairs[..., 0, :]), pairs[..., 1, :]
    slope = xp.where(xp.abs(quarter) < _NEGLIGIBLE, four, xp.expm1(4 * quarter) / quarter)

    if rotates is not None:
        # exp of a block is e^μ·(cos ω·I + sinc ω·(block − μI)).
        omega = backend.at_least(pairs[..., 4, :], _NEGLIGIBLE)
        sinc, cos = xp.sin(omega) / omega, xp.cos(omega)
        slope, tilt = xp.where(rotates, 4 * sinc, slope), pairs[..., 5, :] * sinc
        leading = xp.where(rotates, (cos + tilt) * root * root, new[..., :-1])
        new = xp.concat([leading, new[..., -1:]], axis=-1)
        trailing = xp.where(rotates, (cos - tilt) * root * root, new[..., 1:])
        new = xp.concat([new[..., :1], trailing], axis=-1)

    sides = pairs[..., 2:4, :] * slope[..., None, :] * root[..., None, :] * root[..., None, :]
    for i, offset in enumerate((1, -1)):
        values = xp.where(bands.known, sides[..., i, :], backend.diagonal(P, offset))
        P = backend.set_diagonal(P, values, offset)
    return backend.set_diagonal(P, new)
