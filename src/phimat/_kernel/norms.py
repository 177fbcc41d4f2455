"""The measures of a matrix from which its degree and scaling are chosen.

The norms of A's powers bound the backward error more sharply than ‖A‖ does (section 3 of Al-Mohy
and Liu, arXiv:2506.01193). But where the powers are small because they cancel, the approximant
would cancel too. Such a matrix is scaled by its norm, and doubled with compensated products.
"""

import numpy as np

from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Engine

_FROBENIUS_UP_TO = 32
# An entry this far below the typical one is as good as zero. Random matrices seldom have one.
_GAP = 2.0**-24
_FAR_FROM_NORMAL = 2.5  # the ‖A‖/α below which the powers cannot have cancelled much
_MARGIN = 10.0  # in `_cancels`, above what a normal matrix can reach; few random ones exceed it


def norm(backend: Engine, X: Array, careful: bool) -> Array:
    """A submultiplicative norm, any of which bounds the backward error.

    The Frobenius norm is the cheapest, but exceeds the others by up to √n, so large matrices
    take the 1-norm. Unless `careful`, it may overflow when its square does.
    """
    if X.shape[-1] > _FROBENIUS_UP_TO:
        return backend.one_norm(X)
    size = backend.frobenius_norm(X)
    if not careful:
        return size
    shrink = 2.0 ** (-MAX_EXPONENT[backend.precision(X)] * 5 // 8)  # then sums of squares fit
    lost = ~backend.xp.isfinite(size)

    def rescue(size: Array) -> Array:
        return backend.xp.where(lost, backend.frobenius_norm(X * shrink) / shrink, size)

    return backend.when(lost, rescue, size)


def has_gaps(backend: Engine, A: Array, size: Array) -> Array:
    """Which matrices, of norm `size`, have zeros off the diagonal, and so a graph with long paths.

    The entry of a result for indices d steps apart starts with the term in Aᵈ. A series that is
    long enough in norm may stop before that, and leave a false zero.
    """
    xp, n = backend.xp, A.shape[-1]
    if n < 3:
        return xp.zeros_like(size, dtype=xp.bool)
    least = xp.min(backend.add_identity(xp.abs(A), size[..., None]), axis=(-2, -1))
    return least < size * (_GAP / n)


def effective_norm(
    backend: Engine, powers: Array, size: Array, careful: bool
) -> tuple[Array, Array]:
    """What each matrix is scaled by, and whether it needs compensation, from A^τ, …, A and ‖A‖.

    That is α_r of equation 3.9 for r = τ − 1; or ‖A‖, if the powers cancel or overflow.
    """
    tau, norms = powers.shape[0], norm(backend, powers[:2, ...], careful)
    xp, roots = backend.xp, backend.constant(size, _inverse_exponents, tau, size.ndim)
    alpha = xp.max(norms**roots, axis=0)
    suspect = alpha > 0  # powers that vanish are exact
    if _may_skip(backend, size):
        suspect = suspect & (size > _FAR_FROM_NORMAL * alpha)
    needs_compensation = backend.when(
        suspect, lambda mask: mask & _cancels(backend, powers), suspect
    )
    alpha = xp.where(alpha < size, alpha, size)  # where a power overflowed
    return xp.where(needs_compensation, size, alpha), needs_compensation


def _may_skip(backend: Engine, x: Array) -> bool:
    """Whether `when` can save work on arrays like x, so that a cheap test pays."""
    return backend.compiles_loops or backend.on_host(x)


def _inverse_exponents(tau: int, axes: int) -> Array:
    return np.reshape([1 / tau, 1 / (tau - 1)], (2, *[1] * axes))


def _cancels(backend: Engine, powers: Array) -> Array:
    """For which matrices the first or the last squaring in the stack A^τ, …, A cancels.

    The measure is Σ|xᵢₖxₖᵢ|/‖X²‖, which is at most √n if X is normal. Triangular shape and bad
    scaling, which do the doublings no harm, do not raise it.
    """
    xp, half = backend.xp, powers.shape[0] // 2
    powers = powers[-2 * half :, ...]
    roots, squares = powers[half :: half - 1, ...], powers[:: 2 * half - 2, ...]
    limits = (_MARGIN + powers.shape[-1] ** 0.5) * backend.frobenius_norm(squares)

    def measure(_: Array = None) -> Array:
        return xp.any(backend.sum_of_sizes(roots * roots.mT) > limits, axis=0)

    if not _may_skip(backend, powers):
        return measure()
    # Most matrices beyond the smallest are suspects. ‖X‖² bounds the sum, and clears them cheaply.
    bounds = backend.frobenius_norm(roots)
    possible = xp.any(bounds * bounds > limits, axis=0)
    return backend.when(possible, measure, possible)
