"""The exact discretisation of a linear system whose input is held between samples."""

from functools import partial
from typing import Any, Literal

from phimat_backends import NUMPY, Array, Arrays

from . import _accept
from ._kernel.hold import Hold

_HOLDS = {"zero": Hold(0), "first": Hold(1)}


def discretize(A: Any, B: Any, dt: Any, *, hold: Literal["zero", "first"] = "zero") -> Arrays:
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
        if M.ndim == 2 and 0 < N.ndim < 3 and M.shape == (len(N), len(N)):
            joined = NUMPY.apply(
                operation, M[None], N[None, :, None] if N.ndim == 1 else N[None], step
            )
            return tuple([x.copy() for x in _parts(joined[0], operation, N.ndim == 1)])

    backend, (A, B, dt), dtype = _accept.arrays({"A": A, "B": B, "dt": dt}, weak=("dt",))
    _accept.square("A", A.shape)
    xp, n, column = backend.xp, A.shape[-1], B.ndim == 1
    if B.ndim == 0 or B.shape[-1 if column else -2] != n:
        raise ValueError(
            f"B has shape {tuple(B.shape)} but A has order {n}; give B the shape (..., {n}, m)"
        )
    batch = _accept.batch_shape({"A": A.shape[:-2], "B": B.shape[:-2], "dt": dt.shape})
    systems = _accept.batch_shape({"A": A.shape[:-2], "dt": dt.shape})

    with backend.context(A):
        operands = A, B[:, None] if column else B, dt[..., None, None]
        if (*[1] * (len(batch) - len(systems)), *systems) == batch:
            operands = tuple([xp.broadcast_to(x, (1, *batch, *x.shape[-2:])) for x in operands])
            joined = backend.apply(operation, *operands)
        else:  # one system has many B
            aligned = [x[(*[None] * (len(batch) + 3 - x.ndim), ...)] for x in operands]
            joined = backend.locally(partial(operation.expand, backend), *aligned)
        parts = _parts(backend.only(joined), operation, column)
        return tuple([backend.cast(backend.compact(M), dtype) for M in parts])


def _parts(joined: Array, operation: Hold, column: bool) -> list[Array]:
    """Views of the matrices that the operation has put side by side."""
    n, width = joined.shape[-2:]
    if operation.order == 0:
        return [joined[..., :n], joined[..., n] if column else joined[..., n:]]
    middle = (n + width) // 2
    first, second = (n, n + 1) if column else (slice(n, middle), slice(middle, None))
    return [joined[..., :n], joined[..., first], joined[..., second]]
