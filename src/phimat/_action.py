"""Linear combinations of φ-functions acting on vectors: the arguments, and which way to go."""

import numbers
from typing import Any

from phimat_backends import Array, Shape

from . import _accept, _accept_operator
from ._actions import dense


def phi_multiply(A: Any, w: Any, t: Any = 1.0, *, tol: float | None = None) -> Array:
    """The sum Σⱼ tʲ·φⱼ(tA)·w[j], without forming the φⱼ(tA).

    It is the solution at time t of u′ = Au + w[1] + t·w[2] + t²/2·w[3] + …, u(0) = w[0].

    Parameters
    ----------
    A : (..., n, n) array_like, or (n, n) sparse matrix, LinearOperator or function
        A dense matrix or batch is scaled and squared. The others take adaptive Krylov steps,
        which need only products v ↦ Av, with v of shape (n,) in the library of `w`.
    w : sequence of (..., n) array_like, or (p + 1, ..., n) array, or (n,) array
        The vectors w[0], …, w[p], with None for a zero. A lone vector is w[0]. Their batch
        axes broadcast with each other and with those of `A`.
    t : scalar or (T,) array_like
        The times, real or complex, in any order. They take the precision of `A` and `w`.
    tol : float, optional
        The relative error in the 2-norm that the Krylov steps aim below. The default, and
        what a dense `A` always gets, is the working precision.

    Returns
    -------
    (..., n) array, or (T, ..., n) for an array of times

    Raises
    ------
    ValueError
        If the shapes do not fit, or the Krylov steps meet a NaN or an infinity.
    OverflowError
        If the solution overflows during the Krylov steps.
    RuntimeError
        If the Krylov steps would number more than 20,000.
    TypeError
        If the Krylov steps are traced or differentiated. That needs a dense `A`.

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
    _check_tolerance(tol)
    given = _vectors(w)
    named = {**{f"w[{j}]": v for j, v in given.items()}, "t": t}
    if is_dense := not _accept_operator.is_operator(A):
        backend, (A, *vectors, t), dtype = _accept.arrays({"A": A, **named}, weak=("t",))
        _accept.square("A", A.shape)
        shape = A.shape
    else:
        A, shape, (backend, (*vectors, t), dtype) = _accept_operator.accept(A, named)

    terms = dict(zip(given, vectors, strict=True))
    batch = _batch_shape(shape, terms, t)
    times = t if t.ndim else t[None]
    size = (times.shape[0], *batch, shape[-1])
    with backend.context(t):
        if not terms or (0 in size and not is_dense):
            result = backend.xp.zeros(size, dtype=t.dtype, device=backend.device(t))
        elif is_dense:
            result = dense.act(backend, A, terms, times, batch)
        else:
            from ._actions import krylov  # slow to import, which dense work need not pay

            result = krylov.act(backend, A, terms, times, batch, tol or 0.0)
        return backend.cast(result if t.ndim else result[0, ...], dtype)


def _vectors(w: Any) -> dict[int, Any]:
    """The w[j] that are given, by j."""
    if isinstance(w, (list, tuple)):
        entries = [w] if w and all(isinstance(x, numbers.Number) for x in w) else w
    elif getattr(w, "ndim", 0) > 0:
        w = _accept.dense("w", w)
        entries = [w] if w.ndim == 1 else [w[j, ...] for j in range(w.shape[0])]
    else:
        raise TypeError(f"w is {w!r}; pass a vector, or a list or array of vectors w[0], …, w[p]")
    if not 0 < len(entries) <= _accept.MAX_INDEX + 1:
        raise ValueError(
            f"w has {len(entries)} vectors; pass w[0], …, w[p] with p from 0 to {_accept.MAX_INDEX}"
        )
    return {j: v for j, v in enumerate(entries) if v is not None}


def _batch_shape(shape: Shape, terms: dict[int, Array], t: Array) -> Shape:
    if t.ndim > 1:
        raise ValueError(
            f"t has shape {tuple(t.shape)}; pass a scalar or a 1-D array, or multiply A by t"
        )
    for j, v in terms.items():
        if tuple(v.shape[-1:]) != (shape[-1],):
            raise ValueError(
                f"w[{j}] has shape {tuple(v.shape)} but A has order {shape[-1]}; "
                f"give each w[j] the shape (..., {shape[-1]})"
            )
    batches = {f"w[{j}]": v.shape[:-1] for j, v in terms.items()}
    return _accept.batch_shape({"A": shape[:-2], **batches})


def _check_tolerance(tol: Any) -> None:
    if tol is not None and (isinstance(tol, bool) or not isinstance(tol, numbers.Real)):
        raise TypeError(f"tol is {tol!r}; pass a number such as 1e-10, or None")
    if tol is not None and not 0 < float(tol) < 1:
        raise ValueError(f"tol is {tol!r}; pass a number between 0 and 1, or None")
