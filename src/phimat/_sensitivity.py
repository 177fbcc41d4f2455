"""Derivatives and condition numbers, for every array library."""

from typing import Any, overload

from phimat_backends import Array, Shape, real_part

from . import _accept
from ._kernel.operations import Phi, condition
from ._types import Foreign, Index, NumPyArray, T


@overload
def phi_frechet(A: Foreign[T], E: Any, k: Index) -> T: ...
@overload
def phi_frechet(A: Any, E: Foreign[T], k: Index) -> T: ...
@overload
def phi_frechet(A: Any, E: Any, k: Index) -> NumPyArray: ...
def phi_frechet(A: Any, E: Any, k: Index) -> Array:
    """The Fréchet derivative of φₖ at A in the direction E: d/dh φₖ(A + hE) at h = 0.

    Parameters
    ----------
    A, E : (..., n, n) array_like
        Square matrices of one order. Their batch axes broadcast.
    k : int or sequence of int
        As in `phi`.

    Returns
    -------
    (..., n, n) array, or (len(k), ..., n, n) for a sequence
        All NaN for a pair with a NaN or an infinity.

    Raises
    ------
    ValueError
        If `A` is not square, `E` has another order or the batch axes do not broadcast.

    Notes
    -----
    It takes about three times the products of `phi`. It also gives gradients without automatic
    differentiation: if a loss has the gradient G in φₖ(A), its gradient in A is
    `phi_frechet(A.conj().mT, G, k)`.

    Examples
    --------
    >>> import numpy as np
    >>> from phimat import phi_frechet
    >>> phi_frechet(np.zeros((2, 2)), [[2, 4], [6, 8]], 1)
    array([[1., 2.],
           [3., 4.]])
    """
    indices, lone = _accept.indices(k)
    _accept.early(_batch_shape, A, E)
    backend, (A, E), dtype = _accept.arrays({"A": A, "E": E})
    shape = (1, *_batch_shape(A.shape, E.shape), *A.shape[-2:])
    result = backend.apply(Phi(indices), *(backend.xp.broadcast_to(x, shape) for x in (A, E)))
    return backend.cast(backend.only(result) if lone else result, dtype)


def _batch_shape(A: Shape, E: Shape) -> Shape:
    _accept.alike("E", E, A)
    return _accept.batch_shape({"A": A[:-2], "E": E[:-2]})


@overload
def phi_cond(A: Foreign[T], k: Index) -> T: ...
@overload
def phi_cond(A: Any, k: Index) -> NumPyArray: ...
def phi_cond(A: Any, k: Index) -> Array:
    """An estimate of the relative condition number of φₖ at A, in the 1-norm.

    It is ‖K‖₁‖A‖₁/‖φₖ(A)‖₁, where K is the matrix of order n² of E ↦ `phi_frechet(A, E, k)`.
    Rounding A's entries alone can change φₖ(A) by about this many units of roundoff.

    Parameters
    ----------
    A : (..., n, n) array_like
        A square matrix or a batch of them.
    k : int or sequence of int
        As in `phi`.

    Returns
    -------
    (...) real array, or (len(k), ...) for a sequence
        NaN where A is not finite, or φₖ(A) overflows or underflows to zero.

    Raises
    ------
    ValueError
        If `A` is not square or an index is out of range.

    Notes
    -----
    ‖K‖₁ comes from the estimator of Higham and Tisseur, in at most 18 derivatives for each
    index. It is exact for n ≤ 4, never too large, and rarely below a third of the truth.

    Examples
    --------
    >>> from phimat import phi_cond
    >>> print(phi_cond([[1, 100], [0, -1]], 0).round())
    1678.0
    """
    indices, lone = _accept.indices(k)
    backend, A, dtype = _accept.matrices(A)
    xp = backend.xp
    shape = (len(indices), *_accept.batch_shape({"A": A.shape[:-2]}))
    if 0 in shape or A.shape[-1] == 0:
        result = real_part(backend, xp.zeros(shape, dtype=A.dtype, device=backend.device(A)))
    else:

        def estimates(stack: Array) -> Array:
            return xp.stack([condition(backend, stack[0, ...], j) for j in indices])[
                ..., None, None
            ]

        with backend.context(A):
            result = backend.locally(estimates, A[None, ...])[..., 0, 0]
    result = result[0, ...] if lone else result
    return backend.cast(result, dtype) if backend.kind(dtype) == "real" else result
