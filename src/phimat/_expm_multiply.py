"""The action of the exponential, as SciPy's users call it."""

from functools import partial
from typing import Any, overload

import numpy as np

from phimat_backends import NUMPY, Array, Shape, as_compiled, find, host_sparse

from . import _accept
from ._actions import small_dense_action
from ._operators import unwrapped
from ._phi_multiply import action
from ._types import Foreign, NumPyArray, T

_NUM = 50  # np.linspace's default


@overload
def expm_multiply(
    A: Foreign[T],
    B: Any,
    start: Any = ...,
    stop: Any = ...,
    num: int | None = ...,
    endpoint: bool | None = ...,
    traceA: Any = ...,
) -> T: ...
@overload
def expm_multiply(
    A: Any,
    B: Foreign[T],
    start: Any = ...,
    stop: Any = ...,
    num: int | None = ...,
    endpoint: bool | None = ...,
    traceA: Any = ...,
) -> T: ...
@overload
def expm_multiply(
    A: Any,
    B: Any,
    start: Any = ...,
    stop: Any = ...,
    num: int | None = ...,
    endpoint: bool | None = ...,
    traceA: Any = ...,
) -> NumPyArray: ...
def expm_multiply(
    A: Any,
    B: Any,
    start: Any = None,
    stop: Any = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: Any = None,
) -> Array:
    """e^(tA)·B, with the arguments and shapes of `scipy.sparse.linalg.expm_multiply`.

    It is `phi_multiply` on the columns of B, and has its accuracy, warnings and derivatives.

    Parameters
    ----------
    A : (n, n) array_like, sparse matrix, LinearOperator, function or Prepared
        As in `phi_multiply`, but not a batch.
    B : (n,) or (n, k) array_like or sparse matrix
        The vector, or the vectors as columns.
    start : scalar, optional
        The first of evenly spaced times, as for `numpy.linspace`. Without times, t = 1.
    stop : scalar, optional
        The end of those times.
    num : int, optional
        How many times there are: at least 2, and by default 50.
    endpoint : bool, optional
        Whether `stop` is one of them, as it is by default.
    traceA : scalar, optional
        Not used: no method here needs the trace.

    Returns
    -------
    array of B's shape, after an axis of length `num` if times are given
        As in SciPy, it is sparse if A and B are SciPy's sparse matrices and no times are given.

    Raises
    ------
    ValueError
        If the shapes do not fit, or `num` is below 2.
    TypeError
        If times are asked for without both `start` and `stop`.

    Examples
    --------
    >>> import numpy as np
    >>> from phimat import expm_multiply
    >>> A = np.array([[0.0, 1.0], [0.0, 0.0]])
    >>> expm_multiply(A, np.eye(2))
    array([[1., 1.],
           [0., 1.]])
    >>> expm_multiply(A, [0, 1], start=1, stop=2, num=3)
    array([[1. , 1. ],
           [1.5, 1. ],
           [2. , 1. ]])
    """
    A = A if type(A) is np.ndarray else unwrapped(A)
    once = start is None and stop is None and num is None and endpoint is None
    if small := once and _accept.small_call(1.0, A, B):
        M, V, one = small
        if (rows := small_dense_action((0,), M, V.T, one)) is not None:
            return rows.T

    shape = _accept.shape_of(A)
    _accept.early(partial(_check_shapes, shape), B)
    t = 1.0 if once else _times(start, stop, num, endpoint)
    A, columns = _in_double(A), _in_double(_accept.dense("B", B))
    _check_shapes(shape, columns.shape)
    if columns.ndim == 1:
        return action(A, {0: B if isinstance(B, (list, tuple)) else columns}, t, None)
    X = action(A, {0: columns.mT}, t, None).mT
    is_sparse = once and NUMPY.is_sparse(A) and NUMPY.is_sparse(B)
    return host_sparse.sparse_like(X, A) if is_sparse else X


def _check_shapes(A: Shape | None, B: Shape) -> None:
    """In SciPy's words. A plain function has no shape."""
    if A is not None and (len(A) != 2 or A[0] != A[1]):
        raise ValueError(f"expected A to be like a square matrix, but it has shape {tuple(A)}")
    if len(B) not in (1, 2):
        raise ValueError(f"expected B to be like a matrix or a vector, not of shape {tuple(B)}")
    if A is not None and A[1] != B[0]:
        raise ValueError(f"shapes of matrices A {tuple(A)} and B {tuple(B)} are incompatible")


def _times(start: Any, stop: Any, num: Any, endpoint: Any) -> Array:
    """np.linspace, in the library of `start` or `stop`, which may be traced."""
    start, stop, num = map(_accept.from_file, (start, stop, num))
    if start is None or stop is None:
        raise TypeError("start and stop must both be given, or else none of the times' arguments")
    num, endpoint = _NUM if num is None else num, endpoint is None or bool(endpoint)
    if len(shares := np.linspace(0, 1, num, endpoint)) < 2:
        raise ValueError(f"at least two time points are required, but num is {num}")
    if find(start) is None and find(stop) is None:
        return np.linspace(start, stop, num, endpoint)
    backend, (start, stop, shares), _ = _accept.arrays(
        {"start": start, "stop": stop, "times": shares}, weak=("times",)
    )
    with backend.context(shares):
        return start * (1 - shares) + stop * shares


def _in_double(x: Any) -> Any:
    """SciPy takes long double too, although it aims no higher than double."""
    dtype = getattr(x, "dtype", None) if as_compiled(x) is None else None
    if not isinstance(dtype, np.dtype) or dtype.char not in "gG":
        return x
    double = complex if dtype.char == "G" else float
    if hasattr(x, "matvec"):
        return lambda v: x.matvec(v).astype(np.result_type(v, double))
    return x.astype(double)
