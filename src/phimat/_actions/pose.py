"""From the vectors w[j] and the times to problems, one for each direction of time, and back."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from phimat._kernel.forcing import forcing
from phimat._tables.scaling import exponent, ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Backend, Shape

from .operator.sparse_matrix import SparseMatrix
from .problem import Attempt, Goal, Problem, logger

_SAME_DIRECTION = 2.0**-50  # of two complex times, in radians: what rounding leaves of none


def as_columns(backend: Backend, terms: dict[int, Array], batch: Shape) -> dict[int, Array]:
    """The terms with the shape (n, members of the batch)."""
    xp, n = backend.xp, terms[max(terms)].shape[-1]
    return {j: xp.reshape(xp.broadcast_to(v, (*batch, n)), (-1, n)).mT for j, v in terms.items()}


def as_batch(backend: Backend, u: Array, batch: Shape) -> Array:
    """From (times, n, members) to (times, *batch, n)."""
    return backend.xp.reshape(u.mT, (u.shape[0], *batch, u.shape[1]))


def directions(times: Array) -> list[Array]:
    """The places of the nonzero times, by direction and then by size."""
    places = np.flatnonzero(times)
    places = places[np.angle(times[places]).argsort(kind="stable")]
    turns = np.flatnonzero(np.diff(np.angle(times[places])) > _SAME_DIRECTION) + 1
    return [ray[np.abs(times[ray]).argsort()] for ray in np.split(places, turns) if len(ray)]


def stops(times: Array) -> tuple[complex, Array, Array]:
    """For one ray's times: the last, their distinct shares of it, and where each is among those."""
    t = times[-1].item()
    return t if t.imag else t.real, *np.unique(
        np.abs(times) / np.abs(times[-1]), return_inverse=True
    )


def by_direction(
    backend: Backend,
    A: Any,
    terms: dict[int, Array],
    times: Array,
    goal: Goal,
    solve: Callable[[Problem], Attempt],
    units: Array = None,
) -> Attempt:
    """The solution at the times, which are on the host, for terms that are columns."""
    xp, like = backend.xp, terms[max(terms)]
    start = terms[0] if 0 in terms else xp.zeros_like(like)
    terms = {j: v for j, v in terms.items() if xp.any(v != 0)}
    parts, attempts = [start[None, ...]], []
    source = np.zeros(len(times), int)  # where `parts` holds each time's result
    for ray in directions(times) if terms else ():
        t, sigmas, inverse = stops(times[ray])
        first, C, scale = _in_range(backend, start, terms, t)
        attempts.append(solve(Problem(backend, A, t, sigmas, first, C, goal, units)))
        source[ray] = sum(part.shape[0] for part in parts) + inverse
        parts.append(attempts[-1].u if scale is None else ldexp(backend, attempts[-1].u, scale))

    if len(parts) == 2 and np.array_equal(source, np.arange(1, len(times) + 1)):
        u = parts[1]
    else:
        places = backend.from_host(source, backend.default_dtype(like, "integral"), like)
        u = xp.take(xp.concat(parts), places, axis=0)
    error = max((attempt.error for attempt in attempts), default=0.0)
    return Attempt(u, error, doubt=max((attempt.doubt for attempt in attempts), default=""))


def _in_range(
    backend: Backend, start: Array, terms: dict[int, Array], t: complex
) -> tuple[Array, Array, Array]:
    """The start and the forcing over 2^scale, and that scale for each column, or None for 0.

    Tiny data rise to 1. Large data fall only so far that they have room to grow, since they may
    as well decay.
    """
    xp = backend.xp
    size = exponent(backend, start, 0)[0, :]
    C = xp.zeros((0, *start.shape), dtype=start.dtype, device=backend.device(start))
    if max(terms):
        rows = {j: v.mT for j, v in terms.items() if j}
        C, e = forcing(backend, rows, backend.from_host(t, start.dtype, start)[None])
        C, e = xp.permute_dims(C, (2, 1, 0)), e[:, 0]
        forced, free = xp.any(C != 0, axis=(0, 1)), xp.any(start != 0, axis=0)
        size = xp.where(forced & (~free | (e > size)), e, size)
    room, size = MAX_EXPONENT[backend.precision(start)] * 0.4, backend.host_array(size)
    scale = np.where(size < -room / 8, size, np.maximum(size - math.floor(room), 0))
    moved, scale = scale.any(), backend.from_host(scale, backend.real(start).dtype, start)
    if C.shape[0]:
        flat = xp.reshape(ldexp(backend, C, e - scale), (-1,))  # in the order of memory
        C = xp.reshape(flat, C.shape)
    return (ldexp(backend, start, -scale), C, scale) if moved else (start, C, None)


def host_times(backend: Backend, t: Array) -> Array:
    """The times on the host, in double precision."""
    times = backend.host_array(t)
    return times.astype(np.result_type(times, float))


def reduced(
    backend: Backend,
    A: SparseMatrix,
    terms: dict[int, Array],
    times: Array,
    goal: Goal,
    solve: Callable[[Problem], Attempt],
) -> Attempt:
    """For terms that are columns, and times on the host."""
    xp, like = backend.xp, terms[max(terms)]
    seeds = np.any([backend.host_array(xp.any(v != 0, axis=1)) for v in terms.values()], axis=0)
    if not seeds.any() or not times.any():
        return by_direction(backend, A, terms, times, goal, solve)
    reached = A.reached_from(seeds)
    if reached.all():
        return _balanced(backend, A, terms, times, goal, solve)

    logger.debug("w reaches %d of %d states", reached.sum(), A.n)
    index = partial(backend.from_host, dtype=backend.default_dtype(like, "integral"), like=like)
    kept = {j: xp.take(v, index(np.flatnonzero(reached)), axis=0) for j, v in terms.items()}
    attempt = _balanced(backend, A.within(reached), kept, times, goal, solve)
    padded = xp.concat([xp.zeros_like(attempt.u[:, :1, :]), attempt.u], axis=1)
    return attempt._replace(u=xp.take(padded, index(np.cumsum(reached) * reached), axis=1))


def _balanced(
    backend: Backend,
    A: SparseMatrix,
    terms: dict[int, Array],
    times: Array,
    goal: Goal,
    solve: Callable[[Problem], Attempt],
) -> Attempt:
    like = terms[max(terms)]
    units = A.balancing(1 / np.abs(times).max(), backend.precision(like))
    if units is None:
        return by_direction(backend, A, terms, times, goal, solve)

    logger.debug("balanced, by units that span %.0e", units.max() / units.min())
    A, units = A.in_units(units), backend.from_host(units[:, None], backend.real(like).dtype, like)
    terms = {j: v / units for j, v in terms.items()}
    attempt = by_direction(backend, A, terms, times, goal, solve, units)
    return attempt._replace(u=attempt.u * units)
