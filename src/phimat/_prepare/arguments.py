"""The arguments of an action whose A is an operator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Array, Arrays, Shape, find

from .. import _accept
from .prepared import Prepared, is_tracked, one_matrix, same_library


def accept(A: Any, named: dict[str, Any]) -> tuple[Callable[..., Array], Shape, _accept.Accepted]:
    """A's action on (terms, times, batch, tol), its shape, and the other arguments promoted."""
    import phimat._prepare.functions as functions  # a third of the time of `from … import`
    import phimat._prepare.matrices as matrices

    shape, matrix = getattr(A, "shape", None), None
    owner = None if type(A) is Prepared else find(A)
    if shape is not None:
        one_matrix("A", shape)
    if type(A) is Prepared:
        if A._mass is not None:
            return functions.accept(A._A, A._mass, shape, A._state["samples"], named)
        matrix, samples = A._A, A._state["samples"]
    elif owner is None:
        return functions.accept(A, None, shape, {}, named)
    elif owner is NUMPY:
        samples = {"A": np.empty(0, A.dtype)}
    else:
        matrix = matrices.Triplets(A.shape[0], *owner.triplets(A))
        samples = {"A": matrix.values}

    *vectors, t = named.values()
    if small := _accept.small_call(t, *samples.values(), *vectors):
        backend, arrays, dtype = NUMPY, [*small[:-1], small[-1][0, 0, 0]], small[0].dtype
    else:
        backend, arrays, dtype = _accept.arrays(samples | named, ("t",))
    same_library("A", owner or backend, backend)
    own: Arrays = ()
    others = arrays[len(samples) :]
    if matrix is None:
        matrix = matrices.checked(NUMPY.entries(A))
    elif isinstance(matrix, matrices.Triplets):
        matrix = matrix._replace(values=backend.cast(matrix.values, others[0].dtype))
        own = matrix[1:]
    tracked = False
    if backend is not NUMPY:
        with backend.context(others[0]):
            tracked = is_tracked(backend, *own, *others)
    act = partial(matrices.act, backend, matrix, tracked)
    return act, A.shape, _accept.Accepted(backend, others, dtype)
