"""The measures of a matrix that planning rests on."""

from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Engine

_FROBENIUS_UP_TO = 32
# An entry this far below the typical one is as good as zero. Random matrices seldom have one.
_GAP = 2.0**-24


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


def has_gaps(backend: Engine, A: Array, size: Array) -> Array:
    """Which matrices, of norm `size`, have indices that are several steps apart in their graph.

    The entry of a result for indices d steps apart starts with the term in Aᵈ. A series that is
    long enough in norm may stop before that, and leave a false zero.
    """
    xp, n = backend.xp, A.shape[-1]
    if n < 3:
        return xp.zeros_like(size, dtype=xp.bool)
    least = xp.min(backend.add_identity(xp.abs(A), size[..., None]), axis=(-2, -1))
    return least < size * (_GAP / n)
