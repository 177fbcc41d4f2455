"""Solving with shifts of tA, by sparse LU, to full accuracy.

Forming q·M − tA rounds q away beside a large diagonal, which costs the slow modes u·‖tA‖ of their
accuracy. Iterative refinement wins it back, with residuals from products that hardly round.
"""

import math

import numpy as np

from phimat_backends import Array, Factors, Operator

from ..problem import Budget, Problem, Refusal, State, norms, worst
from . import elimination
from .keeping import Place, kept
from .sparse_matrix import SparseMatrix

KEPT = 4  # factorisations, for each matrix
_MOST_REFINEMENTS = 12
_TRUSTED_SOLVES = 7  # after a solve that needed no refinement, so many go unchecked; or far more
# A substitution whose values fade can stay subnormal for good, and is then many times slower.
# Adding this share of the largest entry to every entry prevents that, far below any promise.
_ABOVE_SUBNORMALS = 2.0**-850
_SINGULAR = "its shifted matrix is singular to working precision"


def on_the_grid(rate: float) -> float:
    """The least power of 4 that is not below a rate, which nearby step lengths so share."""
    return 4.0 ** min(max(math.ceil(math.log2(rate) / 2), -500), 500)


class Resolvent:
    """B ↦ (q − t·M⁻¹A)⁻¹B, where q = shift·|t|."""

    def __init__(
        self, A: SparseMatrix, place: Place, t: complex, shift: complex, keep: bool = False
    ) -> None:
        self.A, self.place, self.t, self.q = A, place, t, shift * abs(t)
        self.shift = shift / (t / abs(t))  # this form needs no rounding of A
        self.factors = (_kept_factors if keep else _factors)(A, place, self.shift)
        self.weight = 2.0 if place.backend.is_complex(place.sample()) else 1.0
        self.plan, self.budget, self.trusted = elimination.plan(A), Budget(math.inf), 0
        self.error = 0.0  # the relative error that the latest solve is thought to have

    @classmethod
    def paid(
        cls, problem: Problem, like: Array, shift: complex, budget: Budget, keep: bool = False
    ) -> "Resolvent":
        """One whose work counts against a budget, whether its factors were at hand or not."""
        price = elimination.price(problem.A) if keep else elimination.plan(problem.A).cost
        budget.spend(price * (1 + problem.backend.is_complex(like)))
        resolvent = cls(problem.A, Place.of(problem.backend, like), problem.t, shift, keep)
        resolvent.budget = budget
        return resolvent

    def __call__(self, B: Array, accuracy: float, transposed: bool = False) -> Array:
        A, backend = self.A, self.place.backend
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        each = self.weight * self.plan.solve_cost(*B.shape)
        self.budget.spend(each)
        B = B if A.mass is None else A.mass.times(B)
        if (bits := backend.precision(B)) == 53:
            B = B + _ABOVE_SUBNORMALS * backend.column_peaks(B)
        X, accuracy = solve(B), max(accuracy, 2.0 ** (2 - bits))
        if self.trusted or accuracy == math.inf:
            self.trusted = max(self.trusted - 1, 0)
            return X * (1 / self.t)
        before, contraction = 1.0, 0.0
        for turn in range(_MOST_REFINEMENTS):
            self.budget.spend(each + 4 * A.product_cost(B.shape[1]))
            moved = X * -self.shift
            moved = moved + B if A.mass is None else A.mass.times(moved) + B
            correction = solve(moved + accurate_product(A, self.place, transposed)(X))
            X += correction
            change = worst(norms(backend, correction), norms(backend, X))
            if not turn and change <= accuracy:
                self.trusted = _TRUSTED_SOLVES * (4 if 100 * change <= accuracy else 1)
            before, contraction = change, max(contraction, change / before)
            if not turn and not change < 0.5:
                raise Refusal(_SINGULAR)
            if change * contraction <= accuracy or contraction >= 0.5:
                break
        self.error = change * (1 if self.trusted else min(contraction, 1))
        return X * (1 / self.t)

    def of_system(self, problem: Problem, x: State, accuracy: float) -> State:
        """The same for the whole system, with its monomials."""
        if not problem.p:
            return State(self(x.u, accuracy), x.y)
        y = x.y / self.q
        for degree in range(1, problem.p):  # q − J is bidiagonal
            y[-degree - 1] += degree / self.q * y[-degree]
        return State(self(x.u + problem.drive(y), accuracy), y)


def _factors(A: SparseMatrix, place: Place, shift: complex) -> Factors:
    factors = elimination.plan(A).factorize(place.backend, A.shifted(-1, shift), place.sample())
    if factors is None:
        raise Refusal(_SINGULAR)
    return factors


_kept_factors = kept(KEPT)(_factors)


@kept(4)
def accurate_product(A: SparseMatrix, place: Place, transposed: bool) -> Operator:
    """X ↦ AX with about half as many bits again, after Ozaki, Ogita, Oishi and Rump (2012).

    The leading bits of A's rows and X's columns lie on grids so coarse that their product is exact.
    """
    backend, like = place.backend, place.sample()
    starts, rows, _, values = entries = (A.transposed if transposed else A).entries
    bits = backend.precision(like)
    leading = (bits - 2 - int(np.diff(starts).max()).bit_length()) // 2
    peaks = np.maximum.reduceat(np.abs(values), starts[:-1])
    grid = np.ldexp(1.0, np.maximum(np.frexp(peaks)[1] - leading, np.finfo(float).minexp))[rows]
    head = np.round(values / grid) * grid
    high, low = (
        backend.accumulator(entries._replace(values=x), like, A.shared)
        for x in (head, values - head)
    )

    def product(X: Array) -> Array:
        # Adding and taking away a large number rounds to its last place.
        peak = backend.host_array(backend.column_peaks(X))
        large = np.ldexp(1.5, np.frexp(peak)[1] + bits - 1 - leading)
        large = backend.from_host(large * (1 + 1j if backend.is_complex(X) else 1), X.dtype, X)
        top = (X + large) - large
        return high(top, None) + high(X - top, low(X, None))

    return product
