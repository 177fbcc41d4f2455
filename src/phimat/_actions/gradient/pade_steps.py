"""Gradients by the Padé steps, where nodes in time would each need a factorisation.

Those steps are short sequences of solves with S = (q − tA)⁻¹, and dS = S·d(tA)·S. So the adjoint
runs the sequence backward with the same factors transposed, and each solve adds one outer product.
"""

import math
from functools import partial

import numpy as np

from phimat_backends import Array

from .. import costs
from ..operator import elimination
from ..problem import Attempt, Budget, Problem, Refusal, Route, State
from ..routes.rational import fast_modes, pade
from .adjoint import Gradient, Task, backward

_REVERSED = 3  # what the gradient costs, in values


def offers(task: Task, problem: Problem, rival: float) -> list[Route]:
    def cost(plan: elimination.Elimination) -> float:
        return _REVERSED * pade.cost(problem, problem.spectrum.waves, plan)

    work = elimination.estimate(problem, cost, rival)
    return (
        []
        if work is None
        else [Route("adjoint pade", partial(_solve, task), work, costs.limit(work))]
    )


def _solve(task: Task, problem: Problem, budget: Budget, again: bool) -> Attempt:
    """The steps are halved until two gradients agree, and no fast mode of u or λ is lost."""
    # The gradient itself is not differentiated, so it needs no digits to spare.
    problem = problem._replace(goal=problem.goal._replace(aim=problem.goal.enough / 4))
    problem, _ = pade.cautious(problem)
    target, coarse, before = pade.target(problem), None, math.inf
    watch, best = _Watch(task, problem, budget), None
    try:
        for doublings in range(64):
            route = pade.legs(problem.stops, pade.first_count(problem), 2**doublings)
            fine = _reverse_steps(task, problem, budget, route)
            error, coarse = fine.distance(coarse) if coarse else math.inf, fine
            settled, before = pade.has_settled(problem, error, before), error
            if settled:
                best = Attempt(fine, max(error, watch.lost(route, fine)), measured=True)
                if best.error <= max(target, error):
                    return best
    except Refusal:
        if best is None:
            raise
    assert best is not None
    return best._replace(cut_short=True)


class _Watch:
    """fast_modes.py's check, for the solution and for each stop's weight."""

    def __init__(self, task: Task, problem: Problem, budget: Budget) -> None:
        self.task, self.problem, self.budget = task, problem, budget
        self.forward = fast_modes.Watch(problem, budget)
        self.adjoints: dict[int, fast_modes.Watch] = {}

    def lost(self, route: list[pade.Leg], gradient: Gradient) -> float:
        problem, A = self.problem, self.problem.A.transposed
        errors, longest = [self.forward.lost([leg.h for leg in route], self.task.u)], 0.0
        for i, leg in enumerate(route):
            longest = max(longest, leg.h)
            if i not in self.adjoints:
                alone = {"stops": problem.stops[i : i + 1], "forcing": problem.forcing[:0]}
                adjoint = problem._replace(A=A, start=self.task.g[i], **alone)
                self.adjoints[i] = fast_modes.Watch(adjoint, self.budget)
            errors.append(self.adjoints[i].lost([longest], gradient.start[None]))
        return max(errors)


def _reverse_steps(task: Task, problem: Problem, budget: Budget, route: list[pade.Leg]) -> Gradient:
    gradient, stepper = Gradient(task, problem), None
    for i, (sigma, h, count) in reversed(list(enumerate(route))):
        gradient.start = gradient.start + task.g[i]
        if stepper is None or stepper.h != h:
            stepper = None  # frees the old factors before the new are made
            stepper = pade.Stepper(problem, h, budget)
        first = task.u[i - 1] if i else problem.start
        for k, u in backward(0, count, first, partial(_advance, stepper, sigma)):
            _reverse_step(stepper, problem.state(u, sigma + k * h), gradient)
    return gradient


def _advance(
    stepper: pade.Stepper, sigma: float, u: Array, first: int, marks: list[int]
) -> list[Array]:
    states = []
    for k in range(first, marks[-1]):
        u = stepper.step(u, sigma + k * stepper.h)
        states += [u] * (k + 1 in marks)
    return states


def _reverse_step(stepper: pade.Stepper, x: State, gradient: Gradient) -> None:
    """Take λ, which `gradient.start` holds, back over the step from x."""
    images = []
    for i in range(len(stepper.factors)):
        x, image = stepper.apply(i, x)
        images.append(image)
    for factor, solver, image in reversed(
        list(zip(stepper.factors, stepper.solvers, images, strict=True))
    ):
        left = solver(gradient.start.astype(image.u.dtype), stepper.accuracy, transposed=True) * (
            factor.weight / stepper.h
        )
        forcing = np.multiply.outer(image.y, left)
        if factor.pair:
            gradient.add(
                np.hstack([left.real, -left.imag]), np.hstack([image.u.real, image.u.imag])
            )
            left, forcing = left.real, forcing.real
        else:
            gradient.add(left, image.u)
        gradient.forcing += forcing
        gradient.start = gradient.start + left if factor.identity else left
