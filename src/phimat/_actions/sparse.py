"""The action of a matrix whose entries are known: drop what w cannot reach, balance, and solve."""

from functools import partial

import numpy as np

from phimat_backends import Array, Backend

from . import choose, rays
from .problem import Attempt, Goal
from .race import logger
from .sparse_matrix import SparseMatrix


def act(
    backend: Backend, A: SparseMatrix, terms: dict[int, Array], times: Array, goal: Goal
) -> Attempt:
    """For terms that are columns, and times on the host."""
    xp, like = backend.xp, terms[max(terms)]
    seeds = np.any([backend.host_array(xp.any(v != 0, axis=1)) for v in terms.values()], axis=0)
    if not seeds.any() or not times.any():
        return rays.act(backend, A, terms, times, goal, partial(choose.for_sparse, A))
    reached = A.reached_from(seeds)
    if reached.all():
        return _balanced(backend, A, terms, times, goal)

    logger.debug("w reaches %d of %d states", reached.sum(), A.n)
    index = partial(backend.from_host, dtype=backend.default_dtype(like, "integral"), like=like)
    kept = {j: xp.take(v, index(np.flatnonzero(reached)), axis=0) for j, v in terms.items()}
    attempt = _balanced(backend, A.within(reached), kept, times, goal)
    padded = xp.concat([xp.zeros_like(attempt.u[:, :1, :]), attempt.u], axis=1)
    return attempt._replace(u=xp.take(padded, index(np.cumsum(reached) * reached), axis=1))


def _balanced(
    backend: Backend, A: SparseMatrix, terms: dict[int, Array], times: Array, goal: Goal
) -> Attempt:
    like = terms[max(terms)]
    units = A.balancing(1 / np.abs(times).max(), backend.precision(like))
    if units is None:
        return rays.act(backend, A, terms, times, goal, partial(choose.for_sparse, A))

    logger.debug("balanced, by units that span %.0e", units.max() / units.min())
    A, units = A.in_units(units), backend.from_host(units[:, None], backend.real(like).dtype, like)
    terms = {j: v / units for j, v in terms.items()}
    attempt = rays.act(backend, A, terms, times, goal, partial(choose.for_sparse, A), units)
    return attempt._replace(u=attempt.u * units)
