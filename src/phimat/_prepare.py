"""Accepting a sparse matrix, a LinearOperator or a function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phimat_backends import Array, Backend, Shape, find

from . import _accept
from ._actions.operands import Products, Triplets


def unwrapped(A: Any) -> Any:
    """A, or the dense matrix that it stands for."""
    return A


def is_operator(A: Any) -> bool:
    backend = find(A)
    return backend.is_sparse(A) if backend else callable(A) or hasattr(A, "matvec")


def is_tracked(backend: Backend, *arrays: Array) -> bool:
    """Whether the call is traced or differentiated. Constants may show it only in arithmetic."""
    return any(map(backend.is_tracked, arrays)) or backend.is_tracked(arrays[-1] * 1.0)


def accept(A: Any, named: dict[str, Any]) -> tuple[Callable[..., Array], Shape, _accept.Accepted]:
    """A's action on (terms, times, batch, tol), its shape, and the other arguments promoted."""
    from ._actions.deliver import of_operator  # slow to import, which dense work need not pay

    if hasattr(A, "shape"):
        _accept.square("A", A.shape)
        if len(A.shape) > 2:
            raise ValueError(f"A has shape {tuple(A.shape)}; pass one sparse matrix at a time")

    if owner := find(A):
        rows, columns, values = owner.triplets(A)
        backend, arrays, dtype = _accept.arrays({"A": values, **named}, ("t",))
        _same_library("A", owner, backend)
        values, *others = arrays
        with backend.context(values):
            tracked = is_tracked(backend, rows, columns, *arrays)
        matrix = Triplets(A.shape[0], rows, columns, values, tracked)
        return (
            partial(of_operator, backend, matrix),
            A.shape,
            _accept.Accepted(backend, others, dtype),
        )

    backend, others, dtype = _accept.arrays(named, ("t",))
    errors = np.geterr()

    def function(v: Array) -> Array:
        # Of the adapter's context only full precision stays, without which no tol could be met.
        with np.errstate(**errors):
            return getattr(A, "matvec", A)(v)

    first = others[0]
    if hasattr(A, "shape"):
        n = A.shape[-1]
    elif len(others) > 1 and first.ndim:
        n = first.shape[-1]
    else:
        raise ValueError("A is a function and w holds no vector, so n is unknown; pass a vector")
    _refuse_tracing(backend, *others)

    # Only a product tells whether the function is complex, or depends on traced values.
    with backend.context(first):
        image = function(backend.xp.ones(n, dtype=first.dtype, device=backend.device(first)))
    if tuple(getattr(image, "shape", ())) != (n,):
        raise ValueError(
            f"A(v) gave a {type(image).__name__} of shape {tuple(getattr(image, 'shape', ()))} "
            f"for v of shape ({n},); return an array of v's shape"
        )
    _same_library("A(v)", find(image) or backend, backend)
    _, promoted, wider = _accept.arrays({**named, "A(v)": image}, ("t",))
    _refuse_tracing(backend, *promoted)
    if image.dtype != first.dtype:
        others, dtype = promoted[:-1], wider
    working = others[0].dtype
    products = Products(n, lambda v: backend.cast(function(v), working))
    return partial(of_operator, backend, products), (n, n), _accept.Accepted(backend, others, dtype)


def _same_library(name: str, owner: Backend, backend: Backend) -> None:
    if owner is not backend:
        raise TypeError(
            f"{name} is a {owner.name} array but w or t is a {backend.name} array; "
            "convert them to one library"
        )


def _refuse_tracing(backend: Backend, *arrays: Array) -> None:
    if any(backend.is_tracked(x) for x in arrays):
        raise TypeError(
            "phi_multiply with a function or a LinearOperator cannot be traced or differentiated; "
            "pass A as a dense or sparse matrix, or call it on concrete arrays outside jit, vmap "
            "and gradient tracking"
        )
