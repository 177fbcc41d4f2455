"""The exact discretisation of a linear system whose input is held between samples."""

from functools import partial
from typing import Any, overload

from phimat_backends import NUMPY, Arrays, Shape

from . import _accept
from ._kernel.hold import Hold
from ._kernel.products import in_one_batch
from ._types import Foreign, Holding, NumPyArray, T

_HOLDS = {"zero": Hold(0), "first": Hold(1)}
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
        The input matrix, or its only column.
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

    _accept.early(_batch_shape, A, B, dt)
    backend, (A, B, dt), dtype = _accept.arrays({"A": A, "B": B, "dt": dt}, weak=("dt",))
    batch, n, column = _batch_shape(A.shape, B.shape, dt.shape), A.shape[-1], B.ndim == 1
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


def _batch_shape(A: Shape, B: Shape, dt: Shape) -> Shape:
    _accept.square("A", A)
    if not B or B[-1 if len(B) == 1 else -2] != A[-1]:
        raise ValueError(
            f"B has shape {tuple(B)} but A has order {A[-1]}; give B the shape (..., {A[-1]}, m)"
        )
    return _accept.batch_shape({"A": A[:-2], "B": B[:-2], "dt": dt})
