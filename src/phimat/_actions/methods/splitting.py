"""Two methods that take the fastest states out of a problem, and hand the rest to any other.

"blocks" is for fast oscillators that nothing couples to the rest. No step can follow them cheaply,
so each gets its own dense φ-functions, and the rest is tame without them.

"window" is for a state that keeps to a small part of a large space, as in a tall ladder of levels.
Those that it never comes near would set the work of every other method. This one solves on a window
of states around w, and watches what would flow out: that, integrated, bounds the error, as in the
finite state projection of Munsky and Khammash, J. Chem. Phys. 124 (2006).
"""

import math
from functools import partial

import numpy as np

from phimat._kernel.operations import Phi
from phimat._operators import costs
from phimat._operators.costs import Budget, MethodFailed
from phimat._operators.sparse import SparseMatrix
from phimat._operators.vectors import is_finite, worst
from phimat_backends import NUMPY, Array, host_sparse

from . import HIGHEST_FORMED, OVERFLOW, ActionMethod, Approximation, LinearODE, Solve, Turn

_LARGEST_BLOCK = 2000  # whose p + 1 dense φⱼ must be held at once
_FAST = 1e3  # the least |Im z| for which a block is taken apart; products follow a slower one

_WINDOW_SHARE = 0.4  # of the states, and of the cheapest estimate: more would gain too little
_HOPS_UNSEEN = 4  # from state to state between two looks, which cannot hide a passing wave
_MOST_LOOKS = 256  # each holds a vector
_MARGIN = 10  # for the outflow between the looks
_MOST_GROWTH = 5.0  # the bound on what is lost grows by e to this
_FIRST_RIM = 10  # hops from where w is to the window's edge; it doubles until that suffices


def blocks_candidates(problem: LinearODE, solve_rest: Solve) -> list[ActionMethod]:
    if not problem.on_host or problem.entrywise or problem.A.mass or problem.p > HIGHEST_FORMED:
        return []
    if (labels := _labels(problem)) is None:
        return []
    # The blocks alone, as if each were the largest but all went in one batch
    orders, norm = np.bincount(labels[labels >= 0]), problem.spectrum.norm
    start = costs.exponential(0, norm)
    each = costs.exponential(int(orders.max()), norm) - start
    cost = len(problem.times) * (problem.p + 1) * (start + np.count_nonzero(orders) * each)
    return [ActionMethod("blocks", partial(_by_blocks, labels, solve_rest), cost, costs.PATIENCE)]


def _labels(problem: LinearODE) -> Array | None:
    """Each state's block, or −1 for the rest; None if there is no small block that turns fast."""
    A, direction = problem.A, problem.direction
    if problem.spectrum.height(1.0) < _FAST or (not direction.imag and A.is_rates(direction)):
        return None
    labels = host_sparse.components(A.csr, strong=False)
    if not labels.any():
        return None
    discs, _ = A.discs(direction)
    heights = abs(problem.t) * (np.abs(discs.centres.imag) + discs.skew_part)
    fast = np.bincount(labels, heights > _FAST) > 0
    chosen = fast & (np.bincount(labels) <= _LARGEST_BLOCK)
    return np.where(chosen[labels], labels, -1) if chosen.any() else None


def _by_blocks(
    labels: Array, solve_rest: Solve, problem: LinearODE, budget: Budget, perturbed: bool
) -> Approximation:
    A, terms = problem.A, problem.phi_terms()
    u, rest = np.zeros((len(problem.times), *problem.start.shape), problem.start.dtype), labels < 0
    orders = np.where(rest, 0, np.bincount(labels + 1)[labels + 1])
    for order in np.unique(orders[~rest]).tolist():
        states = np.flatnonzero(orders == order)
        states = states[labels[states].argsort(kind="stable")].reshape(-1, order)
        X, vectors = problem.t * _gather(A, states), terms[:, states]
        for i, sigma in enumerate(problem.times.tolist()):
            F = NUMPY.apply(Phi(tuple(range(problem.p + 1))), sigma * X[None])
            weights = problem.phi_weights(sigma)[:, None, None, None]
            u[i, states] = (weights * F @ vectors).sum(axis=0)
    if not is_finite(NUMPY, u):
        raise MethodFailed(OVERFLOW)
    # Rounding t·A turns each oscillator by about this much.
    turn = np.zeros(labels.max() + 2)
    np.maximum.at(turn, labels + 1, abs(problem.t) * A.row_sums)
    noise = problem.eps * problem.sizes(u * turn[labels + 1, None])

    if rest.any():
        found = solve_rest(part := problem.restricted(rest))
        u[:, rest], noise = found.u, noise + found.error * part.sizes(found.u)
    return Approximation(u, worst(noise, problem.sizes(u)), measured=True)


def _gather(A: SparseMatrix, states: Array) -> Array:
    """The blocks of one order as a batch, from their states in rows."""
    count, order = states.shape
    _, rows, columns, values = A.csr
    place = np.full(A.n, -1)
    place[states.ravel()] = np.arange(states.size)
    inside = place[rows] >= 0
    X = np.zeros((count * order, order), values.dtype)
    X[place[rows[inside]], place[columns[inside]] % order] = values[inside]
    return X.reshape(count, order, order)


def window_trials(problem: LinearODE, cheapest: float, solve: Solve) -> list[ActionMethod]:
    A, spectrum = problem.A, problem.spectrum
    if not problem.on_host or A.mass or not spectrum.waves or spectrum.growth > _MOST_GROWTH:
        return []
    looks = math.ceil(abs(problem.t) * A.radii[1].max() / _HOPS_UNSEEN)
    if looks > min(_MOST_LOOKS, spectrum.norm / 32):  # the diagonal must be what is fast
        return []
    sizes = np.abs(problem.phi_terms()).sum(axis=0)
    core = (sizes > problem.goal.enough / A.n * sizes.max(axis=0)).any(axis=1)
    if not core.mean() < _WINDOW_SHARE:
        return []
    run, limit = partial(_in_window, core, looks, cheapest, solve), _WINDOW_SHARE * cheapest
    return [ActionMethod("window", run, limit, limit, Turn.TRIAL)]


def _in_window(
    inside: Array,
    looks: int,
    cheapest: float,
    solve: Solve,
    problem: LinearODE,
    budget: Budget,
    perturbed: bool,
) -> Approximation:
    A, (_, rows, columns, values), rim = problem.A, problem.A.csr, _FIRST_RIM
    times = np.union1d(problem.times, np.arange(1, looks + 1) / looks)
    while True:
        budget.spend(2 * rim * A.product_cost(1))
        for _ in range(rim):
            inside = np.bincount(rows[inside[columns]], minlength=A.n) > 0
        part = problem.restricted(inside)._replace(times=times)
        budget.spend(cheapest * inside.mean() * part.A.norm / A.norm)
        found = solve(part)
        u = np.zeros((len(problem.times), *problem.start.shape), problem.start.dtype)
        u[:, inside] = found.u[times.searchsorted(problem.times)]

        outflow = np.bincount(columns, np.abs(values) * ~inside[rows], A.n)[inside] * abs(problem.t)
        lost = _MARGIN * (outflow @ np.abs(found.u)).max(axis=0)
        lost += np.abs(problem.phi_terms()[:, ~inside]).sum(axis=(0, 1))
        lost *= math.exp(max(problem.spectrum.growth, 0)) * problem.magnification
        if (error := worst(lost, problem.sizes(u))) <= problem.goal.enough / 2:
            return Approximation(u, error + found.error, measured=True)
        rim *= 2
