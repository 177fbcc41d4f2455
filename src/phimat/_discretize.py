"""A linear system in discrete time: its response to held inputs, and its Gramian."""

from functools import partial
from typing import Any, overload

from phimat_backends import NUMPY, Array, Arrays, Shape

from . import _accept
from ._kernel.gramian import Gramian
from ._kernel.hold import Hold
from ._kernel.products import in_one_batch
from ._types import Foreign, Holding, NumPyArray, T

_HOLDS = {"zero": Hold(0), "first": Hold(1)}
_COMPLEX_TIME = "t is complex but must be real; put a complex factor into A"
_GRAMIAN = Gramian()
_FEW = 16  # columns of B; a wider product is better off on its own


@overload
def discretize(A: Foreign[T], B: Any, dt: Any, *, hold: Holding = ...) -> tuple[T, ...]: ...
@overload
def discretize(A: Any, B: Foreign[T], dt: Any, *, hold: Holding = ...) -> tuple[T, ...]: ...
@overload
def discretize(A: Any, B: Any, dt: Foreign[T], *, hold: Holding = ...) -> tuple[T, ...]: ...
@overload
def discretize(A: Any, B: Any, dt: Any, *, hold: Holding = ...) -> tuple[NumPyArray, ...]: ...
def discretize(A: Any, B: Any, dt: Any, *, hold: Holding = "zero") -> Arrays:
    """The discrete-time system that x′ = Ax + Bu obeys over a step of length `dt`.

    Parameters
    ----------
    A : (..., n, n) array_like
        The state matrix. It may be singular.
    B : (..., n, m) or (n,) array_like
        The input matrix, or its only column. For a column, the results lack the axis m too.
    dt : scalar or (...) array_like
        The step. It broadcasts against the batch axes, and takes the precision of A and B.
    hold : {"zero", "first"}
        Whether u is constant over the step, or goes linearly from u to u₊.

    Returns
    -------
    Ad, Bd : (..., n, n) and (..., n, m) arrays
        For "zero": x₊ = Ad·x + Bd·u, where Ad = φ₀(dt·A) and Bd = dt·φ₁(dt·A)·B.
    Ad, B0, B1 : (..., n, n), (..., n, m) and (..., n, m) arrays
        For "first": x₊ = Ad·x + B0·u + B1·u₊, where B1 = dt·φ₂(dt·A)·B and B0 = Bd − B1.

    Raises
    ------
    ValueError
        If the shapes do not fit together, or `hold` is unknown.

    Notes
    -----
    Derivatives in `dt` come from the differential equation itself, so they keep their relative
    accuracy when the system has settled: that of Bd is Ad·B, however small. This does not hold
    for a mixed derivative that is taken first in A and then in `dt`.

    Examples
    --------
    >>> from phimat import discretize
    >>> Ad, Bd = discretize([[0, 1], [0, 0]], [[0], [1]], 0.5)  # a double integrator
    >>> Ad
    array([[1. , 0.5],
           [0. , 1. ]])
    >>> Bd
    array([[0.125],
           [0.5  ]])
    """
    _accept.option("hold", hold, ("zero", "first"))
    operation = _HOLDS[hold]
    if small := _accept.small_call(dt, A, B):
        M, N, step = small
        columns = N[:, None] if N.ndim == 1 else N
        if columns.ndim == 2 and M.shape == (len(N), len(N)) and columns.shape[1] <= _FEW:
            joined = NUMPY.apply(operation, M[None], columns[None], step)
            Ad, *inputs = NUMPY.split(joined[0], operation.widths(*columns.shape))
            return Ad, *([x[:, 0] for x in inputs] if N.ndim == 1 else inputs)

    _accept.early(_hold_batch, A, B, dt)
    backend, (A, B, dt), dtype = _accept.arrays({"A": A, "B": B, "dt": dt}, weak=("dt",))
    batch, n, column = _hold_batch(A.shape, B.shape, dt.shape), A.shape[-1], B.ndim == 1
    systems = _accept.batch_shape({"A": A.shape[:-2], "dt": dt.shape})
    shared = (*[1] * (len(batch) - len(systems)), *systems) != batch

    with backend.context(A):
        given = A, B[:, None] if column else B, dt[..., None, None]
        operands = [x[(*[None] * (len(batch) + 3 - x.ndim), ...)] for x in given]
        m = given[1].shape[-1]  # it is no int in a program that is exported for any m
        if shared or type(m) is not int or m > _FEW or backend.will_expand(*operands):
            parts = backend.locally(partial(operation.matrices, backend), *operands)
        else:
            joined = backend.apply(operation, *in_one_batch(backend, *operands))
            parts = backend.split(joined, operation.widths(n, m))
        Ad, *inputs = (backend.cast(backend.only(x), dtype) for x in parts)
        return Ad, *([x[..., 0] for x in inputs] if column else inputs)


def _hold_batch(A: Shape, B: Shape, dt: Shape) -> Shape:
    _accept.square("A", A)
    if not B or B[-1 if len(B) == 1 else -2] != A[-1]:
        raise ValueError(
            f"B has shape {tuple(B)} but A has order {A[-1]}; give B the shape (..., {A[-1]}, m)"
        )
    return _accept.batch_shape({"A": A[:-2], "B": B[:-2], "dt": dt})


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

    _accept.early(_gramian_batch, A, Q, t)
    if isinstance(t, complex):
        raise TypeError(_COMPLEX_TIME)
    backend, (A, Q, times), dtype = _accept.arrays({"A": A, "Q": Q, "t": t}, weak=("t",))
    shape = A.shape
    _accept.square("A", shape)
    if not isinstance(t, (int, float)) and backend.is_complex(times):
        own, (t,), _ = _accept.arrays({"t": t})
        if own.is_complex(t):
            raise TypeError(_COMPLEX_TIME)

    if A.ndim == Q.ndim == times.ndim + 2 and shape == Q.shape and shape[:-2] == times.shape:
        operands = A[None, ...], Q[None, ...], times[None, ..., None, None]
    else:
        batch = _gramian_batch(shape, Q.shape, times.shape)
        A, Q, times = (
            backend.xp.broadcast_to(x, (1, *batch, *x.shape[-2:]))
            for x in (A, Q, times[..., None, None])
        )
        operands = A, Q, times
    return backend.cast(backend.only(backend.apply(_GRAMIAN, *operands)), dtype)


def _gramian_batch(A: Shape, Q: Shape, t: Shape) -> Shape:
    _accept.alike("Q", Q, A)
    return _accept.batch_shape({"A": A[:-2], "Q": Q[:-2], "t": t})
