"""The arguments of an action whose A is an operator."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Array, Arrays, Backend, Shape, find

from .. import _accept
from .prepared import Prepared, is_tracked, one_matrix


def accept(A: Any, named: dict[str, Any]) -> tuple[Callable[..., Array], Shape, _accept.Accepted]:
    """A's action on (terms, times, batch, tol), its shape, and the other arguments promoted."""
    from .._actions import deliver

    shape, matrix = getattr(A, "shape", None), None
    owner = None if type(A) is Prepared else find(A)
    if shape is not None:
        one_matrix("A", shape)
    if type(A) is Prepared:
        if A._mass is not None:
            return _accept_function(A._A, A._mass, shape, A._state["samples"], named)
        matrix, samples = A._A, A._state["samples"]
    elif owner is None:
        return _accept_function(A, None, shape, {}, named)
    elif owner is NUMPY:
        samples = {"A": np.empty(0, A.dtype)}
    else:
        matrix = deliver.Triplets(A.shape[0], *owner.triplets(A))
        samples = {"A": matrix.values}

    *vectors, t = named.values()
    if small := _accept.small_call(t, *samples.values(), *vectors):
        backend, arrays, dtype = NUMPY, [*small[:-1], small[-1][0, 0, 0]], small[0].dtype
    else:
        backend, arrays, dtype = _accept.arrays(samples | named, ("t",))
    _same_library("A", owner or backend, backend)
    own: Arrays = ()
    others = arrays[len(samples) :]
    if matrix is None:
        matrix = deliver.matrix(NUMPY.entries(A), "A", False)
    elif isinstance(matrix, deliver.Triplets):
        matrix = matrix._replace(values=backend.cast(matrix.values, others[0].dtype))
        own = matrix[1:]
    tracked = False
    if backend is not NUMPY:
        with backend.context(others[0]):
            tracked = is_tracked(backend, *own, *others)
    act = partial(deliver.of_matrix, backend, matrix, tracked)
    return act, A.shape, _accept.Accepted(backend, others, dtype)


def _accept_function(
    A: Any, mass: Any, shape: Shape | None, samples: dict[str, Array], named: dict[str, Any]
) -> tuple[Callable[..., Array], Shape, _accept.Accepted]:
    from .._actions import deliver
    from .._actions.operator.function import Function, Sample, noise

    backend, others, dtype = _accept.arrays(samples | named, ("t",))
    others, errors = others[len(samples) :], np.geterr()

    def function(v: Array) -> Array:
        # Of the adapter's context only full precision stays, without which no tol could be met.
        with np.errstate(**errors):
            return getattr(A, "matvec", A)(v)

    first = others[0]
    if shape is None and not (len(others) > 1 and first.ndim):
        raise ValueError("A is a function and w holds no vector, so n is unknown; pass a vector")
    n = (shape or first.shape)[-1]
    _refuse_tracing(backend, *others)

    # Only a product tells whether the function is complex, or depends on traced values.
    x = noise(n, 0)
    with backend.context(first):
        image = function(backend.from_host(x.copy(), first.dtype, first))
    if tuple(getattr(image, "shape", ())) != (n,):
        raise ValueError(
            f"A(v) gave a {type(image).__name__} of shape {tuple(getattr(image, 'shape', ()))} "
            f"for v of shape ({n},); return an array of v's shape"
        )
    _same_library("A(v)", find(image) or backend, backend)
    _, promoted, wider = _accept.arrays({**samples, **named, "A(v)": image}, ("t",))
    _refuse_tracing(backend, *promoted)
    if image.dtype != first.dtype:
        others, dtype = promoted[len(samples) : -1], wider
    working = others[0].dtype
    is_affine, quiet = False, np.errstate(divide="ignore", invalid="ignore")
    with (
        backend.context(first),
        quiet,
        suppress(ArithmeticError, ValueError),
    ):
        zero = backend.xp.zeros_like(promoted[-1], dtype=working)  # by whose norm it may divide
        is_affine = bool(backend.xp.any(abs(getattr(A, "matvec", A)(zero)) > 0))
    if is_affine:
        raise ValueError(
            "A(0) is not 0, so A(v) is not linear; if it is v ↦ Av + b, let it return Av alone, "
            "and pass b as w[1]"
        )
    sample = Sample(x + np.float64(0), backend.host_array(promoted[-1]) + np.float64(0))
    operator = Function(lambda v: backend.cast(function(v), working), n, sample)
    return (
        partial(deliver.of_function, backend, operator, mass),
        (n, n),
        _accept.Accepted(backend, others, dtype),
    )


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
