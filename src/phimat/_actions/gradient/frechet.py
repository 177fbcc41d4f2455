"""Gradients for a small matrix that no step can follow, from the kernel's Fréchet derivative."""

import math
from functools import partial

import numpy as np

from phimat._kernel.operations import Phi
from phimat_backends import NUMPY, Array

from .. import costs
from ..operator.keeping import Place
from ..problem import OVERFLOW, Attempt, Budget, Problem, Refusal, Route
from ..routes import exponentials
from .adjoint import Gradient, Task

_HIGHEST_INDEX = 150  # beyond it, φⱼ nears underflow
_DERIVATIVE = 4  # what it costs, with the value, in values
_OTHER_ROUNDING = 1 + 2.0**-51  # this moves each entry of tA as rounding it might


def offers(task: Task, problem: Problem) -> list[Route]:
    alone = problem._replace(forcing=problem.forcing[:0])
    cost = _DERIVATIVE * (problem.p + 1) * exponentials.cost_of_each(alone, problem.spectrum.norm)
    route = Route("frechet", partial(_solve, task), cost, costs.PATIENCE)
    return [route] if problem.A.n <= exponentials.LARGEST and problem.p <= _HIGHEST_INDEX else []


def _solve(task: Task, problem: Problem, budget: Budget, again: bool) -> Attempt:
    X = problem.t * problem.A.dense(Place.of(NUMPY, problem.start))
    gradient = _gradient(task, problem, X)
    error = problem.eps * (8 + problem.spectrum.norm)
    if error > problem.goal.enough:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (problem.A.n,) * 2)
        moved = X * _OTHER_ROUNDING**signs
        error = min(error, gradient.distance(_gradient(task, problem, moved)))
    if not (np.isfinite(gradient.entries).all() and np.isfinite(gradient.start).all()):
        raise Refusal(OVERFLOW)
    return Attempt(gradient, error, measured=True)


def _gradient(task: Task, problem: Problem, X: Array) -> Gradient:
    gradient, indices = Gradient(task, problem), tuple(range(problem.p + 1))
    terms, X = np.stack([problem.start, *problem.forcing[::-1]]), X.T.astype(problem.start.dtype)
    for stop, g in zip(problem.stops.tolist(), task.g, strict=True):
        scales = np.array([stop**j * math.factorial(max(j - 1, 0)) for j in indices])[:, None, None]
        adjoints = scales * (NUMPY.apply(Phi(indices), stop * X[None]) @ g)
        gradient.start += adjoints[0]
        gradient.forcing += adjoints[:0:-1]
        if task.places:
            weights = scales * (g @ terms.mT)
            gradient.add_entries(
                stop * NUMPY.apply(Phi(indices, summed=True), stop * X[None], weights)[0]
            )
    return gradient
