"""The routes that form dense exponentials: one for each stop, or a few that serve all stops.

For many stops, σ is written in binary. The exponentials of the powers of two come from squaring,
and each is applied to the vectors of the stops that have its digit. A short Taylor series, which
all stops share, covers the digits that are left.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat._kernel.forcing import monomials
from phimat._kernel.operations import Phi
from phimat._kernel.recover import SAFE_INDEX
from phimat_backends import Array

from .. import costs
from ..operator.keeping import Place
from ..problem import (
    LINEAR,
    OVERFLOW,
    Attempt,
    Budget,
    Problem,
    Refusal,
    Route,
    is_finite,
    norms,
    worst,
)

LARGEST = 3000  # the order above which a sparse matrix is never made dense
_TAYLOR_TERMS = 24  # enough for a norm of 1, and for entries that are a few steps apart
_PLAIN_SQUARINGS = 4  # then the kernel starts afresh, since each doubles the rounding errors
_MOST_GROWTH = 8.0  # of an exponential whose border holds high monomials
_OTHER_ROUNDING = 0.8173  # a second run rounds differently, by starting from this share of tA


class System(NamedTuple):
    """x′ = Mx with the forcing as a border, and the columns' starts as the rows of X."""

    M: Array
    X: Array
    stops: Array


def offers(problem: Problem) -> list[Route]:
    mass = problem.A.mass
    # Forming M⁻¹A costs slow modes their digits, which the rational routes keep for diffusion.
    if problem.A.n > LARGEST or (mass and mass.like_lumped and not problem.spectrum.waves):
        return []
    # Few squarings leave entries zero that are many steps from the start.
    deep = problem.stops[0] * problem.spectrum.norm >= problem.A.n
    each = Route(
        "exponentials", _each, cost_of_each(problem, problem.spectrum.norm), costs.PATIENCE
    )
    routes = sorted([each, by_digits(problem)], key=lambda route: route.cost)
    # Both are as accurate as tA allows, so the dearer is needed only if the other may refuse.
    return [route._replace(by_entry=deep) for route in routes[: 1 + (problem.p > SAFE_INDEX)]]


def by_digits(problem: Problem) -> Route:
    cost = _cost_by_digits(problem, problem.spectrum.norm)
    return Route("digits", _by_digits, cost, costs.PATIENCE)


def cost_of_each(problem: Problem, norm: float) -> float:
    return len(problem.stops) * costs.exponential(_order(problem), norm)


def _cost_by_digits(problem: Problem, norm: float) -> float:
    n, levels = _order(problem), math.log2(2 + norm)
    rows = len(problem.stops) * problem.start.shape[1]
    squares = (1 + levels / _PLAIN_SQUARINGS) * costs.exponential(n, math.sqrt(norm))
    series = _TAYLOR_TERMS * costs.dense_product(n, problem.start.shape[1])
    return squares + series + levels * (costs.dense_product(n, rows) + costs.passes(4, n * rows))


def _each(problem: Problem, budget: Budget, again: bool) -> Attempt:
    M, X, stops = _system(problem, again and bool(problem.A.mass))
    rows = []
    for stop in stops.tolist():
        rows.append(X)
        for share in (_OTHER_ROUNDING, 1 - _OTHER_ROUNDING) if again else (1,):
            rows[-1] = rows[-1] @ _exponential(problem, M * (stop * share)).mT
    return _attempt(problem, problem.backend.xp.stack(rows))


def _by_digits(problem: Problem, budget: Budget, again: bool) -> Attempt:
    backend, xp = problem.backend, problem.backend.xp
    M, X, stops = _system(problem, again)
    levels = math.ceil(math.log2(max(float(backend.one_norm(M)), 1)))
    M, (whole, rest) = M * 2.0**-levels, np.divmod(np.ldexp(stops, levels), 1)

    terms = [X]
    # Two series of one length would agree on the far entries that both have cut short.
    for k in range(1, _TAYLOR_TERMS + problem.p + 4 * again):
        terms.append(terms[-1] @ M.mT * (1 / k))
    powers = problem.upload(rest[:, None] ** np.arange(len(terms)))
    shape = len(stops), *X.shape
    X = xp.reshape(powers @ xp.reshape(xp.stack(terms), (len(terms), -1)), shape)

    level, n = 0, problem.A.n
    while whole.any():
        if not level % _PLAIN_SQUARINGS:
            E = _exponential(problem, M * 2.0**level).mT
            if problem.p > SAFE_INDEX and float(xp.max(xp.abs(E[:n, :n]))) > _MOST_GROWTH:
                raise Refusal("squaring the border could cancel")
        whole, digits = np.divmod(whole, 2)
        if digits.any():
            moved = xp.reshape(xp.reshape(X, (-1, shape[-1])) @ E, shape)
            X = xp.where(backend.from_host(digits > 0, xp.bool, X)[:, None, None], moved, X)
        level += 1
        if level % _PLAIN_SQUARINGS and whole.any():
            E = E @ E
    return _attempt(problem, X)


def _order(problem: Problem) -> int:
    n, columns = problem.start.shape
    return n + problem.p * columns


def _system(problem: Problem, again: bool) -> System:
    xp, p, (n, columns) = problem.backend.xp, problem.p, problem.start.shape
    pace = _OTHER_ROUNDING if again else 1.0
    M, X = (
        problem.A.dense(Place.of(problem.backend, problem.start)) * (problem.t * pace),
        problem.start.mT,
    )
    if problem.A.mass:  # last, so that a second run shows the solve's errors too
        M = problem.A.mass.solve(M)
    if p:
        # Each column has its own monomials. They take its forcing's size, which M must not see.
        sizes = np.ldexp(1.0, np.frexp(norms(problem.backend, problem.forcing).max(axis=0) * n)[1])
        C = xp.permute_dims(problem.forcing * problem.upload(pace / sizes), (1, 2, 0))
        J = np.kron(np.eye(columns), pace * np.array(monomials(p)))
        border = problem.upload(np.hstack([np.zeros((len(J), n)), J]))
        M = xp.concat([xp.concat([M, xp.reshape(C, (n, -1))], axis=1), border])
        X = xp.concat([X, problem.upload(np.kron(np.diag(sizes), np.eye(p)[-1]))], axis=1)
    return System(M, X, problem.stops / pace)


def _exponential(problem: Problem, M: Array) -> Array:
    operation = Phi((0,), "bordered") if problem.p else Phi((0,))
    return problem.backend.apply(operation, M[None, ...])[0, ...]


def _attempt(problem: Problem, X: Array) -> Attempt:
    spectrum = problem.spectrum
    backend, u = problem.backend, X[..., : problem.start.shape[0]].mT
    fragile = problem.eps * spectrum.norm > LINEAR
    if not is_finite(backend, u):
        raise Refusal("rounding may have made it overflow" if fragile else OVERFLOW)
    data = norms(backend, problem.start)
    if problem.p:
        data = data + np.outer(problem.stops, norms(backend, problem.forcing).sum(axis=0))
    growth = np.exp(problem.stops * (max(spectrum.growth, 0) if problem.p else spectrum.growth))
    noise = problem.eps * ((8 + spectrum.norm * problem.stops) * growth)[:, None] * data
    return Attempt(u, worst(noise * problem.largest_unit, problem.sizes(u)), fragile=fragile)
