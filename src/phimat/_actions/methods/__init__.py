"""What every method is given, and what it gives back.

In the time σ = τ/t, an action is the solution of the augmented system

    u′ = tA·u + Cy,    y′ = Jy,    0 ≤ σ ≤ 1,

where y holds the monomials σᵖ⁻¹, …, σ, 1, and the columns of C are tʲw[j]/(j − 1)! for j = p, …, 1:
Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011), Theorem 2.1. The columns of u are independent
problems that share A.

Each file here has a function that gives its method as a candidate, if it suits a problem, with an
estimate of its cost. `selection` lists them. Throughout, u in u·‖tA‖ is the unit roundoff, "discs"
are Gershgorin's, "waves" are modes near the imaginary axis, and "rates" make a Metzler matrix.
"""

import logging
import math
from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from phimat._kernel.bordered import monomials
from phimat._operators import costs, factorization
from phimat._operators.costs import Budget
from phimat._operators.factorization import Elimination, Resolvent
from phimat._operators.vectors import Place, norms, worst
from phimat_backends import Array, Backend

logger = logging.getLogger("phimat")

OVERFLOW = (
    "the solution overflows to infinity; check the sign of A, or use a shorter t or smaller w"
)
SMALL_ENTRIES = "the smallest entries of the result may be inaccurate relative to themselves"
LINEAR = 1e-2  # while rounding changes tA by less, it acts linearly, and two runs show the error
OTHER_ROUNDING = 0.8173  # a second run scales by this number of no special form, to round otherwise
HIGHEST_FORMED = 150  # for methods that form φⱼ: beyond this index it nears underflow
_EACH_ENTRY = 1e-6  # the promise on a small entry, relative to itself
_SMALLEST_ENTRY = {24: 1e-28, 53: 1e-100}  # by bits: the share of the largest that it holds for
_DIFFUSION = 1e3  # the ‖tA‖ above which a symmetric problem is far cheaper by the norm alone
_WELL_WITHIN = 16  # products alone reach a goal that is this far above u·‖tA‖


class Goal(NamedTuple):
    """Relative errors in the 2-norm."""

    aim: float  # what truncation may cost
    enough: float  # an estimate below this ends the search
    promised: float  # one above this is a warning
    given: bool  # whether the user chose them
    bits: int  # of the result

    @classmethod
    @lru_cache(maxsize=16)
    def of(cls, tol: float | None, bits: int) -> "Goal":
        """The goal for a result with this many bits. By default half of them are promised."""
        if tol is None:
            return cls(2.0**-bits, 2.0 ** (-bits * 5 / 8), 2.0 ** (-bits / 2), False, bits)
        return cls(tol / 4, tol, 2 * tol, True, bits)


class Approximation(NamedTuple):
    u: Array  # (times, n, columns)
    error: float  # the largest relative error over times and columns
    measured: bool = False  # whether the error comes from two runs, and not from a bound
    fragile: bool = False  # whether rounding may have changed the rates by as much as 1/t
    cut_short: bool = False  # whether more work might have made it better
    caveat: str = ""  # what else the user should hear of


class Augmented(NamedTuple):
    """A state of the augmented system."""

    u: Array  # (n, columns), on the device
    y: Array  # (p,), on the host


class LinearODE(NamedTuple):
    """The augmented system, with its start and its output times."""

    backend: Backend
    A: Any  # a SparseMatrix, DenseMatrix or LinearFunction
    t: complex  # the time at σ = 1
    times: Array  # the σ at which u is wanted: on the host, rising from above 0 to 1
    start: Array  # (n, columns)
    forcing: Array  # (p, n, columns): C
    goal: Goal
    balancing: Array = None  # (n, 1): if A was balanced, the user's variables are balancing·u
    spectrum: Any = None  # of tA, unless A is a function
    entrywise: bool = False  # whether each entry must be right relative to itself

    @property
    def p(self) -> int:
        return self.forcing.shape[0]

    @property
    def eps(self) -> float:
        """The unit roundoff of the arithmetic, which may be finer than the result's."""
        return 2.0 ** -self.backend.precision(self.start)

    @property
    def direction(self) -> complex:
        return self.t / abs(self.t)

    @property
    def place(self) -> Place:
        return Place.of(self.backend, self.start)

    @property
    def on_host(self) -> bool:
        return self.backend.capabilities(self.start).is_host

    def upload(self, values: Array) -> Array:
        if self.on_host:  # without the error settings of `from_host`, which are slow to enter
            return np.asarray(values, self.start.dtype)
        return self.backend.from_host(values, self.start.dtype, self.start)

    # Parts of the problem

    def columns(self, first: int, last: int) -> "LinearODE":
        """The problem for some columns, each array copied so that it is contiguous."""
        start, forcing = self.start[:, first:last] * 1, self.forcing[..., first:last] * 1
        return self._replace(start=start, forcing=forcing)

    def restricted(self, states: Array) -> "LinearODE":
        """The problem for the states that a mask keeps, on the host."""
        return self._replace(
            A=self.A.restricted(states.tobytes()),
            start=self.start[states],
            forcing=self.forcing[:, states],
            balancing=None if self.balancing is None else self.balancing[states],
        )

    def unforced(self) -> "LinearODE":
        return self._replace(forcing=self.forcing[:0, ...])

    # The augmented system

    @property
    def J(self) -> Array:
        return np.array(monomials(self.p))

    def y(self, sigma: Array) -> Array:
        """The monomials at σ."""
        return sigma ** np.arange(self.p - 1.0, -1, -1)

    def solve_monomials(self, q: complex, y: Array) -> Array:
        """(q − J)⁻¹y, by substitution, since J has only its superdiagonal."""
        y = y / q
        for degree in range(1, self.p):
            y[-degree - 1] += degree / q * y[-degree]
        return y

    def resolvent(self, shift: complex, budget: Budget, cache: bool = False) -> Resolvent:
        """(q − tA)⁻¹, at q = shift·|t|."""
        return Resolvent(self.A, self.place, self.t, shift, budget, cache)

    def solve_augmented(self, resolvent: Resolvent, x: Augmented, accuracy: float) -> Augmented:
        """The resolvent of the whole system on a state, by one solve with that of tA."""
        if not self.p:
            return Augmented(resolvent(x.u, accuracy), x.y)
        y = self.solve_monomials(resolvent.q, x.y)
        driven = self.backend.combine(self.upload(y[None, :]), self.forcing)[0, ...]
        return Augmented(resolvent(x.u + driven, accuracy), y)

    def phi_terms(self) -> Array:
        """On the host, the v[j] with u(σ) = Σⱼ phi_weights(σ)[j]·φⱼ(σtA)·v[j]."""
        return np.stack([self.start, *self.forcing[::-1]])

    def phi_weights(self, sigma: Array) -> Array:
        """1, and then σʲ·(j − 1)!."""
        return np.array([sigma**j * math.gamma(max(j, 1)) for j in range(self.p + 1)])

    # Errors in norm

    def sizes(self, X: Array) -> Array:
        """The 2-norms of the columns in the user's variables, on the host."""
        return norms(self.backend, X if self.balancing is None else X * self.balancing)

    def error(self, difference: Array, u: Array) -> float:
        return worst(self.sizes(difference), self.sizes(u))

    @property
    def magnification(self) -> float:
        """How much larger an error can be in the user's variables."""
        return 1.0 if self.balancing is None else float(self.backend.xp.max(self.balancing))

    # Errors in each entry

    def is_positive(self) -> bool:
        """Whether tA has no negative entry off its diagonal and w none at all. Then u has none."""
        xp = self.backend.xp
        if self.backend.is_complex(self.start) or xp.count_nonzero(self.start < 0):
            return False
        if self.p and xp.count_nonzero(self.forcing < 0):
            return False
        return self.A.is_rates(self.direction)

    def promises_entries(self) -> bool:
        """For a positive problem: whether each entry is promised, and not only the norm."""
        A, size = self.A, abs(self.t)
        if not self.goal.given and (
            size * A.norm <= _DIFFUSION or size * A.least_norm <= _DIFFUSION
        ):
            return True
        return not A.spectrum_along(self.direction).hermitian

    def allowance(self, u: Array) -> float:
        """The relative error in norm that would leave even the smallest entry right."""
        scaled = u if self.balancing is None else u * self.balancing
        least, sizes = self.backend.host_array(self.backend.xp.min(scaled, axis=1)), self.sizes(u)
        return _EACH_ENTRY / 2 * float(np.min(least / sizes, where=sizes > 0, initial=1))

    def entries_agree(self, u: Array, other: Array, share: float) -> bool:
        """Whether two results differ by at most this share of each entry."""
        xp, sizes = self.backend.xp, self.backend.xp.abs(u)
        floor = _SMALLEST_ENTRY[self.backend.precision(u)] * xp.max(sizes, axis=1, keepdims=True)
        return not bool(xp.any(xp.abs(u - other) > share * (sizes + floor)))


Solve: TypeAlias = Callable[[LinearODE], Approximation]
# With the flag, a method is `perturbed`: it takes another way, and so makes other rounding errors.
Run: TypeAlias = Callable[[LinearODE, Budget, bool], Approximation]


class Turn(IntEnum):
    """A method waits for all those whose turn is earlier."""

    TRIAL = 0
    BY_COST = 1
    LAST_RESORT = 2


class ActionMethod(NamedTuple):
    """A method as a candidate for one problem."""

    name: str
    run: Run
    cost: float  # estimated
    work_limit: float
    turn: Turn = Turn.BY_COST
    entrywise: bool = False  # whether it keeps each entry right relative to itself
    in_long_double: bool = False  # whether it can run so
    gives_way: bool = True  # whether it stops early for the next best


def if_lu_suits(
    name: str,
    run: Run,
    problem: LinearODE,
    cost: Callable[[Elimination], float],
    cheapest: float,
    entrywise: bool = False,
) -> list[ActionMethod]:
    """A method that factorises, as a candidate; or none if LU is out of the question.

    Judging the fill takes work too, so that waits until LU may be cheaper, or be needed.
    """
    A = problem.A
    products_suffice = problem.eps * problem.spectrum.norm < problem.goal.enough / _WELL_WITHIN
    if products_suffice and cheapest < cost(factorization.without_fill(A)):
        return []
    if not (A.mass or problem.backend.capabilities(problem.start).lu):
        return []
    if not (plan := factorization.elimination(A)).cost <= costs.PATIENCE:
        return []
    return [ActionMethod(name, run, cost(plan), costs.work_limit(cost(plan)), entrywise=entrywise)]
