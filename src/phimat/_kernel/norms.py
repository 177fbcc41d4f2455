"""The norms that planning rests on."""

from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Engine

_FROBENIUS_UP_TO = 32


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
    shrink = 2.0 ** (-MAX_EXPONENT[backend.precision(X)] * 5 // 8)
    lost = ~backend.xp.isfinite(size)

    def rescue(size: Array) -> Array:
        return backend.xp.where(lost, backend.frobenius_norm(X * shrink) / shrink, size)

    return backend.when(lost, rescue, size)
