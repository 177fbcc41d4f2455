"""From the user's terms and times to a gradient's route, and back by the chain rule."""

import itertools
import math
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Array

from .. import choose, pose
from ..operator.keeping import Place
from ..operator.shifts import accurate_product
from ..problem import Attempt, Problem, Request, norms
from . import frechet, pade_steps, quadrature, resolvent
from .adjoint import Task


def gradients(request: Request, places: Any, in_times: bool, u: Array, g: Array) -> Attempt:
    """Those of Σ g·u, where u is the action: in A at any places, in the terms, and in the times."""
    A, times = request.A, request.times
    if not np.isfinite(g).all():  # as in any other backward pass, it spreads
        spoilt = request.mapped(lambda v: v * np.nan).terms
        return Attempt((places and places[0] * np.nan, spoilt, times * np.nan), 0.0)
    slopes, error = _slopes(request, u) if in_times else (0.0, 0.0)
    slopes = (g * slopes).sum(axis=(1, 2))
    if A.mass:
        found, worse = _through_mass(request, g)
        return Attempt((None, found, slopes), max(error, worse))

    request, units = pose.balanced(request) if times.any() else (request, None)
    D = np.ones((A.n, 1)) if units is None else units
    if places:
        inside = (places[0] < A.n) & (places[1] < A.n)  # the others are padding
        places = np.where(inside, places[0], 0), np.where(inside, places[1], 0)
    values, found, worse = _by_direction(request, Task(places, u / D, g * D))
    values = values * inside * (D[places[1], 0] / D[places[0], 0]) if places else None
    return Attempt((values, {j: v / D for j, v in found.items()}, slopes), max(error, worse))


def _by_direction(request: Request, task: Task) -> tuple[Array, dict[int, Array], float]:
    _, A, terms, times, goal = request
    p, zero, values, error = max(terms), np.zeros_like(task.u[0]), 0.0, 0.0
    found = {j: task.g[times == 0].sum(axis=0) if j == 0 else zero for j in terms}
    for ray in pose.directions(times):
        t, stops, inverse = pose.stops(times[ray])
        g = np.zeros((len(stops), *zero.shape), zero.dtype)
        for place, i in zip(inverse, ray, strict=True):
            g[place] += task.g[i]
        part = task._replace(u=task.u[ray[np.unique(inverse, return_index=True)[1]]], g=g)
        weights = pose.term_weights(t, p)
        forcing = np.array(
            [_weighted(terms.get(j, zero), *weights[j]) for j in range(p, 0, -1)], zero.dtype
        )
        start, forcing = terms.get(0, zero), forcing.reshape(p, *zero.shape)
        problem = Problem(NUMPY, A, t, stops, start, forcing, goal, spectrum=A.spectrum(t))

        routes = [*quadrature.offers(part, problem), *frechet.offers(part, problem)]
        rival = routes[0].cost
        routes += resolvent.offers(part, problem, rival) or pade_steps.offers(part, problem, rival)
        gradient, worse, *_ = choose.best(problem, routes)
        values, error = values + t * gradient.entries, max(error, worse)
        for j in terms:
            share = _weighted(gradient.forcing[-j], *weights[j]) if j else gradient.start
            found[j] = found[j] + share
    return values, found, error


def _weighted(v: Array, weight: complex, e: int) -> Array:
    """v·weight·2ᵉ, for an e of any size."""
    v = v * weight
    return np.ldexp(v, e) if np.isrealobj(v) else np.ldexp(v.real, e) + 1j * np.ldexp(v.imag, e)


def _forcing(terms: dict[int, Array], t: complex) -> Array:
    """Σⱼ tʲ⁻¹/(j − 1)!·terms[j]."""
    if not t:
        return terms.get(1, 0.0)
    weights, (fraction, shift) = pose.term_weights(t, max(terms)), math.frexp(abs(t))
    over_t = [(weight / (t / abs(t) * fraction), e - shift) for weight, e in weights]
    return sum(_weighted(v, *over_t[j]) for j, v in terms.items() if j)


def _slopes(request: Request, u: Array) -> tuple[Array, float]:
    """u′ at the times, and its relative error.

    Au and the forcing cancel once the system has settled, and Au loses u·‖tA‖ in any case. Then
    u′ is found as the solution that it is: of w[1], w[2], … in place of w[0], w[1], …, and of A
    times the start's own solution, taken when the fast modes have gone.
    """
    _, A, terms, times, goal = request
    product, rate = (
        accurate_product(A, Place.of(NUMPY, u), False),
        A.mass.solve if A.mass else np.copy,
    )
    slopes, error = np.zeros_like(u), 0.0
    for i, t in enumerate(times):
        slopes[i] = rate(product(u[i]) + _forcing(terms, t))
    rounding = 2.0**-53 * A.norm * norms(NUMPY, u)
    lost = np.flatnonzero((rounding > goal.enough * norms(NUMPY, slopes)).any(axis=1) * times)
    shifted = {j - 1: rate(v) if j == 1 else v for j, v in terms.items() if j}
    for ray in pose.directions(times[lost]):
        later = times[lost[ray]]
        parts = [_act(request, shifted, later)] if shifted else []
        if 0 in terms:
            early = _act(request, {0: terms[0]}, later[:1] / 2)
            parts.append(_act(request, {0: rate(product(early.u[0]))}, later - later[0] / 2))
        slopes[lost[ray]] = sum(part.u for part in parts)
        error = max(error, *(part.error for part in parts))
    return slopes, error


def _through_mass(request: Request, g: Array) -> tuple[dict[int, Array], float]:
    """The gradients in the terms. Each is an action of the transposed problem, on a weight."""
    adjoint, error = request._replace(A=request.A.transposed), 0.0
    mass, found = adjoint.A.mass, request.mapped(np.zeros_like).terms
    for i, j in itertools.product(range(len(g)), found):
        part = _act(adjoint, {j: g[i] if j else mass.solve(g[i])}, request.times[i : i + 1])
        found[j] += part.u[0] if j else mass.times(part.u[0])
        error = max(error, part.error)
    return found, error


def _act(request: Request, terms: dict[int, Array], times: Array) -> Attempt:
    return pose.solution(request._replace(terms=terms, times=times), choose.solve)
