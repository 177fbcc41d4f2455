"""The way in: where an action is computed, and what the user is told.

Terms come as columns (n, members), and results go as (times, n, members).
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Array, Arrays, Backend, Shape, warn

from . import choose, matrix_free, pose
from .operator.dense_matrix import DenseMatrix
from .problem import OVERFLOW, Attempt, Goal, Refusal, Request, is_finite, logger

_STIFF = 1e5  # without LU on the device, a problem with a larger ‖tA‖ is better off on the host
_MOST_DIRECTIONS = 8  # of complex times on a dense matrix; each is planned on its own
_ADVICE = "use a shorter t, or remove the fastest modes"


def request_of(
    backend: Backend, A: Any, terms: dict[int, Array], t: Array, tol: float | None
) -> Request:
    """Traced values can be checked no sooner than this."""
    times = backend.host_array(t)
    if not is_finite(NUMPY, times):
        raise ValueError("t holds NaN or an infinity; make it finite")
    times = times.astype(complex if times.dtype.kind == "c" else float)
    return Request(backend, A, terms, times, Goal.of(tol, backend.precision(t)))


def on_host(request: Request, places: Any, tracked: bool) -> tuple[Array, Callable[..., Arrays]]:
    """A sparse matrix's action and its pullback, to A's values at the `places`, the terms and t.

    Single precision is computed in double, and rounded once.
    """
    dtype = request.like.dtype
    request = request.mapped(
        lambda v: v.astype(complex if dtype.kind == "c" else float, "C", copy=tracked)
    )
    if tracked:  # derivatives magnify what truncation leaves
        request = request._replace(goal=request.goal._replace(aim=2.0**-53))
    change = request.A.mass and request.A.mass.change
    request = change.request(request) if change else request
    y = _delivered(partial(pose.solution, request, choose.solve), request.goal, _ADVICE)
    u = y * change.units if change else y

    def pullback(weight: Array, wanted: tuple[bool, ...]) -> Arrays:
        from .gradient.chain_rule import gradients  # slow to import, which values need not pay

        solve = partial(
            gradients,
            request,
            places if places and wanted[2] else None,
            wanted[-1],
            y,
            (weight * change.units if change else weight).astype(y.dtype),
        )
        values, terms, times = _delivered(solve, request.goal, _ADVICE, "gradient")
        if change:
            terms = {j: v * change.of_term(j) for j, v in terms.items()}
            times = times / change.phase
        everything = *[None, None, values][: 3 * bool(places)], *terms.values(), times
        return tuple(x for x, needed in zip(everything, wanted, strict=True) if needed)

    return _in_range(NUMPY, NUMPY.cast(u, dtype)), pullback


def on_device(request: Request) -> Array | None:
    """A sparse matrix's action in the library's arithmetic; None if the host's serves better."""
    backend, A, stiff = request.backend, request.A, request.longest * request.A.norm > _STIFF
    if A.mass or (stiff and not backend.can_factorize() and NUMPY.can_factorize()):
        return None
    with suppress(Refusal), np.errstate(all="ignore"):
        found = pose.solution(request, choose.solve)
        if found.error <= request.goal.enough and not found.doubt and is_finite(backend, found.u):
            return found.u
    logger.debug("the device fell short, so the host tries in double precision")
    return None


def of_function(request: Request) -> Array:
    advice = "pass A as a sparse matrix, or use a shorter t"
    return _in_range(
        request.backend, _delivered(partial(matrix_free.solution, request), request.goal, advice)
    )


def by_routes(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array | None:
    """The action of one dense matrix on a batch; None if the kernel's exponentials serve better."""
    engine, terms = backend, as_columns(backend, terms, batch)
    try:
        request = request_of(backend, DenseMatrix(backend, A), terms, t, None)
        if backend.prefers_host(A):
            engine, request = NUMPY, request.mapped(backend.host_array)
            request = request._replace(backend=NUMPY, A=DenseMatrix(NUMPY, backend.host_array(A)))
        is_zero = not any(backend.xp.any(v != 0) for v in terms.values())  # A may yet hold a NaN
        if is_zero or not 0 < len(pose.directions(request.times)) <= _MOST_DIRECTIONS:
            return None
        with np.errstate(all="ignore"):
            u = pose.by_direction(request, choose.solve_dense).u
    except (Refusal, OverflowError, ValueError) as reason:
        logger.debug("route exponentials, rather than %s", reason)
        return None
    return as_batch(backend, u if engine is backend else backend.from_host(u, A.dtype, A), batch)


def _delivered(
    solve: Callable[[], Attempt], goal: Goal, advice: str, name: str = "result"
) -> Array:
    """The result, with a warning if it may break the promise."""
    advice += ", or loosen tol" * goal.given + ", or use double precision" * (goal.bits < 53)
    try:
        with np.errstate(all="ignore"):
            attempt = solve()
    except Refusal as reasons:
        raise RuntimeError(f"phimat found no way to the {name} ({reasons}); {advice}") from None
    error = attempt.error + 2.0**-goal.bits  # even the exact result must be rounded
    if not error <= goal.promised:
        limit = "2·tol" if goal.given else f"{goal.promised:.0e}"
        told = attempt.doubt or advice
        warn(f"the {name}'s estimated relative error is {error:.1e}, above {limit}; {told}")
    elif attempt.doubt:
        warn(attempt.doubt)
    return attempt.u


def _in_range(backend: Backend, u: Array) -> Array:
    if not is_finite(backend, u):
        raise OverflowError(OVERFLOW)
    return u


def as_columns(backend: Backend, terms: dict[int, Array], batch: Shape) -> dict[int, Array]:
    xp, n = backend.xp, terms[max(terms)].shape[-1]
    if not batch:
        return {j: v[:, None] for j, v in terms.items()}
    return {j: xp.reshape(xp.broadcast_to(v, (*batch, n)), (-1, n)).mT for j, v in terms.items()}


def as_batch(backend: Backend, u: Array, batch: Shape) -> Array:
    return backend.xp.reshape(u.mT, (u.shape[0], *batch, u.shape[1])) if batch else u[..., 0]
