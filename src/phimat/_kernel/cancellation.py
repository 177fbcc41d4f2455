"""Matrices far from normal, whose products are far smaller than their terms.

Such a product has errors of u‖X‖‖Y‖, which the doublings magnify beyond what the condition
number explains. A `delicate` matrix is therefore scaled by its norm, so that the approximant
does not cancel, and doubled with products whose errors are about u‖XY‖.
"""

import numpy as np

from phimat_backends import Array, Engine

from .norms import norm

_FAR_FROM_NORMAL = 2.5  # the ‖A‖/α below which the powers cannot have cancelled much
_MARGIN = 10.0  # above what a normal matrix can reach; few random ones exceed it


def reach(backend: Engine, powers: Array, size: Array, careful: bool) -> tuple[Array, Array]:
    """What each matrix is scaled by, and whether it is delicate, from A^τ, …, A and ‖A‖.

    That is α_r of equation 3.9 for r = τ − 1; or ‖A‖, if the powers cancel or overflow.
    """
    tau, norms = powers.shape[0], norm(backend, powers[:2, ...], careful)
    xp, roots = backend.xp, backend.constant(size, _inverse_exponents, tau, size.ndim)
    alpha = xp.max(norms**roots, axis=0)
    suspect = alpha > 0  # powers that vanish are exact
    if backend.may_skip(size):
        suspect = suspect & (size > _FAR_FROM_NORMAL * alpha)
    delicate = backend.when(suspect, lambda mask: mask & _cancels(backend, powers), suspect)
    return xp.where(delicate, size, xp.where(alpha < size, alpha, size)), delicate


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

    if not backend.may_skip(powers):
        return measure()
    # Most matrices beyond the smallest are suspects. ‖X‖² bounds the sum, and clears them cheaply.
    bounds = backend.frobenius_norm(roots)
    possible = xp.any(bounds * bounds > limits, axis=0)
    return backend.when(possible, measure, possible)


def product(backend: Engine, X: Array, Y: Array, delicate: Array | None) -> Array:
    """XY, with three more products for the `delicate` members of the batch."""
    Z = backend.matmul(X, Y)
    if delicate is None:
        return Z

    def refine(Z: Array) -> Array:
        left, right = _head(backend, X, -1), _head(backend, Y, -2)
        rest = backend.add_product(backend.matmul(left, Y - right), X - left, Y)
        refined = rest + backend.matmul(left, right)
        # Splitting overflows before the product does.
        usable = delicate[(..., *[None] * (Z.ndim - delicate.ndim))] & (refined - refined == 0)
        return backend.xp.where(usable, refined, Z)

    return backend.when(delicate, refine, Z)


def add_product(backend: Engine, Z: Array, X: Array, Y: Array, delicate: Array | None) -> Array:
    """Z plus `product`. Z may be overwritten."""
    if delicate is None:
        return backend.add_product(Z, X, Y)
    return Z + product(backend, X, Y, delicate)


def _head(backend: Engine, X: Array, axis: int) -> Array:
    """X on a grid along `axis` that is so coarse that two heads multiply without rounding.

    This is the splitting of Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59 (2012).
    """
    xp, spare = backend.xp, (backend.precision(X) + X.shape[axis].bit_length()) // 2 + 2
    shift = backend.cast(xp.max(xp.abs(X), axis=axis, keepdims=True), X.dtype)
    shift = shift * (2.0**spare * (1 + 1j if backend.is_complex(X) else 1))
    return (X + shift) - shift
