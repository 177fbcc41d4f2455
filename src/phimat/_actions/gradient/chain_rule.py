"""From the user's terms and times to a gradient's route, and back by the chain rule."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array

from .. import choose, pose
from ..operator.keeping import Place
from ..operator.shifts import accurate_product
from ..operator.sparse_matrix import SparseMatrix
from ..problem import Attempt, Goal, Problem, norms
from . import frechet, pade_steps, quadrature, resolvent
from .adjoint import Gradient, Task


class Gradients(NamedTuple):
    values: Array  # at the places, or None
    terms: dict[int, Array]
    times: Array


def gradients(
    A: SparseMatrix,
    places: tuple[Array, Array] | None,
    terms: dict[int, Array],
    times: Array,
    in_times: bool,
    u: Array,
    g: Array,
    goal: Goal,
) -> Attempt:
    """The Gradients of Σ g·u, where u is the action. A's are at the places, if any are given."""
    if not np.isfinite(g).all():  # as in any other backward pass, it spreads
        spoilt = {j: np.full_like(v, np.nan) for j, v in terms.items()}
        values = np.full(len(places[0]), np.nan) if places else None
        return Attempt(Gradients(values, spoilt, times * np.nan), 0.0)
    slopes, error = _slopes(A, terms, times, u, goal) if in_times else (0 * u, 0.0)
    slopes = (g * slopes).sum(axis=(1, 2))
    if A.mass:
        found, worse = _through_mass(A, terms, times, g, goal)
        return Attempt(Gradients(None, found, slopes), max(error, worse))

    A, units = pose.balanced(A, np.abs(times).max(), 53) if times.any() else (A, None)
    D = np.ones((A.n, 1)) if units is None else units[:, None]
    if places:
        inside = (places[0] < A.n) & (places[1] < A.n)  # the others are padding
        places = np.where(inside, places[0], 0), np.where(inside, places[1], 0)
    task = Task(A, places, u / D, g * D)
    attempt = _over_rays(task, {j: v / D for j, v in terms.items()}, times, goal)
    values, found = attempt.u
    values = values * inside * (D[places[1], 0] / D[places[0], 0]) if places else None
    found = {j: v / D for j, v in found.items()}
    return Attempt(Gradients(values, found, slopes), max(error, attempt.error))


def _over_rays(task: Task, terms: dict[int, Array], times: Array, goal: Goal) -> Attempt:
    p, zero = max(terms), np.zeros_like(task.u[0])
    found = {j: task.g[times == 0].sum(axis=0) if j == 0 else zero for j in terms}
    values = np.zeros(len(task.places[0]) if task.places else 0, zero.dtype)
    error = 0.0
    for ray in pose.directions(times):
        t, stops, inverse = pose.stops(times[ray])
        g = np.zeros((len(stops), *zero.shape), zero.dtype)
        for place, i in zip(inverse, ray, strict=True):
            g[place] += task.g[i]
        u = task.u[ray[np.unique(inverse, return_index=True)[1]]]
        scales = np.cumprod([1, *(t / max(j, 1) for j in range(p))])  # tʲ/(j − 1)!
        forcing = np.reshape(
            [scales[j] * terms.get(j, zero) for j in range(p, 0, -1)], (p, *zero.shape)
        )
        problem = Problem(
            NUMPY, task.A, t, stops, terms.get(0, zero), forcing.astype(zero.dtype), goal
        )
        attempt = _best(task._replace(u=u, g=g), problem)
        gradient: Gradient = attempt.u
        values, error = values + t * gradient.entries, max(error, attempt.error)
        for j in terms:
            found[j] = found[j] + (scales[j] * gradient.forcing[-j] if j else gradient.start)
    return Attempt((values, found), error)


def _best(task: Task, problem: Problem) -> Attempt:
    problem = problem._replace(spectrum=task.A.spectrum(problem.t))
    routes = [*quadrature.offers(task, problem), *frechet.offers(task, problem)]
    rival = routes[0].cost
    routes += resolvent.offers(task, problem, rival) or pade_steps.offers(task, problem, rival)
    return choose.best(problem, routes)


def _slopes(
    A: SparseMatrix, terms: dict[int, Array], times: Array, u: Array, goal: Goal
) -> tuple[Array, float]:
    """u′ at the times, and its relative error.

    Au and the forcing cancel once the system has settled, and Au loses u·‖tA‖ in any case. Then
    u′ is found as the solution that it is: of w[1], w[2], … in place of w[0], w[1], …, and of A
    times the start's own solution, taken when the fast modes have gone.
    """
    act = partial(pose.solution, NUMPY, A, goal=goal, solve=choose.solve)
    product = accurate_product(A, Place.of(NUMPY, u), False)
    slopes, error = np.zeros_like(u), 0.0

    def rate(x: Array) -> Array:
        return A.mass.solve(x) if A.mass else x

    for i, t in enumerate(times):
        forcing = sum(t ** (j - 1) / math.gamma(j) * v for j, v in terms.items() if j)
        slopes[i] = rate(product(u[i]) + forcing)
    rounding = 2.0**-53 * A.norm * norms(NUMPY, u)
    lost = np.flatnonzero((rounding > goal.enough * norms(NUMPY, slopes)).any(axis=1) * times)
    shifted = {j - 1: rate(v) if j == 1 else v for j, v in terms.items() if j}
    for ray in pose.directions(times[lost]):
        later = times[lost[ray]]
        parts = [act(shifted, later)] if shifted else []
        if 0 in terms:
            early = act({0: terms[0]}, later[:1] / 2)
            parts.append(act({0: rate(product(early.u[0]))}, later - later[0] / 2))
        slopes[lost[ray]] = sum(part.u for part in parts)
        error = max(error, *(part.error for part in parts))
    return slopes, error


def _through_mass(
    A: SparseMatrix, terms: dict[int, Array], times: Array, g: Array, goal: Goal
) -> tuple[dict[int, Array], float]:
    """The gradients in the terms. Each is an action of the transposed problem, on a weight."""
    adjoint, error = A.transposed, 0.0
    found = {j: np.zeros_like(g[0]) for j in terms}
    for i, j in itertools.product(range(len(times)), terms):
        given = {j: g[i] if j else adjoint.mass.solve(g[i])}
        attempt = pose.solution(NUMPY, adjoint, given, times[i : i + 1], goal, choose.solve)
        found[j] += attempt.u[0] if j else adjoint.mass.times(attempt.u[0])
        error = max(error, attempt.error)
    return found, error
