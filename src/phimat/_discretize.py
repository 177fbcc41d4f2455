"""The exact discretisation of a linear system whose input is held between samples."""

from typing import Any, Literal

from phimat_backends import Arrays

from . import _accept
from ._kernel.operations import Phi
from ._kernel.products import multiply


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
    backend, (A, B, dt), dtype = _accept.arrays({"A": A, "B": B, "dt": dt}, weak=("dt",))
    _accept.square("A", A.shape)
    xp, n, column = backend.xp, A.shape[-1], B.ndim == 1
    if B.ndim == 0 or B.shape[-1 if column else -2] != n:
        raise ValueError(
            f"B has shape {tuple(B.shape)} but A has order {n}; give B the shape (..., {n}, m)"
        )
    batch = _accept.batch_shape({"A": A.shape[:-2], "B": B.shape[:-2], "dt": dt.shape})

    with backend.context(A):
        B, dt = B[:, None] if column else B, dt[..., None, None]
        F = backend.apply(Phi((0, 1) if hold == "zero" else (0, 1, 2)), (dt * A)[None, ...])
        Ad, inputs = F[0, ...], [multiply(backend, F[1, ...], B) * dt]
        if hold == "first":
            Bd, B1 = inputs[0], multiply(backend, F[2, ...], B) * dt
            # φ₁ − φ₂ cancels if every mode dies out in the step; its equal φ₁² − φ₀φ₂ does not.
            sizes = backend.frobenius_norm(backend.detach(F[:2, ...]))
            damped = (sizes[0, ...] + sizes[1, ...] < 0.5)[..., None, None]
            P0, P1 = (xp.where(damped, F[j, ...], xp.zeros_like(Ad)) for j in (0, 1))
            B0 = multiply(backend, P1, Bd) - multiply(backend, P0, B1)
            inputs = [xp.where(damped, B0, Bd - B1), B1]
        if tuple(Ad.shape[:-2]) != batch:
            Ad = xp.broadcast_to(Ad, (*batch, n, n)) * 1.0  # a copy, which the caller may change
        results = [Ad, *[M[..., 0] if column else M for M in inputs]]
        return tuple([backend.cast(M, dtype) for M in results])
