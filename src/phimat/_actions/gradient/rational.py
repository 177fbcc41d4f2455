"""Gradients on the stiff routes, where nodes in time would each need a factorisation.

Those routes are short sequences of solves with S = (q − tA)⁻¹, and dS = S·d(tA)·S. So the adjoint
runs the sequence backward with the same factors transposed, and each solve adds one outer product.
"""

import math
from functools import partial
from itertools import islice

import numpy as np

from phimat_backends import NUMPY, Array

from ..operator.elimination import plan
from ..operator.shifts import Shifts
from ..problem import Attempt, Budget, Problem, Refusal, State, norms, worst
from ..routes.rational import fast_modes, pade, resolvent
from .adjoint import Gradient, Task, backward


def by_resolvent(
    task: Task, shifts: Shifts, problem: Problem, budget: Budget, again: bool
) -> Attempt:
    """Clenshaw's recurrence is the adjoint of Chebyshev's."""
    spectrum, (n, columns) = task.A.discs(problem.t).spectrum, problem.start.shape
    gradient, indices = Gradient(task, problem), list(range(problem.p + 1))
    W, slopes, done = np.hstack([problem.start, *problem.forcing[::-1]]), [], 0
    total, noise = np.zeros_like(W), np.zeros(len(indices))
    for stops in resolvent.groups(problem.stops):
        found = resolvent.expansion(spectrum, shifts, problem, stops, indices, budget, slopes=True)
        weights, rates = np.split(found.weights, 2)
        g, done = task.g[done : done + len(stops)], done + len(stops)
        images, slope = [], np.zeros(len(stops), W.dtype)
        for k, (x, image) in enumerate(islice(found.polynomials(W), weights.shape[-1])):
            overlaps = np.tensordot(x.reshape(n, -1, columns), g, ((0, 2), (1, 2)))
            slope += (rates[..., k] * overlaps).sum(axis=0)
            images.append(image)
        slopes.append(slope)

        later = b = np.zeros_like(W)
        for k in reversed(range(weights.shape[-1])):
            new = np.hstack(list(np.tensordot(weights[..., k], g, 1))) - later
            right, twice = images.pop(), 2 if k else 1
            if b.any():
                left = (2 * twice * found.gap) * found.solve(b, transposed=True)
                new += left - twice * b
                gradient.add(left, right)
            later, b = b, new
        total += b
        slack = 4 * problem.eps + resolvent.POLE * found.solve.error
        noise += (
            slack * np.abs(weights).sum(axis=-1) @ np.linalg.norm(g.reshape(len(g), -1), axis=1)
        )

    parts = total.reshape(n, -1, columns).swapaxes(0, 1)
    gradient.start, gradient.forcing, gradient.stops = (
        parts[0],
        parts[:0:-1],
        np.concatenate(slopes),
    )
    return Attempt(
        gradient, worst(noise, norms(NUMPY, parts.reshape(len(parts), -1).T)), measured=True
    )


def by_pade(task: Task, shifts: Shifts, problem: Problem, budget: Budget, again: bool) -> Attempt:
    """The steps are halved until two gradients agree, and no fast mode of u or λ is lost."""
    # The gradient itself is not differentiated, so it needs no digits to spare.
    problem = problem._replace(goal=problem.goal._replace(aim=problem.goal.enough / 4))
    target, coarse, before = pade.target(problem), None, math.inf
    watch, best = _Watch(task, shifts, problem, budget), None
    try:
        for doublings in range(64):
            route = pade.legs(problem.stops, pade.first_count(problem), 2**doublings)
            fine = _reverse_steps(task, shifts, problem, budget, route)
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

    def __init__(self, task: Task, shifts: Shifts, problem: Problem, budget: Budget) -> None:
        self.task, self.problem, self.budget = task, problem, budget
        self.forward = fast_modes.Watch(problem, shifts, budget)
        self.adjoints: dict[int, fast_modes.Watch] = {}

    def lost(self, route: list[pade.Leg], gradient: Gradient) -> float:
        problem, A = self.problem, self.task.A.transposed
        errors, longest = [self.forward.lost([leg.h for leg in route], self.task.u)], 0.0
        shifts = Shifts(NUMPY, A, problem.t, plan(A))
        for i, leg in enumerate(route):
            longest = max(longest, leg.h)
            if i not in self.adjoints:
                alone = {"stops": problem.stops[i : i + 1], "forcing": problem.forcing[:0]}
                adjoint = problem._replace(A=A, start=self.task.g[i], **alone)
                self.adjoints[i] = fast_modes.Watch(adjoint, shifts, self.budget)
            errors.append(self.adjoints[i].lost([longest], gradient.start[None]))
        return max(errors)


def _reverse_steps(
    task: Task, shifts: Shifts, problem: Problem, budget: Budget, route: list[pade.Leg]
) -> Gradient:
    gradient, stepper = Gradient(task, problem), None
    gradient.stops = np.zeros(len(route), problem.start.dtype)
    waiting: list[int] = []  # the stops that the next step ends at
    for i, (sigma, h, count) in reversed(list(enumerate(route))):
        gradient.start, waiting = gradient.start + task.g[i], [*waiting, i]
        if stepper is None or stepper.h != h:
            stepper = None  # frees the old factors before the new are made
            stepper = pade.Stepper(problem, shifts, h, budget)
        first = task.u[i - 1] if i else problem.start
        for k, u in backward(0, count, first, partial(_advance, stepper, sigma)):
            slope = _reverse_step(stepper, problem.state(u, sigma + k * h), gradient)
            while waiting:
                stop = waiting.pop()
                gradient.stops[stop] = np.sum(task.g[stop] * slope)
    return gradient


def _advance(
    stepper: pade.Stepper, sigma: float, u: Array, first: int, marks: list[int]
) -> list[Array]:
    states = []
    for k in range(first, marks[-1]):
        u = stepper.step(u, sigma + k * stepper.h)
        states += [u] * (k + 1 in marks)
    return states


def _reverse_step(stepper: pade.Stepper, x: State, gradient: Gradient) -> Array:
    """Take λ, which `gradient.start` holds, back over the step from x. Returns u′ at its end."""
    images = []
    for i in range(len(stepper.factors)):
        before = x
        x, image = stepper.apply(i, x)
        images.append(image)
    # The last factor solves (q − M)x = c·before, which gives Mx without a product that cancels.
    last = stepper.factors[-1]
    slope = (last.pole * x.u - last.weight * before.u) / stepper.h

    for factor, solver, image in reversed(
        list(zip(stepper.factors, stepper.solvers, images, strict=True))
    ):
        left = solver(gradient.start.astype(image.u.dtype), transposed=True) * (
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
    return slope
