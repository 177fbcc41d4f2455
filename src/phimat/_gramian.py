"""The finite-horizon Gramian of a linear system."""

from typing import Any, overload

from phimat_backends import NUMPY, Array, Shape

from . import _accept
from ._kernel.gramian import Gramian
from ._types import Foreign, NumPyArray, T

_GRAMIAN = Gramian()


@overload
def gramian(A: Foreign[T], Q: Any, t: Any = ...) -> T: ...
@overload
def gramian(A: Any, Q: Foreign[T], t: Any = ...) -> T: ...
@overload
def gramian(A: Any, Q: Any, t: Foreign[T]) -> T: ...
@overload
def gramian(A: Any, Q: Any, t: Any = ...) -> NumPyArray: ...
def gramian(A: Any, Q: Any, t: Any = 1.0) -> Array:
    """The integral of e^(sA)·Q·e^(sAᴴ) over s from 0 to t.

    It is the covariance that dx = Ax·dt + dw gathers in the time t, if dw has the covariance
    Q·dt: the process noise of a Kalman filter. With Q = BBᴴ it is the controllability Gramian.

    Parameters
    ----------
    A : (..., n, n) array_like
        The state matrix. It may be singular, unstable, stiff or complex.
    Q : (..., n, n) array_like
        Any matrix of that order. Its batch axes broadcast against those of A.
    t : scalar or (...) array_like
        The real horizon, which may be zero or negative. It broadcasts against the batch axes,
        and takes the precision of A and Q.

    Returns
    -------
    (..., n, n) array
        Exactly Hermitian where Q is. All NaN where A, Q or t has a NaN or an infinity.

    Raises
    ------
    ValueError
        If `A` is not square, `Q` has another order or the batch axes do not broadcast.
    TypeError
        If `t` is complex.

    Notes
    -----
    For a positive semidefinite Q the result is so only up to rounding. Its Cholesky factorisation
    can fail if its condition number nears the reciprocal of the unit roundoff.

    Examples
    --------
    >>> from phimat import gramian
    >>> gramian([[0, 1], [0, 0]], [[0, 0], [0, 1]], 3.0)  # white noise in the acceleration
    array([[9. , 4.5],
           [4.5, 3. ]])
    """
    if small := _accept.small_call(t, A, Q):
        M, R, time = small
        if M.ndim == 2 and M.shape == R.shape == R.shape[::-1] and not isinstance(t, complex):
            return NUMPY.apply(_GRAMIAN, M[None], R[None], time)[0]

    _accept.early(_batch_shape, A, Q, t)
    backend, (A, Q, times), dtype = _accept.arrays({"A": A, "Q": Q, "t": t}, weak=("t",))
    shape = A.shape
    _accept.square("A", shape)
    if not isinstance(t, (int, float)) and backend.is_complex(times):
        own, (t,), _ = _accept.arrays({"t": t})
        if own.is_complex(t):
            raise TypeError("t is complex but must be real; put a complex factor into A")

    if A.ndim == Q.ndim == times.ndim + 2 and shape == Q.shape and shape[:-2] == times.shape:
        operands = A[None, ...], Q[None, ...], times[None, ..., None, None]
    else:
        batch = _batch_shape(shape, Q.shape, times.shape)
        A, Q, times = (
            backend.xp.broadcast_to(x, (1, *batch, *x.shape[-2:]))
            for x in (A, Q, times[..., None, None])
        )
        operands = A, Q, times
    return backend.cast(backend.only(backend.apply(_GRAMIAN, *operands)), dtype)


def _batch_shape(A: Shape, Q: Shape, t: Shape) -> Shape:
    _accept.alike("Q", Q, A)
    return _accept.batch_shape({"A": A[:-2], "Q": Q[:-2], "t": t})
