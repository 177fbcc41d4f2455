"""Gradients of a sparse action, by the adjoint problem, on the host.

For a loss Σ g·u, the adjoint λ runs backward in time by Aᵀ and jumps by g at each output time. Then
the gradient in w[0] is λ(0), that in a forcing term is λ's integral against its monomial, and that
in an entry of A is ∫ λᵢuⱼ. Nothing is conjugated here.

This file goes from the user's terms and times to a `LinearODE`, and back by the chain rule. The
methods of `integral` and `rational` are chosen among as those for values are.
"""

import itertools
import math
from typing import Any

import numpy as np

from phimat._operators.factorization import accurate_product
from phimat._operators.vectors import Place, norms
from phimat_backends import NUMPY, Array

from .. import selection, setup
from ..methods import Approximation, LinearODE
from ..setup import Request
from . import integral, rational
from .integral import Loss


def gradients(request: Request, places: Any, in_times: bool, u: Array, g: Array) -> Approximation:
    """Those of Σ g·u, where u is the action: in A at any places, in the terms, and in the times."""
    A, times = request.A, request.times
    if not np.isfinite(g).all():  # as in any other backward pass, it spreads
        nans = request.mapped(lambda v: v * np.nan).terms
        return Approximation((places and places[0] * np.nan, nans, times * np.nan), 0.0)
    slopes, error = _slopes(request, u) if in_times else (0.0, 0.0)
    slopes = (g * slopes).sum(axis=(1, 2))
    if A.mass:
        found, worse = _through_mass(request, g)
        return Approximation((None, found, slopes), max(error, worse))

    request, D = setup.balanced(request) if times.any() else (request, None)
    D = np.ones((A.n, 1)) if D is None else D
    if places:
        inside = (places[0] < A.n) & (places[1] < A.n)  # the others are padding
        places = np.where(inside, places[0], 0), np.where(inside, places[1], 0)
    values, found, worse = _by_direction(request, Loss(places, u / D, g * D))
    values = values * inside * (D[places[1], 0] / D[places[0], 0]) if places else None
    return Approximation((values, {j: v / D for j, v in found.items()}, slopes), max(error, worse))


def _by_direction(request: Request, loss: Loss) -> tuple[Array, dict[int, Array], float]:
    _, A, terms, times, goal = request
    p, zero, values, error = max(terms), np.zeros_like(loss.u[0]), 0.0, 0.0
    found = {j: loss.g[times == 0].sum(axis=0) if j == 0 else zero for j in terms}
    for t, fractions, places, inverse in setup.rays(times):
        g = np.zeros((len(fractions), *zero.shape), zero.dtype)
        for k, place in zip(inverse, places, strict=True):
            g[k] += loss.g[place]
        part = loss._replace(u=loss.u[places[np.unique(inverse, return_index=True)[1]]], g=g)
        weights = setup.term_weights(t, p)
        forcing = np.zeros((p, *zero.shape), zero.dtype)
        for j in terms.keys() - {0}:
            forcing[-j] = _weighted(terms[j], *weights[j])
        problem = LinearODE(NUMPY, A, t, fractions, terms.get(0, zero), forcing, goal)
        problem = problem._replace(spectrum=A.spectrum(t))

        methods = integral.candidates(part, problem)
        methods += rational.candidates(part, problem, methods[0].cost)
        gradient, worse, *_ = selection.best(problem, methods)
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
    weights, (fraction, shift) = setup.term_weights(t, max(terms)), math.frexp(abs(t))
    over_t = [(weight / (t / abs(t) * fraction), e - shift) for weight, e in weights]
    return sum(_weighted(v, *over_t[j]) for j, v in terms.items() if j)


def _slopes(request: Request, u: Array) -> tuple[Array, float]:
    """u′ at the times, and its relative error.

    Au and the forcing cancel once the system has settled, and Au loses u·‖tA‖ in any case. Then
    u′ is found as the solution that it is: of w[1], w[2], … in place of w[0], w[1], …, and of A
    times the start's own solution, taken when the fast modes have gone.
    """
    _, A, terms, times, goal = request
    product = accurate_product(A, Place.of(NUMPY, u), False)
    rate = A.mass.solve if A.mass else np.copy
    slopes, error = np.zeros_like(u), 0.0
    for i, t in enumerate(times):
        slopes[i] = rate(product(u[i]) + _forcing(terms, t))
    rounding = 2.0**-53 * A.norm * norms(NUMPY, u)
    lost = np.flatnonzero((rounding > goal.enough * norms(NUMPY, slopes)).any(axis=1) * times)
    shifted = {j - 1: rate(v) if j == 1 else v for j, v in terms.items() if j}
    for ray in setup.rays(times[lost]):
        later = times[lost[ray.places]]
        parts = [_act(request, shifted, later)] if shifted else []
        if 0 in terms:
            early = _act(request, {0: terms[0]}, later[:1] / 2)
            parts.append(_act(request, {0: rate(product(early.u[0]))}, later - later[0] / 2))
        slopes[lost[ray.places]] = sum(part.u for part in parts)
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


def _act(request: Request, terms: dict[int, Array], times: Array) -> Approximation:
    return setup.solution(request._replace(terms=terms, times=times), selection.solve)
