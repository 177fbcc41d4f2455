"""From the vectors w[j] and the times to the problems that methods solve, and back.

States that w cannot reach are dropped, since their modes could only slow a method or overflow. The
rest are balanced, so that the norm reflects the eigenvalues and not the user's units. The times
that share a direction in the complex plane make one `LinearODE`, whose data are scaled into the
middle of the floating-point range. All factors are powers of two, and so round nothing.
"""

import cmath
import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from phimat._operators.factorization import on_the_grid
from phimat._operators.mass import Equilibration
from phimat._operators.sparse import MILD
from phimat._operators.vectors import TINY, extremes, norms, peaks
from phimat._tables.scaling import ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Backend, Operator, real_part

from .methods import Approximation, Goal, LinearODE, Solve, logger

_SAME_DIRECTION = 2.0**-50  # of two complex times, in radians: what rounding leaves of none
_ROOM = 0.4  # of the largest exponent: data above it fall to it, which leaves their squares finite
_PIECES = 4  # a quarter of a decay across the whole range stays within half of it
_ILL_CONDITIONED = 1e3  # a mass matrix's spread, far beyond that of finite elements
_ROUGHLY = 1e-2  # the tolerance of a solution that serves only as an estimate
_ONLY_THE_END = np.ones(1)


class Request(NamedTuple):
    """What the user asks for: Σⱼ tʲφⱼ(tA)·terms[j] at some times."""

    backend: Backend
    A: Any  # a SparseMatrix, DenseMatrix or LinearFunction
    terms: dict[int, Array]  # each (n, columns)
    times: Array  # on the host
    goal: Goal

    @classmethod
    def of(
        cls, backend: Backend, A: Any, terms: dict[int, Array], t: Array, tol: float | None
    ) -> "Request":
        """Traced times are first seen here."""
        times = backend.host_array(t)
        if not all(map(cmath.isfinite, times.tolist())):
            raise ValueError("t holds NaN or an infinity; make it finite")
        times = times.astype(complex if times.dtype.kind == "c" else float)
        return cls(backend, A, terms, times, Goal.of(tol, backend.precision(t)))

    @property
    def like(self) -> Array:
        return self.terms[max(self.terms)]

    @property
    def longest(self) -> float:
        return extremes(np.abs(self.times))[1]

    def mapped(self, function: Operator) -> "Request":
        terms = {j: function(v) for j, v in self.terms.items()}
        return Request(self.backend, self.A, terms, self.times, self.goal)

    def equilibrated(self, change: Equilibration) -> "Request":
        """The request in the variables that suit a mass matrix."""
        terms = {j: (v * change.of_term(j)).astype(v.dtype) for j, v in self.terms.items()}
        return self._replace(terms=terms, times=self.times / change.phase)


class Ray(NamedTuple):
    """The times of one direction."""

    t: complex  # the furthest
    fractions: Array  # of t: distinct, and rising to 1
    places: Array  # where the request has these times, from the nearest
    inverse: Array  # which fraction each of those is


def solution(request: Request, solve: Solve) -> Approximation:
    """The action of a matrix whose entries are known: restricted, balanced, and solved."""
    backend, A, terms, _, _ = request
    C = mass_scaling(A)
    if not request.longest * A.norm > MILD:
        return by_direction(request, solve, C)

    xp, like = backend.xp, request.like
    index = partial(backend.from_host, dtype=backend.default_dtype(like, "integral"), like=like)
    seeds = np.any([backend.host_array(xp.any(v != 0, axis=1)) for v in terms.values()], axis=0)
    if (reached := A.reached_from(seeds) if seeds.any() else None) is not None:
        logger.debug("w reaches %d of %d states", reached.sum(), A.n)
        rows = index(np.flatnonzero(reached))
        request = request.mapped(lambda v: xp.take(v, rows, axis=0))
        request = request._replace(A=A.restricted(reached.tobytes()))
        C = None if C is None else C[reached]
    request, D = balanced(request)
    found = by_direction(request, solve, D if C is None else C if D is None else C * D)
    u = found.u if D is None else found.u * D
    if reached is not None:
        padded = xp.concat([xp.zeros_like(u[:, :1, :]), u], axis=1)
        u = xp.take(padded, index(np.cumsum(reached) * reached), axis=1)  # row 0 for the unreached
    return found._replace(u=u)


def mass_scaling(A: Any) -> Array | None:
    """The column C with u = C·y, if a mass matrix has made A's variables y differ from u."""
    change = A.mass and A.mass.change
    return change.columns if change and (change.columns != 1).any() else None


def balanced(request: Request) -> tuple[Request, Array | None]:
    """The request for D⁻¹AD, and D as a column; or else the request as it is, and None."""
    backend, A, like = request.backend, request.A, request.like
    exponents = A.balancing(on_the_grid(0.5 / request.longest), backend.precision(like))
    if exponents is None:
        return request, None
    logger.debug("balanced, by factors that span 2^%d", np.ptp(exponents))
    D = backend.from_host(np.exp2(exponents)[:, None], real_part(backend, like).dtype, like)
    return request.mapped(lambda v: v / D)._replace(A=A.balanced(exponents.tobytes())), D


def rays(times: Array) -> list[Ray]:
    """The nonzero times, by direction."""
    (places,) = times.nonzero()
    if len(places) < 2:
        return [_ray(times, places)] if len(places) else []
    places = places[np.angle(times[places]).argsort(kind="stable")]
    turns = np.flatnonzero(np.diff(np.angle(times[places])) > _SAME_DIRECTION) + 1
    return [_ray(times, part[np.abs(times[part]).argsort()]) for part in np.split(places, turns)]


def _ray(times: Array, places: Array) -> Ray:
    t = times[places[-1]].item()
    t = t if t.imag else t.real
    if len(places) == 1:
        return Ray(t, _ONLY_THE_END, places, np.zeros(1, int))
    sizes = np.abs(times[places])
    fractions, inverse = np.unique(sizes / sizes[-1], return_inverse=True)
    return Ray(t, fractions, places, inverse)


def by_direction(request: Request, solve: Solve, balancing: Array = None) -> Approximation:
    """As `solution`, for A as it is. Errors are measured on balancing·u."""
    backend, A, terms, times, _ = request
    if A.mass:
        terms = {j: A.mass.solve(v).astype(v.dtype) if j else v for j, v in terms.items()}
    solver = _RaySolver(request, solve, balancing)
    parts: list[Approximation] = []
    source = np.zeros(len(times), int)  # where each time's result is, after the start
    for t, fractions, places, inverse in rays(times):
        found = solver.solution(terms, t, fractions)
        if len(times) == 1 or (len(fractions) == len(times) and (np.diff(places) > 0).all()):
            return found
        source[places] = 1 + sum(part.u.shape[0] for part in parts) + inverse
        parts.append(found)
    if not parts:
        term_sizes(backend, terms)  # a NaN is refused at t = 0 too

    xp, like = backend.xp, request.like
    start = terms[0] if 0 in terms else xp.zeros_like(like)
    u = xp.concat([start[None, ...], *(part.u for part in parts)])
    u = xp.take(u, backend.from_host(source, backend.default_dtype(like, "integral"), like), axis=0)
    error = max((part.error for part in parts), default=0.0)
    return Approximation(u, error, caveat=max((part.caveat for part in parts), default=""))


class _RaySolver(NamedTuple):
    """Solves for any terms at the fractions of one t, with the request's A and goal."""

    request: Request
    solve: Solve
    balancing: Array

    def solution(self, terms: dict[int, Array], t: complex, fractions: Array) -> Approximation:
        """eᵗᴬ may underflow where eᵗᴬ·w[0] does not, as in e⁻¹²⁰⁰·10³⁰⁰.

        So if a large start has decayed that far, it goes there again in pieces, each scaled afresh.
        """
        found, first = self._at_once(terms, t, fractions)
        if first is None:
            return found
        xp, parts, u = self.request.backend.xp, [found], terms[0][None, ...]
        piece = t * float(fractions[first]) / _PIECES
        for _ in range(_PIECES):
            parts.append(self._at_once({0: u[0, ...]}, piece, _ONLY_THE_END)[0])
            u = parts[-1].u
        if len(waits := fractions[first + 1 :] - fractions[first]):
            parts.append(self.solution({0: u[0, ...]}, t * float(waits[-1]), waits / waits[-1]))
            u = xp.concat([u, parts[-1].u])
        parts.append(self.solution({j: v for j, v in terms.items() if j}, t, fractions[first:]))
        u = xp.concat([found.u[:first, ...], u + parts[-1].u])
        error, caveat = sum(part.error for part in parts), max(part.caveat for part in parts)
        return Approximation(u, error, caveat=caveat)

    def _at_once(
        self, terms: dict[int, Array], t: complex, fractions: Array
    ) -> tuple[Approximation, int | None]:
        """The solution, and the first of its times at which underflow may have cost digits."""
        backend, A, _, _, goal = self.request
        sizes = {j: peak for j, peak in term_sizes(backend, terms).items() if extremes(peak)[1]}
        if not sizes:
            zeros = [backend.xp.zeros_like(self.request.like)] * len(fractions)
            return Approximation(backend.xp.stack(zeros), 0.0), None
        start, forcing, scale = _scaled(backend, terms, sizes, t)
        problem = LinearODE(backend, A, t, fractions, start, forcing, goal, self.balancing)
        found = self.solve(problem)
        if A.mass and A.mass.spread > _ILL_CONDITIONED and problem.p:
            found = found._replace(error=found.error + self._rounding_of_forcing(problem, found.u))
        found = found if scale is None else found._replace(u=ldexp(backend, found.u, scale))

        bits = backend.precision(start)
        large = 2.0**bits  # a smaller start underflows along with eᵗᴬ
        if 0 not in sizes or extremes(sizes[0])[1] <= large:
            return found, None
        lost = (norms(backend, found.u) < TINY[bits] * large * sizes[0]) & (sizes[0] > large)
        return found, int(lost.any(axis=1).argmax()) if lost.any() else None

    def _rounding_of_forcing(self, problem: LinearODE, u: Array) -> float:
        """The relative error from rounding M⁻¹b, which every run of every method shares.

        With an ill-conditioned M, b can be the small difference of its large entries. So this is
        the response to a random forcing of the size of their rounding errors.
        """
        xp, bits = problem.backend.xp, problem.goal.bits
        random = np.random.default_rng(0).standard_normal(problem.forcing.shape)
        noise = problem._replace(
            start=xp.zeros_like(problem.start),
            forcing=problem.forcing * problem.upload(random),
            goal=Goal.of(_ROUGHLY, bits),
        )
        return 4 * problem.eps * problem.error(self.solve(noise).u, u)


def term_sizes(backend: Backend, terms: dict[int, Array]) -> dict[int, Array]:
    """The size of each column's largest entry, on the host. Traced terms are first seen here."""
    found = {}
    for j, v in terms.items():
        found[j] = backend.host_array(peaks(backend, v))
        if not extremes(found[j])[1] < math.inf:
            raise ValueError(f"w[{j}] holds NaN or an infinity; make it finite")
    return found


def term_weights(t: complex, p: int) -> list[tuple[complex, int]]:
    """1, and then tʲ/(j − 1)! up to j = p: each as a number near 1 and an exponent of 2."""
    weights: list[tuple[complex, int]] = [(1.0, 0)]
    fraction, shift = math.frexp(abs(t))
    for j in range(p):
        weight = weights[-1][0] * (t / abs(t) * fraction) / max(j, 1)
        e = math.frexp(abs(weight))[1]
        weights.append((weight * 2.0**-e, weights[-1][1] + shift + e))
    return weights


def _scaled(
    backend: Backend, terms: dict[int, Array], sizes: dict[int, Array], t: complex
) -> tuple[Array, Array, Array]:
    """The start and the forcing over 2^scale, and that scale for each column, or None for 0.

    `sizes` has the terms that are not zero. Tiny data rise to 1. Large data fall only so far that
    they have room to grow, since they may as well decay.
    """
    xp, p = backend.xp, max(sizes)
    like, weights = terms[p], term_weights(t, p)
    logs = [np.log2(peak) + weights[j][1] if j else np.log2(peak) for j, peak in sizes.items()]
    size = reduce(np.maximum, logs)
    most = MAX_EXPONENT[backend.precision(like)]
    room, scale = _ROOM * most, None
    low, high = extremes(size)
    if not -room / 8 <= low <= high <= room:
        size = np.floor(np.where(size > -math.inf, size, 0))
        scale = np.where(size < -room / 8, size, np.maximum(size - math.floor(room), 0))

    def upload(k: Array) -> Array:
        k = np.clip(np.zeros(1) + k, 4 - 2 * most, 2 * most - 4)
        return backend.from_host(k, real_part(backend, like).dtype, like)

    def scaled(j: int) -> Array:
        weight, e = weights[j]
        if j not in sizes:
            return xp.zeros_like(like)
        if scale is None and abs(e) < room:
            return terms[j] * (weight * 2.0**e) if j else terms[0]
        return ldexp(backend, terms[j], upload(e if scale is None else e - scale)) * weight

    rows = [scaled(j)[None, ...] for j in range(p, 0, -1)]
    forcing = xp.concat(rows) if p else like[None, ...][:0, ...]
    return scaled(0), forcing, scale if scale is None else upload(scale)
