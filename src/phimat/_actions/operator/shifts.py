"""Solving with qI − tA, by sparse LU, to full accuracy.

Forming qI − tA rounds q away beside a large diagonal, which costs the slow modes u·‖tA‖ of their
accuracy. Iterative refinement wins it back, with residuals from products that hardly round.
"""

from functools import cached_property

import numpy as np

from phimat._kernel.forcing import monomials
from phimat_backends import NUMPY, Array, Backend, Factors, Operator

from ..problem import Budget, Problem, Refusal, State, norms, worst
from .elimination import Elimination
from .sparse_matrix import SparseMatrix

_MOST_REFINEMENTS = 12
_TRUSTED_SOLVES = 7  # after a solve that needed no refinement, so many go unchecked
# A substitution whose values fade can stay subnormal for good, and is then many times slower.
# Adding this share of the largest entry to every entry prevents that, far below any promise.
_ABOVE_SUBNORMALS = 2.0**-850
_SINGULAR = "its shifted matrix is singular to working precision"


class Shifts:
    """The factorisations of qI − tA for one A and t, as they are asked for."""

    def __init__(self, backend: Backend, A: SparseMatrix, t: complex, plan: Elimination) -> None:
        self.backend, self.A, self.t, self.plan = backend, A, t, plan
        self._products: dict[tuple[object, bool], Operator] = {}

    @cached_property
    def _ordered(self) -> SparseMatrix:
        if self.plan.order is None:
            return self.A
        _, rows, columns, values = self.A.entries
        place = np.argsort(self.plan.order)
        return SparseMatrix(NUMPY.compress(self.A.n, place[rows], place[columns], values))

    def factors(self, q: complex, like: Array, definite: bool = False) -> Factors:
        """Of (q/t)·I − A, which needs no rounding of A; or to test definiteness, of qI − tA."""
        backend, order = self.backend, self.plan.order
        M = self._ordered.shifted(-self.t, q) if definite else self._ordered.shifted(-1, q / self.t)
        found = backend.factorize(
            M, like, self.plan.ordering, 0.0 if definite else self.plan.pivoting
        )
        if found is None:
            raise Refusal(_SINGULAR)
        if order is None:
            return found
        there, back = (
            backend.from_host(x, backend.xp.int64, like) for x in (order, order.argsort())
        )

        def in_order(solve: Operator) -> Operator:
            return lambda B: backend.xp.take(solve(backend.xp.take(B, there, axis=0)), back, axis=0)

        return found._replace(
            solve=in_order(found.solve), solve_transposed=in_order(found.solve_transposed)
        )

    def product(self, X: Array, transposed: bool) -> Array:
        if (key := (X.dtype, transposed)) not in self._products:
            A = self.A.transposed if transposed else self.A
            self._products[key] = accurate_product(self.backend, A, X)
        return self._products[key](X)


class Shifted:
    """B ↦ (qI − tA)⁻¹B, to a relative error of about `accuracy`."""

    def __init__(
        self, shifts: Shifts, q: complex, like: Array, accuracy: float, budget: Budget
    ) -> None:
        self.weight = 2.0 if shifts.backend.is_complex(like) else 1.0
        budget.spend(self.weight * shifts.plan.cost)
        self.shifts, self.q, self.budget = shifts, q, budget
        self.factors = shifts.factors(q, like)
        self.accuracy = max(accuracy, 2.0 ** (2 - shifts.backend.precision(like)))
        self.trusted = 0
        self.error = 0.0  # the most that refinement is known to have left

    def __call__(self, B: Array, transposed: bool = False) -> Array:
        shifts, backend = self.shifts, self.shifts.backend
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        each = self.weight * shifts.plan.solve_cost(*B.shape)
        self.budget.spend(each)
        if backend.precision(B) == 53:
            B = B + _ABOVE_SUBNORMALS * backend.xp.max(backend.xp.abs(B), axis=0)
        X = solve(B)
        if self.trusted:
            self.trusted -= 1
            return X * (1 / shifts.t)
        before, contraction = 1.0, 0.0
        for turn in range(_MOST_REFINEMENTS):
            self.budget.spend(each + 4 * shifts.A.product_cost(B.shape[1]))
            correction = solve(B - (self.q / shifts.t) * X + shifts.product(X, transposed))
            X += correction
            change = worst(norms(backend, correction), norms(backend, X))
            if not turn and change <= self.accuracy:
                self.trusted = _TRUSTED_SOLVES
            before, contraction = change, max(contraction, change / before)
            if not turn and not change < 0.5:
                raise Refusal(_SINGULAR)
            if change * contraction <= self.accuracy or contraction >= 0.5:
                break
        self.error = max(self.error, change * min(contraction, 1))
        return X * (1 / shifts.t)


def accurate_product(backend: Backend, A: SparseMatrix, like: Array) -> Operator:
    """X ↦ AX with about half as many bits again, after Ozaki, Ogita, Oishi and Rump (2012).

    The leading bits of A's rows and X's columns lie on grids so coarse that their product is exact.
    """
    xp, bits, (starts, rows, _, values) = backend.xp, backend.precision(like), A.entries
    leading = (bits - 2 - int(np.diff(starts).max()).bit_length()) // 2
    peaks = np.maximum.reduceat(np.abs(values), starts[:-1])
    grid = np.ldexp(1.0, np.maximum(np.frexp(peaks)[1] - leading, np.finfo(float).minexp))[rows]
    head = np.round(values / grid) * grid
    high, low = (
        backend.assemble(A.entries._replace(values=x), like) for x in (head, values - head)
    )

    def product(X: Array) -> Array:
        # Adding and taking away a large number rounds to its last place.
        peak = backend.host_array(xp.max(xp.abs(X), axis=0))
        large = np.ldexp(1.5, np.frexp(peak)[1] + bits - 1 - leading)
        large = backend.from_host(large * (1 + 1j if backend.is_complex(X) else 1), X.dtype, X)
        top = (X + large) - large
        return high(top) + (high(X - top) + low(X))

    return product


def solve_system(problem: Problem, solver: Shifted, x: State) -> State:
    """(qI − M)⁻¹x, where x′ = Mx is the whole system, with its monomials."""
    if not problem.p:
        return State(solver(x.u), x.y)
    y = np.linalg.solve(solver.q * np.eye(problem.p) - monomials(problem.p), x.y)
    return State(solver(x.u + problem.drive(y)), y)
