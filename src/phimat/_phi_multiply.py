"""Linear combinations of φ-functions acting on vectors: the arguments checked and promoted."""

import numbers
from collections.abc import Mapping, Sequence, Set, Sized
from functools import partial
from typing import Any, overload

import numpy as np

from phimat_backends import NUMPY, Array, Shape, find, warn

from . import _accept, _actions
from ._operators import as_operator, kind_of, unwrapped
from ._prepare import Prepared, accept_operator, one_matrix
from ._types import Foreign, NumPyArray, T

_FEW = 12  # more forcing terms than this are rarely meant


@overload
def phi_multiply(A: Foreign[T], w: Any, t: Any = ..., *, tol: float | None = ...) -> T: ...
@overload
def phi_multiply(
    A: Any,
    w: Foreign[T] | Sequence[Foreign[T] | None],
    t: Any = ...,
    *,
    tol: float | None = ...,
) -> T: ...
@overload
def phi_multiply(A: Any, w: Any, t: Foreign[T], *, tol: float | None = ...) -> T: ...
@overload
def phi_multiply(A: Any, w: Any, t: Any = ..., *, tol: float | None = ...) -> NumPyArray: ...
def phi_multiply(A: Any, w: Any, t: Any = 1.0, *, tol: float | None = None) -> Array:
    """The sum Σⱼ tʲ·φⱼ(tA)·w[j], without forming the φⱼ(tA).

    It is the solution at time t of u′ = Au + w[1] + t·w[2] + t²/2·w[3] + …, u(0) = w[0].

    Parameters
    ----------
    A : (..., n, n) array_like, or (n, n) sparse matrix, LinearOperator, function or Prepared
        A function gets v of shape (n,) in the library of `w`, and returns Av. A `Prepared`, from
        `prepare`, is faster for many calls, and may hold a mass matrix.
    w : sequence of (..., n) array_like, or (p + 1, ..., n) array, or (n,) array
        The vectors w[0], …, w[p], with None for a zero. A lone vector is w[0]. Their batch
        axes broadcast with each other and with those of `A`. Columns (n, 1) give a column.
    t : scalar or (T,) array_like
        The times, real or complex, in any order. They take the precision of `A` and `w`.
    tol : float, optional
        The result's relative error in the 2-norm is at most 2·tol. The default, and what a
        dense `A` always gets, is near what the problem's conditioning allows.

    Returns
    -------
    (..., n) array, or (T, ..., n) for an array of times
        The solution, in the library and precision of `A` and `w`.

    Warns
    -----
    RuntimeWarning
        If the estimated error is above 2·tol; or without a `tol`, above 1e-8 in double precision
        and 2e-4 in single. Also if small entries, which matter for a matrix of rates, are in doubt.
    UserWarning
        If `w` is one array whose rows are taken as w[0], w[1], … but may not be meant so: a sparse
        one, a square one of over 12 rows, or beside a function a column of up to 12 rows.

    Raises
    ------
    ValueError
        If the shapes do not fit. If `A` is not dense, also for a NaN or an infinity.
    OverflowError
        If `A` is not dense and the solution overflows.
    RuntimeError
        If no method can solve the problem in reasonable time.
    TypeError
        If `A` is a function or LinearOperator, and the call is traced or differentiated.
        If `A` is sparse, for forward mode and second derivatives.

    Notes
    -----
    For a dense `A`, derivatives in `t` are as accurate as those of `discretize` in its step.

    Examples
    --------
    >>> import numpy as np
    >>> from phimat import phi_multiply
    >>> A, u0, b = np.diag([-1.0, 0.0]), np.array([1.0, 0.0]), np.array([1.0, 3.0])
    >>> phi_multiply(A, [u0, b], t=[0, 2])
    array([[1., 0.],
           [1., 6.]])
    >>> phi_multiply(lambda v: A @ v, [u0, b], 2.0)
    array([1., 6.])
    """
    if tol is not None:
        _check_tolerance(tol := _accept.from_file(tol))
    given, is_column = _vectors(w, _order(A))
    u = action(A, given, t if type(t) is float else _accept.from_file(t), tol)
    return u[..., None] if is_column else u


def action(A: Any, given: dict[int, Any], t: Any, tol: float | None) -> Array:
    """`phi_multiply`, for the w[j] that are given."""
    if type(A) is not np.ndarray:
        A = unwrapped(A)
        if (u := _small_sparse_action(A, given, t, tol)) is not None:
            return u
    small = _accept.small_call(t, A, *given.values())
    if small and (u := _actions.small_dense_action(tuple(given), *small)) is not None:
        return u

    named = {**{f"w[{j}]": v for j, v in given.items()}, "t": t}
    is_dense, shape = kind_of(A) == "dense", _accept.shape_of(A)
    if not is_dense and shape is not None:
        one_matrix("A", shape)
    if not is_dense or shape is not None:
        _accept.early(partial(_batch_shape, shape, tuple(given)), t, *given.values())
    if is_dense:
        backend, (A, *vectors, t), dtype = _accept.arrays({"A": A, **named}, weak=("t",))
    else:
        A, (backend, (*vectors, t), dtype) = accept_operator(A, named)

    terms = dict(zip(given, vectors, strict=True))
    batch = _batch_shape(A.shape, tuple(given), t.shape, *[v.shape for v in vectors])
    size = (*t.shape, *batch, A.shape[-1])
    if is_dense and terms:
        with backend.context(t):
            return backend.cast(_actions.dense_action(backend, A, terms, t, batch), dtype)
    # A function runs under the user's own settings, so its action enters the context itself.
    u = _actions.action(backend, A, terms, t, batch, tol) if terms and 0 not in size else None
    with backend.context(t):
        if u is None:
            u = backend.xp.zeros(size, dtype=t.dtype, device=backend.device(t))
        return backend.cast(u, dtype)


def _small_sparse_action(A: Any, given: dict[int, Any], t: Any, tol: float | None) -> Array | None:
    """A short cut for SciPy's matrices and NumPy vectors that need no promotion; or else None."""
    is_prepared = type(A) is Prepared and A._operator.kind == "sparse"
    if not (given and (is_prepared or NUMPY.is_sparse(A))):
        return None
    if not (small := _accept.small_call(t, *given.values())):
        return None
    *vectors, t = small
    for x in A._operator.samples.values() if is_prepared else [np.empty(0, A.dtype)]:
        if type(x) is not np.ndarray or not np.can_cast(x.dtype, t.dtype):
            return None
    for v in vectors:
        if v.shape * 2 != A.shape or not v.size:  # (n,) twice is (n, n)
            return None
    terms = dict(zip(given, vectors, strict=True))
    return _actions.action(NUMPY, as_operator(A), terms, t[0, 0, 0, ...], (), tol)


def _order(A: Any) -> int | None:
    """n, unless A is a plain function."""
    if isinstance(shape := getattr(A, "shape", None), tuple):
        return shape[-1] if shape else None
    is_nested = find(A) is None and isinstance(A, Sized) and not callable(A) and len(A) > 0
    return len(A[0]) if is_nested and isinstance(A[0], Sized) else None


def _vectors(w: Any, n: int | None) -> tuple[dict[int, Any], bool]:
    """The w[j] that are given, by j, and whether they came as (n, 1) columns."""
    if type(w) is np.ndarray and w.ndim == 1:
        return {0: w}, False
    if isinstance(w, (list, tuple)):
        entries = [w] if w and not hasattr(w[0], "__len__") and all(map(_is_number, w)) else w
        if n is None and len(w) > 1 and all(type(row) is list and len(row) == 1 for row in w):
            _warn_of_column("w", (len(w), 1), "w[0], w[1], …", "a flat list", "them as arrays")
    elif _has_axes(w):
        is_sparse = type(w) is not np.ndarray and kind_of(w) != "dense"
        if type(w) is not np.ndarray:
            _accept.early(partial(_check_stack, n), w)
            w = _accept.dense("w", w)
        _check_stack(n, w.shape)
        is_lone = w.ndim == 1 or _is_column(w.shape, n)
        entries = [w] if is_lone else [w[j, ...] for j in range(w.shape[0])]
        if len(entries) > 1 and w.ndim == 2:
            if n is None and w.shape[1] == 1:
                _warn_of_column("w", w.shape, "w[0], w[1], …", "w[:, 0]", "list(w)")
            elif is_sparse or w.shape[0] == w.shape[1] > _FEW:
                _warn_of_rows(w.shape)
    else:
        raise TypeError(f"w is {w!r}; pass a vector, or a list or array of vectors w[0], …, w[p]")
    _check_count(len(entries))
    given = {j: v for j, v in enumerate(entries) if v is not None}
    for v in given.values():  # `all` would add a tenth to the smallest call
        if not _is_column(getattr(v, "shape", ()), n):
            if n is None:
                _warn_of_columns(given)
            return given, False
    return {j: _accept.dense(f"w[{j}]", v)[:, 0] for j, v in given.items()}, bool(given)


def _check_stack(n: int | None, shape: Shape) -> None:
    """For one array w, before it is read or taken apart."""
    if len(shape) == 1 or _is_column(shape, n):
        vector = shape[:1]
    else:
        _check_count(shape[0])
        vector = shape[1:2] if _is_column(shape[1:], n) else shape[1:]
    if n is not None and vector[-1] != n:
        raise _wrong_length(0, vector, n)


def _check_count(count: int) -> None:
    if not 0 < count <= _accept.MAX_INDEX + 1:
        raise ValueError(
            f"w has {count} vectors; pass w[0], …, w[p] with p from 0 to "
            f"{_accept.MAX_INDEX}, or for the columns of a matrix call expm_multiply(t * A, w)"
        )


def _wrong_length(j: int, shape: Shape, n: int) -> ValueError:
    return ValueError(
        f"w[{j}] has shape {tuple(shape)} but A has order {n}; give each w[j] the shape (..., {n})"
    )


def _is_number(x: Any) -> bool:
    return isinstance(x, numbers.Number)


def _has_axes(w: Any) -> bool:
    if find(w) or hasattr(w, "ndim"):
        return w.ndim > 0
    return isinstance(w, Sized) and not isinstance(w, (str, Mapping, Set))


def _is_column(shape: Shape, n: int | None) -> bool:
    """Whether it is (n, 1), and is hardly meant as several vectors of length 1."""
    if len(shape) != 2 or shape[1] != 1:
        return False
    return shape[0] > _FEW if n is None else shape[0] == n > 1


def _warn_of_columns(given: dict[int, Any]) -> None:
    shapes = [_accept.shape_of(v) or () for v in given.values()]
    if all(len(shape) == 2 and shape[1] == 1 < shape[0] for shape in shapes):
        _warn_of_column("each w[j]", shapes[0], "a batch", "w[j][:, 0]", "w[j][:, None]")


def _warn_of_column(name: str, shape: Shape, reading: str, as_one: str, as_many: str) -> None:
    warn(
        f"{name} has shape {tuple(shape)} and a function has no order, so its rows are taken as "
        f"{reading}, each of length 1. For one vector of length {shape[0]} pass {as_one}; if the "
        f"rows are meant, pass {as_many}",
        UserWarning,
    )


def _warn_of_rows(shape: Shape) -> None:
    warn(
        f"w has shape {tuple(shape)}, so its rows are taken as w[0], …, w[{shape[0] - 1}]. For the "
        "exponential's action on its columns call expm_multiply(t * A, w); if the rows are meant, "
        "pass them as a list",
        UserWarning,
    )


def _batch_shape(A: Shape | None, indices: tuple[int, ...], t: Shape, *w: Shape) -> Shape:
    """From the arguments' shapes. A plain function has the order of the first vector."""
    if A is None:
        A = (w[0][-1],) * 2 if w and w[0] else (0, 0)
    _accept.square("A", A)
    if len(t) > 1:
        raise ValueError(
            f"t has shape {tuple(t)}; pass a scalar or a 1-D array, or multiply A by t"
        )
    batches = {"A": A[:-2]}
    for j, shape in zip(indices, w, strict=True):
        if tuple(shape[-1:]) != (A[-1],):
            raise _wrong_length(j, shape, A[-1])
        batches[f"w[{j}]"] = shape[:-1]
    return _accept.batch_shape(batches)


def _check_tolerance(tol: Any) -> None:
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real):
        raise TypeError(f"tol is {tol!r}; pass a number such as 1e-10, or None")
    if not 0 < float(tol) < 1:
        raise ValueError(f"tol is {tol!r}; pass a number between 0 and 1, or None")
