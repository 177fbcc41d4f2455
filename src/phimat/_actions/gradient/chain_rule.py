"""From the user's terms and times to a gradient's route, and back by the chain rule."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array

from .. import choose, costs, pose
from ..operator.shifts import accurate_product
from ..operator.sparse_matrix import SparseMatrix
from ..problem import Attempt, Goal, Problem, Route
from ..routes import exponentials
from ..routes.polynomial.series import term_cost
from ..routes.rational import pade, resolvent
from . import frechet, quadrature, rational
from .adjoint import Gradient, Task

_REVERSED = 3  # what a rational route's gradient costs, in values


class Gradients(NamedTuple):
    values: Array  # at the places, or None
    terms: dict[int, Array]
    times: Array


def gradients(
    A: SparseMatrix,
    places: tuple[Array, Array] | None,
    terms: dict[int, Array],
    times: Array,
    u: Array,
    g: Array,
    goal: Goal,
) -> Attempt:
    """The Gradients of Σ g·u, where u is the action. A's are at the places, if any are given."""
    if not np.isfinite(g).all():  # as in any other backward pass, it spreads
        spoilt = {j: np.full_like(v, np.nan) for j, v in terms.items()}
        values = np.full(len(places[0]), np.nan) if places else None
        return Attempt(Gradients(values, spoilt, times * np.nan), 0.0)
    units = A.balancing(1 / np.abs(times).max(), 53) if times.any() else None
    units = np.ones(A.n) if units is None else units
    A, D = A.in_units(units) if (units != 1).any() else A, units[:, None]
    if places:
        inside = (places[0] < A.n) & (places[1] < A.n)  # the others are padding
        places = np.where(inside, places[0], 0), np.where(inside, places[1], 0)
    task = Task(A, places, u / D, g * D)
    attempt = _over_rays(task, {j: v / D for j, v in terms.items()}, times, goal)
    values, found, slopes = attempt.u
    values = values * inside * (units[places[1]] / units[places[0]]) if places else None
    return attempt._replace(u=Gradients(values, {j: v / D for j, v in found.items()}, slopes))


def _over_rays(task: Task, terms: dict[int, Array], times: Array, goal: Goal) -> Attempt:
    p, zero = max(terms), np.zeros_like(task.u[0])
    found = {j: task.g[times == 0].sum(axis=0) if j == 0 else zero for j in terms}
    values = np.zeros(len(task.places[0]) if task.places else 0, zero.dtype)
    slopes, unknown, error = np.zeros(len(times), zero.dtype), np.ones(len(times), bool), 0.0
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
        if gradient.stops is not None and len(stops) == len(ray):
            slopes[ray], unknown[ray] = gradient.stops[inverse] / t, False

    if unknown.any():
        product = accurate_product(NUMPY, task.A, zero)
        for i in np.flatnonzero(unknown).tolist():
            rate = sum(times[i] ** (j - 1) / math.gamma(j) * v for j, v in terms.items() if j)
            slopes[i] = np.sum(task.g[i] * (product(task.u[i]) + rate))
    return Attempt(Gradients(values, found, slopes), error)


def _best(task: Task, problem: Problem) -> Attempt:
    A, cost = task.A, quadrature.cost(task, problem)
    limit = 8 * costs.iteration_limit(term_cost(problem))
    routes = [Route("quadrature", partial(quadrature.solve, task), cost, limit)]
    if A.n <= exponentials.LARGEST:
        routes.append(
            Route(
                "frechet", partial(frechet.solve, task), frechet.cost(task, problem), costs.PATIENCE
            )
        )
    spectrum = A.discs(problem.t).spectrum
    if shifts := resolvent.shifts_that_may_pay(choose.described(problem), cost / _REVERSED):
        plan = shifts.plan
        if spectrum.hermitian and problem.p <= resolvent.HIGHEST_INDEX:
            name, run, cost = "resolvent", rational.by_resolvent, resolvent.cost(problem, plan)
        else:
            name, run, cost = "pade", rational.by_pade, pade.cost(problem, plan, spectrum.waves)
        cost *= _REVERSED
        routes.append(Route(f"adjoint {name}", partial(run, task, shifts), cost, costs.limit(cost)))
    return choose.best(problem, routes)
