"""The action of one dense matrix whose values can be read, and so can choose the route."""

import numpy as np

from phimat_backends import Array, Backend, Shape

from . import costs, dense

_WORTH_PLANNING = 1e-3  # in nominal seconds; below it, choosing would cost as much as it saves


def act(backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape) -> Array:
    """As `dense.act`, which serves unless there are many times, or A is large and mild."""
    if t.shape[0] * costs.exponential(A.shape[0], 1) > _WORTH_PLANNING:
        from . import dense_matrix, rays  # slow to import, which small work need not pay

        with np.errstate(all="ignore"):
            columns = rays.as_columns(backend, terms, batch)
            u = dense_matrix.act(backend, A, columns, rays.host_times(backend, t))
        if u is not None:
            return rays.as_batch(backend, u, batch)
    u = dense.act(backend, A, terms, t, batch)
    xp = backend.xp
    if not backend.on_cpu(u) or xp.all(xp.isfinite(u)) or not xp.all(xp.isfinite(A)):
        return u
    # A mode that overflows spoils the product, even if w cannot reach it.
    return dense.act(backend, A * _reached(backend, A, terms), terms, t, batch)


def _reached(backend: Backend, A: Array, terms: dict[int, Array]) -> Array:
    """1 for the states that can become nonzero, and 0 for the rest."""
    links, n = backend.host_array(A) != 0, A.shape[0]
    new = np.any([backend.host_array(v).reshape(-1, n).any(axis=0) for v in terms.values()], axis=0)
    reached = new
    while new.any():
        new = links[:, new].any(axis=1) & ~reached
        reached = reached | new
    return backend.from_host(reached * 1.0, A.dtype, A)
