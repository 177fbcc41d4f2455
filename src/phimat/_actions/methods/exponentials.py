"""The methods that form dense exponentials: one for each time, or a few that serve all times.

The kernel's scaling and squaring costs n³·log‖tA‖, whatever the spectrum is, and so is the method
for a small matrix that is stiff or turns fast. The forcing is a border of the matrix.

For many times, σ is written in binary. The exponentials of the powers of two come from squaring,
and each is applied to the vectors of the times that have its digit. A short Taylor series, which
all times share, covers the digits that are left.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat._kernel.operations import Phi
from phimat._kernel.recover import SAFE_INDEX
from phimat._operators import costs
from phimat._operators.costs import Budget, MethodFailed
from phimat._operators.vectors import is_finite, norms, worst
from phimat_backends import Array

from . import LINEAR, OTHER_ROUNDING, OVERFLOW, ActionMethod, Approximation, LinearODE

LARGEST = 3000  # the order above which a sparse matrix is never made dense: each copy takes 72 MB
_TAYLOR_TERMS = 24  # enough for a norm of 1, and for entries that are a few steps apart
_PLAIN_SQUARINGS = 4  # then the kernel starts afresh, since each doubles the rounding errors
_MOST_GROWTH = 8.0  # of an exponential whose border holds high monomials; more could cancel


class DenseSystem(NamedTuple):
    """x′ = Mx with the forcing as a border, and the columns' starts as the rows of X."""

    M: Array
    X: Array
    times: Array


def candidates(problem: LinearODE) -> list[ActionMethod]:
    mass = problem.A.mass
    # Forming M⁻¹A costs slow modes their digits, which the rational methods keep for diffusion.
    if problem.A.n > LARGEST or (mass and mass.like_lumped and not problem.spectrum.waves):
        return []
    # Few squarings leave entries zero that are many steps from the start.
    deep = problem.times[0] * problem.spectrum.norm >= problem.A.n
    each = ActionMethod("exponentials", _each, cost_of_each(problem), costs.PATIENCE)
    methods = sorted([each, by_digits(problem)], key=lambda method: method.cost)
    # Both are as accurate as tA allows, so the dearer is needed only if the other may fail.
    return [method._replace(entrywise=deep) for method in methods[: 1 + (problem.p > SAFE_INDEX)]]


def cost_of_each(problem: LinearODE) -> float:
    return len(problem.times) * costs.exponential(_order(problem), problem.spectrum.norm)


def by_digits(problem: LinearODE) -> ActionMethod:
    n, norm = _order(problem), problem.spectrum.norm
    levels = math.log2(2 + norm)
    rows = len(problem.times) * problem.start.shape[1]
    squares = (1 + levels / _PLAIN_SQUARINGS) * costs.exponential(n, math.sqrt(norm))
    series = _TAYLOR_TERMS * costs.dense_product(n, problem.start.shape[1])
    cost = squares + series + levels * (costs.dense_product(n, rows) + costs.passes(4, n * rows))
    return ActionMethod("digits", _by_digits, cost, costs.PATIENCE)


def _each(problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    M, X, times = _system(problem, perturbed and bool(problem.A.mass))
    rows = []
    for sigma in times.tolist():
        rows.append(X)
        for share in (OTHER_ROUNDING, 1 - OTHER_ROUNDING) if perturbed else (1,):
            rows[-1] = rows[-1] @ _exponential(problem, M * (sigma * share)).mT
    return _with_error(problem, problem.backend.xp.stack(rows))


def _by_digits(problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    backend, xp = problem.backend, problem.backend.xp
    M, X, times = _system(problem, perturbed)
    levels = math.ceil(math.log2(max(float(backend.one_norm(M)), 1)))
    M, (whole, rest) = M * 2.0**-levels, np.divmod(np.ldexp(times, levels), 1)

    terms = [X]
    # Two series of one length would agree on the far entries that both have cut short.
    for k in range(1, _TAYLOR_TERMS + problem.p + 4 * perturbed):
        terms.append(terms[-1] @ M.mT * (1 / k))
    powers = problem.upload(rest[:, None] ** np.arange(len(terms)))
    shape = len(times), *X.shape
    X = xp.reshape(powers @ xp.reshape(xp.stack(terms), (len(terms), -1)), shape)

    level, n = 0, problem.A.n
    while whole.any():
        if not level % _PLAIN_SQUARINGS:
            E = _exponential(problem, M * 2.0**level).mT
            if problem.p > SAFE_INDEX and float(xp.max(xp.abs(E[:n, :n]))) > _MOST_GROWTH:
                raise MethodFailed("squaring the border could cancel")
        whole, digits = np.divmod(whole, 2)
        if digits.any():
            moved = xp.reshape(xp.reshape(X, (-1, shape[-1])) @ E, shape)
            X = xp.where(backend.from_host(digits > 0, xp.bool, X)[:, None, None], moved, X)
        level += 1
        if level % _PLAIN_SQUARINGS and whole.any():
            E = E @ E
    return _with_error(problem, X)


def _order(problem: LinearODE) -> int:
    n, columns = problem.start.shape
    return n + problem.p * columns


def _system(problem: LinearODE, perturbed: bool) -> DenseSystem:
    """If perturbed, that of a share of tA, at times that are as much later."""
    xp, p, (n, columns) = problem.backend.xp, problem.p, problem.start.shape
    share = OTHER_ROUNDING if perturbed else 1.0
    M, X = problem.A.dense(problem.place) * (problem.t * share), problem.start.mT
    if problem.A.mass:  # last, so that a second run shows the solve's errors too
        M = problem.A.mass.solve(M)
    if p:
        # Each column has its own monomials. They take its forcing's size, which M must not see.
        sizes = np.ldexp(1.0, np.frexp(norms(problem.backend, problem.forcing).max(axis=0) * n)[1])
        C = xp.permute_dims(problem.forcing * problem.upload(share / sizes), (1, 2, 0))
        J = np.kron(np.eye(columns), share * problem.J)
        border = problem.upload(np.hstack([np.zeros((len(J), n)), J]))
        M = xp.concat([xp.concat([M, xp.reshape(C, (n, -1))], axis=1), border])
        X = xp.concat([X, problem.upload(np.kron(np.diag(sizes), np.eye(p)[-1]))], axis=1)
    return DenseSystem(M, X, problem.times / share)


def _exponential(problem: LinearODE, M: Array) -> Array:
    operation = Phi((0,), "bordered") if problem.p else Phi((0,))
    return problem.backend.apply(operation, M[None, ...])[0, ...]


def _with_error(problem: LinearODE, X: Array) -> Approximation:
    spectrum = problem.spectrum
    backend, u = problem.backend, X[..., : problem.start.shape[0]].mT
    fragile = problem.eps * spectrum.norm > LINEAR
    if not is_finite(backend, u):
        raise MethodFailed("rounding may have made it overflow" if fragile else OVERFLOW)
    data = norms(backend, problem.start)
    if problem.p:
        data = data + np.outer(problem.times, norms(backend, problem.forcing).sum(axis=0))
    growth = np.exp(problem.times * (max(spectrum.growth, 0) if problem.p else spectrum.growth))
    bound = growth[:, None] * data * problem.magnification  # on the size of the solution
    noise = problem.eps * (8 + spectrum.norm * problem.times)[:, None] * bound
    # A result that rounding has blown up must not make its own error look small.
    return Approximation(u, worst(noise, np.minimum(problem.sizes(u), bound)), fragile=fragile)
