"""The choice of route: which ones suit a problem, and what each is estimated to cost."""

import math
from collections.abc import Callable
from functools import partial

from phimat_backends import NUMPY, Array

from . import (
    blocks,
    chebyshev,
    costs,
    elimination,
    krylov,
    pade,
    resolvent,
    series,
    shifted,
    squaring,
    taylor,
)
from .problem import NOT_FINITE, Attempt, Problem
from .race import FIRST_CHOICE, GAMBLE, LAST_RESORT, SECOND_CHOICE, Route, best
from .sparse_matrix import SparseMatrix
from .spectrum import Spectrum

LARGEST_DENSE = 3000  # the order above which a sparse matrix is never made dense
_STAKE = 0.1  # the share of the cheapest estimate that is first staked on Krylov steps
_DIFFUSION_TAILS = 1e3  # the ‖tA‖ up to which a symmetric generator's tiny entries are kept
_CONSERVES = 1e-6  # a generator's rows may miss zero by this share, as in single precision
_WELL_WITHIN = 16  # products alone reach a goal that is this far above u·‖tA‖
_LOOSE = 8.0  # discs that allow growth by e to this are seldom near the spectrum
_PRODUCTS_IF_LOOSE = 80  # that Krylov steps then get in any case


def for_sparse(A: SparseMatrix, problem: Problem) -> Attempt:
    spectrum = A.discs(problem.t).spectrum
    if not math.isfinite(spectrum.norm):
        raise ValueError(NOT_FINITE)
    entrywise = _has_tiny_entries_to_keep(A, problem, spectrum)
    routes = _by_products(problem, spectrum, entrywise)
    routes = [route._replace(run=partial(series.in_groups, route.run)) for route in routes]
    if A.n <= LARGEST_DENSE:
        routes += _dense(lambda: problem.upload(A.dense()), problem, spectrum, entrywise)
    routes += _rational(A, problem, spectrum, entrywise, routes)

    apart = problem.backend is NUMPY and not entrywise and problem.p <= resolvent.HIGHEST_INDEX
    if apart and (labels := blocks.labels_of_fast_blocks(A, problem.t)) is not None:
        run = partial(blocks.solve, A, labels, for_sparse)
        routes.append(
            Route("blocks", run, blocks.cost(problem, labels, spectrum.norm), costs.PATIENCE)
        )

    # Krylov steps find what discs cannot: outliers, and vectors that excite little.
    steps, each = partial(krylov.solve, spectrum.on_segment), krylov.product_cost(problem)
    stake = min(_STAKE * min(route.cost for route in routes), costs.limit(each))
    if spectrum.growth > _LOOSE and not spectrum.waves and problem.start.shape[1] == 1:
        stake = max(stake, _PRODUCTS_IF_LOOSE * each)
    if not entrywise and stake > krylov.WORTH_TRYING * each:
        routes.append(Route("krylov", steps, stake, stake, GAMBLE))
    limit = min(costs.limit(krylov.WORTH_TRYING * each), costs.iteration_limit(each))
    return best(problem, [*routes, Route("krylov", steps, limit, limit, LAST_RESORT)])


def for_dense(A: Array, spectrum: Spectrum, rates: bool, problem: Problem) -> Attempt:
    """Raises Refusal unless some route is clearly cheaper than an exponential for each stop."""
    by_products, *_ = _by_products(problem, spectrum, rates and _is_positive(problem))
    plain, by_digits = _dense(lambda: A, problem, spectrum, entrywise=False)
    routes = [route._replace(limit=plain.cost / 2) for route in (by_products, by_digits)]
    return best(problem, routes, verify=False)


def for_function(problem: Problem, products: float) -> Attempt:
    """With at most about this many products for each vector."""
    each = krylov.product_cost(problem)
    limit = min(costs.iteration_limit(each), products * each)
    return best(problem, [Route("krylov", partial(krylov.solve, None), limit, limit)])


def cost_by_products(A: SparseMatrix, problem: Problem) -> float:
    spectrum = A.discs(problem.t).spectrum
    return _by_products(problem, spectrum, _has_tiny_entries_to_keep(A, problem, spectrum))[0].cost


def factorisation_may_pay(A: SparseMatrix, problem: Problem, cheapest: float) -> bool:
    """Judging the fill takes work too, so it waits until LU may be cheaper, or be needed."""
    mild = problem.eps * A.discs(problem.t).spectrum.norm < problem.goal.enough / _WELL_WITHIN
    if mild and cheapest < resolvent.cost(problem, elimination.without_fill(A)):
        return False
    return problem.backend.can_factorize()


def _has_tiny_entries_to_keep(A: SparseMatrix, problem: Problem, spectrum: Spectrum) -> bool:
    if not (A.is_rates and _is_positive(problem)):
        return False
    if not spectrum.hermitian:
        return True
    # Plain diffusion is far cheaper by the norm alone, but a random walk's tails are read.
    discs = A.discs(problem.t)
    conserves = (abs(discs.centres + discs.by_rows) <= _CONSERVES * discs.by_rows).all()
    return conserves and not problem.goal.given and spectrum.norm <= _DIFFUSION_TAILS


def _is_positive(problem: Problem) -> bool:
    backend, xp = problem.backend, problem.backend.xp
    if backend.is_complex(problem.start) or problem.t.real < 0:
        return False
    return not (bool(xp.any(problem.start < 0)) or bool(xp.any(problem.forcing < 0)))


def _by_products(problem: Problem, spectrum: Spectrum, entrywise: bool) -> list[Route]:
    limit = costs.iteration_limit(series.term_cost(problem))
    by_norm = Route(
        "chebyshev", partial(chebyshev.solve, spectrum), chebyshev.cost(problem, spectrum), limit
    )
    if not entrywise:
        return [by_norm]
    by_entry = Route(
        "taylor", partial(taylor.solve, spectrum), taylor.cost(problem, spectrum), limit
    )
    return [by_entry, by_norm._replace(rank=SECOND_CHOICE)]


def _dense(
    matrix: Callable[[], Array], problem: Problem, spectrum: Spectrum, entrywise: bool
) -> list[Route]:
    # Few squarings leave entries zero that are many steps from the start.
    shallow = entrywise and problem.stops[0] * spectrum.norm < problem.start.shape[0]
    rank = SECOND_CHOICE if shallow else FIRST_CHOICE

    def route(name: str, run: Callable[..., Attempt], cost: float) -> Route:
        return Route(name, lambda *rest: run(matrix(), spectrum, *rest), cost, costs.PATIENCE, rank)

    return [
        route("exponentials", squaring.each, squaring.cost_of_each(problem, spectrum.norm)),
        route("digits", squaring.by_digits, squaring.cost_by_digits(problem, spectrum.norm)),
    ]


def _rational(
    A: SparseMatrix, problem: Problem, spectrum: Spectrum, entrywise: bool, others: list[Route]
) -> list[Route]:
    cheapest = min(route.cost for route in others if route.rank == FIRST_CHOICE)
    if not factorisation_may_pay(A, problem, cheapest):
        return []
    if (plan := elimination.plan(A)).cost > costs.PATIENCE:
        return []
    shifts = shifted.Shifts(problem.backend, A, problem.t, plan)
    cost = pade.cost(problem, plan, demanding=entrywise or spectrum.waves)
    routes = [Route("pade", partial(pade.solve, shifts, entrywise), cost, costs.limit(cost))]
    if spectrum.hermitian and problem.p <= resolvent.HIGHEST_INDEX:
        run, cost = partial(resolvent.solve, spectrum, shifts), resolvent.cost(problem, plan)
        rank = SECOND_CHOICE if entrywise else FIRST_CHOICE
        routes.append(Route("resolvent", run, cost, costs.limit(cost), rank))
    return routes
