"""The arguments of an action whose A is an operator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Array, Arrays, Shape, find

from .. import _accept
from .prepared import Prepared, is_tracked, same_library


def small_action(A: Any, given: dict[int, Any], t: Any, tol: float | None) -> Array | None:
    """The short way for a step in a loop: a matrix of the host's, NumPy's vectors and a number."""
    is_prepared = type(A) is Prepared
    if not given or (A._mass is not None if is_prepared else not NUMPY.is_sparse(A)):
        return None
    samples = A._state["samples"].values() if is_prepared else [np.empty(0, A.dtype)]
    if not (small := _accept.small_call(t, *given.values())):
        return None
    *vectors, t = small
    for x in samples:
        if type(x) is not np.ndarray or not np.can_cast(x.dtype, t.dtype):
            return None
    for v in vectors:
        if v.shape * 2 != A.shape or not v.size:
            return None
    import phimat._prepare.matrices as matrices  # a third of the time of `from … import`

    terms = {j: v[:, None] for j, v in zip(given, vectors, strict=True)}
    return matrices.on_host(A._A if is_prepared else A, terms, t[0, 0], tol)[0, :, 0]


def accept(A: Any, named: dict[str, Any]) -> tuple[Callable[..., Array], Shape, _accept.Accepted]:
    """A's action on (terms, times, batch, tol), its shape, and the other arguments promoted."""
    from . import functions, matrices

    shape, matrix = getattr(A, "shape", None), None
    owner = None if type(A) is Prepared else find(A)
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

    backend, arrays, dtype = _accept.arrays(samples | named, ("t",))
    same_library("A", owner or backend, backend)
    own: Arrays = ()
    others = arrays[len(samples) :]
    if matrix is None:
        matrix = matrices.checked(NUMPY.entries(A))
    elif isinstance(matrix, matrices.Triplets):
        matrix = matrix._replace(values=backend.cast(matrix.values, others[0].dtype))
        own = matrix.rows, matrix.columns, matrix.values
    tracked = False
    if backend is not NUMPY:
        with backend.context(others[0]):
            tracked = is_tracked(backend, *own, *others)
    act = partial(matrices.act, backend, matrix, tracked)
    return act, A.shape, _accept.Accepted(backend, others, dtype)
