"""Gradients for a stiff Hermitian matrix, from a Chebyshev series in its resolvent S = (q − tA)⁻¹.

Unlike a Krylov basis, this series fits the whole spectrum, and so may be differentiated. With q
near 30/σ it gains a factor 1 + √2 with each term (Andersson, J. Approx. Theory 32, 1981). Since
dS = S·d(tA)·S, each solve of Clenshaw's recurrence, the adjoint of Chebyshev's, adds one outer
product.
"""

import math
from functools import partial

import numpy as np

from phimat._kernel.scalar import Entrywise
from phimat_backends import NUMPY, Array

from .. import costs
from ..operator import elimination
from ..operator.enclosure import beyond
from ..operator.shifts import Resolvent
from ..problem import Attempt, Budget, Problem, Route, norms, worst
from ..routes.rational.shift_invert import enclose, groups
from .adjoint import Gradient, Task

_HIGHEST_INDEX = 100  # beyond it, φⱼ nears underflow
_POLE = 16.0
_TYPICAL_SOLVES = 150
_NODES = 1024  # enough for a solution that decays to the end of the range


def offers(task: Task, problem: Problem, rival: float) -> list[Route]:
    def cost(plan: elimination.Elimination) -> float:
        n, columns = problem.start.shape
        solves = _TYPICAL_SOLVES * plan.solve_cost(n, columns * (problem.p + 1))
        return len(groups(problem.stops)) * (plan.cost + solves)

    suits = problem.spectrum.hermitian and problem.p <= _HIGHEST_INDEX
    if not suits or (work := elimination.estimate(problem, cost, rival)) is None:
        return []
    return [Route("adjoint resolvent", partial(_solve, task), work, costs.limit(work))]


def _solve(task: Task, problem: Problem, budget: Budget, again: bool) -> Attempt:
    gradient, (n, columns), size = Gradient(task, problem), problem.start.shape, abs(problem.t)
    W, done = np.hstack([problem.start, *problem.forcing[::-1]]), 0
    total, noise = np.zeros_like(W), np.zeros(problem.p + 1)
    for stops in groups(problem.stops):
        found, pole = enclose(problem, stops, _POLE, budget)
        S = Resolvent.paid(problem, W, beyond(max(found.right, 0.0), pole), budget, keep=True)
        gap, accuracy = S.q.real - found.right * size, problem.goal.enough * 1e-6
        weights = _weights(S.q.real, found.right * size, stops, problem.p)
        g, done = task.g[done : done + len(stops)], done + len(stops)

        # The images under S of Tₖ(X)·W, for X = 2·gap·S − I
        images, before, x = [], None, W
        for _ in range(weights.shape[-1] - 1 if task.places else 0):
            images.append(S(x, accuracy))
            moved = 2 * gap * images[-1] - x
            before, x = x, moved if before is None else 2 * moved - before
        later, b, loss = 0 * W, np.hstack(list(np.tensordot(weights[..., -1], g, 1))), S.error
        for k in reversed(range(weights.shape[-1] - 1)):
            twice = 2 if k else 1
            left = (2 * twice * gap) * S(b, accuracy, transposed=True)
            if images:
                gradient.add(left, images.pop())
            new = np.hstack(list(np.tensordot(weights[..., k], g, 1))) + (left - twice * b) - later
            later, b, loss = b, new, max(loss, S.error)
        total += b
        sizes = norms(NUMPY, g.reshape(len(g), -1).T)
        noise += (4 * problem.eps + 2 * _POLE * loss) * np.abs(weights).sum(axis=-1) @ sizes

    parts = total.reshape(n, -1, columns).swapaxes(0, 1)
    gradient.start, gradient.forcing = parts[0], parts[:0:-1]
    error = worst(noise, norms(NUMPY, parts.reshape(len(parts), -1).T))
    return Attempt(gradient, error, measured=True)


def _weights(q: float, top: float, stops: Array, p: int) -> Array:
    """The Chebyshev coefficients of e^(σz), and of σʲ(j − 1)!·φⱼ(σz), as far as they matter."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    z, sigma = top - (q - top) * np.tan(angles / 2) ** 2, stops[:, None]
    phis = NUMPY.apply_to_entries(Entrywise(tuple(range(p + 1))), sigma * z)
    values = np.stack([math.gamma(max(j, 1)) * sigma**j * F for j, F in enumerate(phis)])
    mirrored = np.fft.rfft(np.concatenate([values, values[..., ::-1]], axis=-1))[..., :_NODES]
    weights = (mirrored * np.exp(-0.5j * np.pi * np.arange(_NODES) / _NODES)).real / _NODES
    weights[..., 0] /= 2
    floor = np.maximum(np.finfo(float).eps / 2 * np.abs(values).max(axis=-1), np.finfo(float).tiny)
    matter = (np.abs(weights) > floor[..., None]).any(axis=(0, 1))
    # What follows the first few negligible ones is the rounding of the transform.
    length = np.argmin(np.convolve(matter, np.ones(4))[3:] > 0)
    return weights[..., : max(length, 1) if not matter[-4:].any() else _NODES]
