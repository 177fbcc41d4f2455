"""Gradients for stiff matrices, where nodes in time would each need a factorisation.

A rational approximation is a short sequence of solves with S = (q − tA)⁻¹, and dS = S·d(tA)·S. So
the adjoint runs the sequence backward with the same factors transposed, and each solve adds one
outer product to the gradient in A.

For a Hermitian matrix the sequence is a Chebyshev series in one S, whose adjoint is Clenshaw's
recurrence. Unlike a Krylov basis it fits the whole spectrum, and so may be differentiated. With q
near 30/σ it gains a factor 1 + √2 with each term (Andersson, J. Approx. Theory 32, 1981). For other
matrices it is the Padé steps.
"""

from functools import partial
from itertools import accumulate

import numpy as np

from phimat._kernel.scalar import Entrywise, apply_to_entries
from phimat._operators.costs import Budget
from phimat._operators.factorization import Elimination, beyond
from phimat._operators.vectors import norms, worst
from phimat_backends import NUMPY, Array

from ..methods import (
    HIGHEST_FORMED,
    ActionMethod,
    Approximation,
    Augmented,
    LinearODE,
    if_lu_suits,
    pade,
)
from ..methods.shift_invert import enclose, groups
from .integral import Gradient, Loss, backward

_POLE = 16.0  # the grid raises it by up to a factor 4, and so to either side of 30
_TYPICAL_SOLVES = 150  # for the series, forward and backward, with their refinement
_NODES = 1024  # enough for a solution that decays to the end of the range
_REVERSED = 3  # what the gradient by Padé steps costs, in values


def candidates(loss: Loss, problem: LinearODE, cheapest: float) -> list[ActionMethod]:
    def series_cost(plan: Elimination) -> float:
        n, columns = problem.start.shape
        solves = _TYPICAL_SOLVES * plan.solve_cost(n, columns * (problem.p + 1))
        return len(groups(problem.times)) * (plan.cost + solves)

    def steps_cost(plan: Elimination) -> float:
        return _REVERSED * pade.cost(problem, problem.spectrum.waves, plan)

    if problem.spectrum.hermitian and problem.p <= HIGHEST_FORMED:
        run = partial(_by_series, loss)
        if methods := if_lu_suits("adjoint resolvent", run, problem, series_cost, cheapest):
            return methods
    return if_lu_suits("adjoint pade", partial(_by_steps, loss), problem, steps_cost, cheapest)


# The series in the resolvent


def _by_series(loss: Loss, problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    gradient, (n, columns), size = Gradient(loss, problem), problem.start.shape, abs(problem.t)
    W, done = np.hstack(list(problem.phi_terms())), 0
    total, noise = np.zeros_like(W), np.zeros(problem.p + 1)
    for times in groups(problem.times):
        found, pole = enclose(problem, times, _POLE, budget)
        S = problem.resolvent(beyond(max(found.right, 0.0), pole), budget, cache=True)
        gap, accuracy = S.q.real - found.right * size, problem.goal.enough * 1e-6
        weights = _weights(problem, S.q.real, found.right * size, times)
        g, done = loss.g[done : done + len(times)], done + len(times)

        # The images under S of Tₖ(X)·W, for X = 2·gap·S − I
        images, before, x = [], None, W
        for _ in range(weights.shape[-1] - 1 if loss.places else 0):
            images.append(S(x, accuracy))
            moved = 2 * gap * images[-1] - x
            before, x = x, moved if before is None else 2 * moved - before
        later, b, inexact = 0 * W, np.hstack(list(np.tensordot(weights[..., -1], g, 1))), S.error
        for k in reversed(range(weights.shape[-1] - 1)):
            twice = 2 if k else 1
            left = (2 * twice * gap) * S(b, accuracy, transposed=True)
            if images:
                gradient.add(left, images.pop())
            new = np.hstack(list(np.tensordot(weights[..., k], g, 1))) + (left - twice * b) - later
            later, b, inexact = b, new, max(inexact, S.error)
        total += b
        sizes = norms(NUMPY, g.reshape(len(g), -1).T)
        noise += (4 * problem.eps + 2 * _POLE * inexact) * np.abs(weights).sum(axis=-1) @ sizes

    parts = total.reshape(n, -1, columns).swapaxes(0, 1)
    gradient.start, gradient.forcing = parts[0], parts[:0:-1]
    error = worst(noise, norms(NUMPY, parts.reshape(len(parts), -1).T))
    return Approximation(gradient, error, measured=True)


def _weights(problem: LinearODE, q: float, top: float, times: Array) -> Array:
    """The Chebyshev coefficients of e^(σz), and of σʲ(j − 1)!·φⱼ(σz), as far as they matter."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    z, sigma = top - (q - top) * np.tan(angles / 2) ** 2, times[:, None]
    phis = apply_to_entries(NUMPY, Entrywise(tuple(range(problem.p + 1))), sigma * z)
    values = problem.phi_weights(sigma) * phis
    mirrored = np.fft.rfft(np.concatenate([values, values[..., ::-1]], axis=-1))[..., :_NODES]
    weights = (mirrored * np.exp(-0.5j * np.pi * np.arange(_NODES) / _NODES)).real / _NODES
    weights[..., 0] /= 2
    floor = np.maximum(np.finfo(float).eps / 2 * np.abs(values).max(axis=-1), np.finfo(float).tiny)
    matter = (np.abs(weights) > floor[..., None]).any(axis=(0, 1))
    # What follows the first few negligible ones is the rounding of the transform.
    length = np.argmin(np.convolve(matter, np.ones(4))[3:] > 0)
    return weights[..., : max(length, 1) if not matter[-4:].any() else _NODES]


# The Padé steps


def _by_steps(loss: Loss, problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    """The steps are halved until two gradients agree, and no fast mode of u or λ is lost."""
    # The gradient itself is not differentiated, so it needs no digits to spare.
    problem = problem._replace(goal=problem.goal._replace(aim=problem.goal.enough / 4))
    problem, _ = pade.cautious(problem)
    of_solution, transposed = pade.FastModes(problem, budget), problem.unforced()
    transposed = transposed._replace(A=problem.A.transposed)
    of_weights = [
        pade.FastModes(transposed._replace(start=g, times=problem.times[i : i + 1]), budget)
        for i, g in enumerate(loss.g)
    ]

    def judge(legs: list[pade.Leg], fine: Gradient, _: Gradient, error: float) -> Approximation:
        lengths = [leg.h for leg in legs]
        error = max(error, of_solution.lost(lengths, loss.u))
        for modes, longest in zip(of_weights, accumulate(lengths, max), strict=True):
            error = max(error, modes.lost([longest], fine.start[None]))
        return Approximation(fine, error, measured=True)

    run = partial(_reverse_steps, loss, problem, budget)
    return pade.by_halving(problem, budget, run, Gradient.distance, judge)


def _reverse_steps(
    loss: Loss, problem: LinearODE, budget: Budget, legs: list[pade.Leg]
) -> Gradient:
    gradient, stepper = Gradient(loss, problem), None
    for i, (sigma, h, count) in reversed(list(enumerate(legs))):
        gradient.start = gradient.start + loss.g[i]
        if stepper is None or stepper.h != h:
            stepper = None  # frees the old factors before the new are made
            stepper = pade.PadeStepper(problem, h, budget)
        first = loss.u[i - 1] if i else problem.start
        for k, u in backward(0, count, first, partial(_advance, stepper, sigma)):
            _reverse_step(stepper, Augmented(u, problem.y(sigma + k * h)), gradient)
    return gradient


def _advance(
    stepper: pade.PadeStepper, sigma: float, u: Array, first: int, marks: list[int]
) -> list[Array]:
    states = []
    for k in range(first, marks[-1]):
        u = stepper.step(u, sigma + k * stepper.h)
        states += [u] * (k + 1 in marks)
    return states


def _reverse_step(stepper: pade.PadeStepper, x: Augmented, gradient: Gradient) -> None:
    """Take λ, which `gradient.start` holds, back over the step from x."""
    images = []
    for i in range(len(stepper.factors)):
        x, image = stepper.apply(i, x)
        images.append(image)
    for factor, solver in zip(stepper.factors[::-1], stepper.solvers[::-1], strict=True):
        image = images.pop()
        left = solver(gradient.start.astype(image.u.dtype), stepper.accuracy, transposed=True)
        left = left * (factor.weight / stepper.h)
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
