"""Accepting a sparse matrix, a LinearOperator or a function as the map v ↦ Av."""

from typing import Any

from phimat_backends import Array, Backend, Operator, Shape, find

from . import _accept


def is_operator(A: Any) -> bool:
    backend = find(A)
    return backend.is_sparse(A) if backend else callable(A) or hasattr(A, "matvec")


def accept(A: Any, named: dict[str, Any]) -> tuple[Operator, Shape, _accept.Accepted]:
    """The map, its shape, and the other arguments in the precision that they share with it."""
    if hasattr(A, "shape"):
        _accept.square("A", A.shape)
        if len(A.shape) > 2:
            raise ValueError(f"A has shape {tuple(A.shape)}; pass one sparse matrix at a time")

    if owner := find(A):
        _refuse_tracing(owner, A)
        backend, (like, *others), dtype = _accept.arrays({"A": owner.entries(A), **named}, ("t",))
        _refuse_tracing(backend, like, *others, others[-1] * 1.0)
        matrix = backend.sparse(A, like.dtype)
        return (lambda v: matrix @ v), A.shape, _accept.Accepted(backend, others, dtype)

    function = getattr(A, "matvec", A)
    backend, others, dtype = _accept.arrays(named, ("t",))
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
    _, promoted, wider = _accept.arrays({**named, "A(v)": image}, ("t",))
    _refuse_tracing(backend, *promoted)
    if image.dtype != first.dtype:
        others, dtype = promoted[:-1], wider
    working = others[0].dtype
    accepted = _accept.Accepted(backend, others, dtype)
    return (lambda v: backend.cast(function(v), working)), (n, n), accepted


def _refuse_tracing(backend: Backend, *arrays: Array) -> None:
    if any(backend.is_tracked(x) for x in arrays):
        raise TypeError(
            "phi_multiply with a sparse matrix or an operator takes adaptive Krylov steps, which "
            "cannot be traced or differentiated; pass a dense A, or call it on concrete arrays "
            "outside jit, vmap and gradient tracking"
        )
