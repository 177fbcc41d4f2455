"""The action of one dense matrix whose values can be read, and so can choose the route."""

import numpy as np

from phimat._kernel.bordered import dense_action
from phimat_backends import Array, Backend, Shape

from . import costs

_WORTH_PLANNING = 1e-3  # in nominal seconds; below it, choosing would cost as much as it saves


def concrete_action(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array:
    """As `dense_action`, which serves unless there are many times, or A is large and mild."""
    if t.shape[0] * costs.exponential(A.shape[0], 1) > _WORTH_PLANNING:
        from .deliver import by_routes  # slow to import, which small work need not pay

        if (u := by_routes(backend, A, terms, t, batch)) is not None:
            return u
    u = dense_action(backend, A, terms, t, batch)
    xp = backend.xp
    if not backend.on_cpu(u) or xp.all(xp.isfinite(u)) or not xp.all(xp.isfinite(A)):
        return u
    # A mode that overflows spoils the product, even if w cannot reach it.
    return dense_action(backend, A * _reached(backend, A, terms), terms, t, batch)


def _reached(backend: Backend, A: Array, terms: dict[int, Array]) -> Array:
    """1 for the states that can become nonzero, and 0 for the rest."""
    links, n = backend.host_array(A) != 0, A.shape[0]
    new = np.any([backend.host_array(v).reshape(-1, n).any(axis=0) for v in terms.values()], axis=0)
    reached = new
    while new.any():
        new = links[:, new].any(axis=1) & ~reached
        reached = reached | new
    return backend.from_host(reached * 1.0, A.dtype, A)
