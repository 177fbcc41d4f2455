"""From the vectors w[j] and the times to problems, and back.

States that w cannot reach are dropped, the rest are balanced, and each direction of time is
one problem.
"""

import math
from functools import partial, reduce
from typing import Any

import numpy as np

from phimat._tables.scaling import ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Backend

from .operator.shifts import on_the_grid
from .operator.sparse_matrix import MILD
from .problem import Attempt, Problem, Request, Solve, extremes, logger

_SAME_DIRECTION = 2.0**-50  # of two complex times, in radians: what rounding leaves of none


def solution(request: Request, solve: Solve) -> Attempt:
    """For a matrix whose entries are known."""
    backend, A, terms, _, _ = request
    given = given_units(A)
    if not request.longest * A.norm > MILD:
        return by_direction(request, solve, given)

    xp, like = backend.xp, request.like
    seeds = np.any([backend.host_array(xp.any(v != 0, axis=1)) for v in terms.values()], axis=0)
    index = partial(backend.from_host, dtype=backend.default_dtype(like, "integral"), like=like)
    if (reached := A.reached_from(seeds) if seeds.any() else None) is not None:
        logger.debug("w reaches %d of %d states", reached.sum(), A.n)
        rows, request = (
            index(np.flatnonzero(reached)),
            request._replace(A=A.within(reached.tobytes())),
        )
        request = request.mapped(lambda v: xp.take(v, rows, axis=0))
        given = None if given is None else given[reached]
    request, units = balanced(request)
    both = units if given is None else given if units is None else given * units
    attempt = by_direction(request, solve, both)
    u = attempt.u if units is None else attempt.u * units
    if reached is not None:
        padded = xp.concat([xp.zeros_like(u[:, :1, :]), u], axis=1)
        u = xp.take(padded, index(np.cumsum(reached) * reached), axis=1)
    return attempt._replace(u=u)


def given_units(A: Any) -> Array | None:
    """The user's variables over those of A, if a mass matrix has made them differ."""
    change = A.mass and A.mass.change
    return change.units if change and (change.units != 1).any() else None


def balanced(request: Request) -> tuple[Request, Array | None]:
    """The request in better units, and those as a column; or else itself, and None."""
    backend, A, like = request.backend, request.A, request.like
    exponents = A.balancing(on_the_grid(0.5 / request.longest), backend.precision(like))
    if exponents is None:
        return request, None
    logger.debug("balanced, by units that span 2^%d", np.ptp(exponents))
    units = backend.from_host(np.exp2(exponents)[:, None], backend.real(like).dtype, like)
    return request.mapped(lambda v: v / units)._replace(A=A.in_units(exponents.tobytes())), units


def by_direction(request: Request, solve: Solve, units: Array = None) -> Attempt:
    """As `solution`, for A as it is."""
    backend, A, terms, times, goal = request
    xp, like = backend.xp, request.like
    if A.mass:
        terms = {j: A.mass.solve(v).astype(v.dtype) if j else v for j, v in terms.items()}
    start = terms[0] if 0 in terms else xp.zeros_like(like)
    sizes = {j: peak for j, peak in peaks(backend, terms).items() if extremes(peak)[1]}
    parts = [start[None, ...]]
    attempts: list[Attempt] = []
    source = np.zeros(len(times), int)  # where `parts` holds each time's result
    for ray in directions(times) if sizes else ():
        t, sigmas, inverse = stops(times[ray])
        first, forcing, scale = _in_range(backend, terms | {0: start}, sizes, t)
        attempt = solve(Problem(backend, A, t, sigmas, first, forcing, goal, units))
        attempt = attempt if scale is None else attempt._replace(u=ldexp(backend, attempt.u, scale))
        if len(times) == 1 or (len(sigmas) == len(times) and (np.diff(ray) > 0).all()):
            return attempt
        source[ray] = sum(part.shape[0] for part in parts) + inverse
        parts, attempts = [*parts, attempt.u], [*attempts, attempt]

    places = backend.from_host(source, backend.default_dtype(like, "integral"), like)
    error = max((attempt.error for attempt in attempts), default=0.0)
    doubt = max((attempt.doubt for attempt in attempts), default="")
    return Attempt(xp.take(xp.concat(parts), places, axis=0), error, doubt=doubt)


def peaks(backend: Backend, terms: dict[int, Array]) -> dict[int, Array]:
    """The size of each column's largest entry, on the host."""
    found = {}
    for j, v in terms.items():
        found[j] = backend.host_array(backend.column_peaks(v))
        if not extremes(found[j])[1] < math.inf:
            raise ValueError(f"w[{j}] holds NaN or an infinity; make it finite")
    return found


def directions(times: Array) -> list[Array]:
    """The places of the nonzero times, by direction and then by size."""
    (places,) = times.nonzero()
    if len(places) < 2:
        return [places] * len(places)
    places = places[np.angle(times[places]).argsort(kind="stable")]
    turns = np.flatnonzero(np.diff(np.angle(times[places])) > _SAME_DIRECTION) + 1
    return [ray[np.abs(times[ray]).argsort()] for ray in np.split(places, turns)]


def stops(times: Array) -> tuple[complex, Array, Array]:
    """For one ray's times: the last, their distinct shares of it, and where each is among those."""
    t = times[-1].item()
    t = t if t.imag else t.real
    if len(times) == 1:
        return t, np.ones(1), np.zeros(1, int)
    return t, *np.unique(np.abs(times) / np.abs(times[-1]), return_inverse=True)


def term_weights(t: complex, p: int) -> list[tuple[complex, int]]:
    """1, and then tʲ/(j − 1)! up to j = p: each as a number near 1 and an exponent of 2."""
    weights: list[tuple[complex, int]] = [(1.0, 0)]
    fraction, shift = math.frexp(abs(t))
    for j in range(p):
        weight = weights[-1][0] * (t / abs(t) * fraction) / max(j, 1)
        e = math.frexp(abs(weight))[1]
        weights.append((weight * 2.0**-e, weights[-1][1] + shift + e))
    return weights


def _in_range(
    backend: Backend, terms: dict[int, Array], sizes: dict[int, Array], t: complex
) -> tuple[Array, Array, Array]:
    """The start and the forcing over 2^scale, and that scale for each column, or None for 0.

    Tiny data rise to 1. Large data fall only so far that they have room to grow, since they may
    as well decay.
    """
    xp, start, p = backend.xp, terms[0], max(sizes)
    weights = term_weights(t, p)
    size = reduce(np.maximum, [np.log2(peak) + weights[j][1] for j, peak in sizes.items()])
    most = MAX_EXPONENT[backend.precision(start)]
    room, scale = 0.4 * most, None
    low, high = extremes(size)
    if not -room / 8 <= low <= high <= room:
        size = np.floor(np.where(size > -math.inf, size, 0))
        scale = np.where(size < -room / 8, size, np.maximum(size - math.floor(room), 0))

    def upload(k: Array) -> Array:
        k = np.clip(np.zeros(1) + k, 4 - 2 * most, 2 * most - 4)
        return backend.from_host(k, backend.real(start).dtype, start)

    def scaled(j: int) -> Array:
        weight, e = weights[j]
        if j not in sizes:
            return xp.zeros_like(start)
        if scale is None and abs(e) < room:
            return terms[j] * (weight * 2.0**e) if j else start
        return ldexp(backend, terms[j], upload(e if scale is None else e - scale)) * weight

    forcing = xp.stack([scaled(j) for j in range(p, 0, -1)]) if p else start[None, ...][:0, ...]
    return scaled(0), forcing, scale if scale is None else upload(scale)
