"""What every route is given, and what it gives back.

With the kernel's monomials y, an action is the solution of

    u′ = tA·u + Σᵢ yᵢ·forcing[i],    y′ = Jy,    0 ≤ σ ≤ 1,

at some stops σ. The columns of u are independent problems that share A.
"""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from phimat_backends import NUMPY, Array, Backend

logger = logging.getLogger("phimat")

OVERFLOW = "the solution overflows to infinity; use a shorter t or a smaller w"
NOT_FINITE = (
    "a product with t·A gave NaN or an infinity; check that A is finite and t·A not too large"
)
SMALL_ENTRIES = "the smallest entries of the result may be inaccurate relative to themselves"
LINEAR = 1e-2  # while rounding changes tA by less, two runs differ by about their error
# By bits: the least normal number, and the least norm whose square keeps all its digits.
_SMALLEST = {24: (2.0**-126, 2.0**-40), 53: (2.0**-1022, 2.0**-459)}
_UNDERFLOW = 2.0**-970  # below it, a result's own rounding is more than a roundoff


class Goal(NamedTuple):
    """Relative errors in the 2-norm."""

    aim: float  # what truncation may cost
    enough: float  # an estimate below this ends the search
    promised: float  # one above this is a warning
    given: bool  # whether the user chose them
    bits: int  # of the result

    @classmethod
    def of(cls, tol: float | None, bits: int) -> "Goal":
        """The goal for a result with this many bits. By default half of them are promised."""
        if tol is None:
            return cls(2.0**-bits, 2.0 ** (-bits * 5 / 8), 2.0 ** (-bits / 2), False, bits)
        return cls(tol / 4, tol, 2 * tol, True, bits)


class Request(NamedTuple):
    """What the user asks for: Σⱼ tʲφⱼ(tA)·terms[j] at some times."""

    backend: Backend
    A: Any  # from operator/
    terms: dict[int, Array]  # each (n, columns)
    times: Array  # on the host
    goal: Goal

    @property
    def like(self) -> Array:
        return self.terms[max(self.terms)]

    @property
    def longest(self) -> float:
        return extremes(np.abs(self.times))[1]

    def mapped(self, function: Callable[[Array], Array]) -> "Request":
        return Request(
            self.backend, self.A, {j: function(v) for j, v in self.terms.items()}, *self[3:]
        )


class Attempt(NamedTuple):
    u: Array  # (stops, n, columns)
    error: float  # the largest relative error over stops and columns
    measured: bool = False  # whether the error comes from two runs, and not from a bound
    fragile: bool = False  # whether rounding may have changed the rates by as much as 1/t
    cut_short: bool = False  # whether more work might have made it better
    doubt: str = ""  # what else the user should hear of


class Refusal(Exception):
    """A route cannot serve. The message says why."""


class Exhausted(Refusal):
    """It has used up its budget."""


class Budget:
    """The work that a route may do, in the nominal seconds of costs.py. No clock is read."""

    def __init__(self, seconds: float, reserve: float = 0.0) -> None:
        self.left, self.reserve = seconds, reserve

    def draw_reserve(self) -> None:
        """For a route that has seen its results begin to converge."""
        self.left, self.reserve = self.left + self.reserve, 0.0

    def spend(self, seconds: float) -> None:
        self.require(seconds)
        self.left -= seconds

    def require(self, seconds: float) -> None:
        if seconds > self.left:
            raise Exhausted("its steps do not converge within the work allowed")


class State(NamedTuple):
    u: Array  # (n, columns), on the device
    y: Array  # (p,), on the host


class Problem(NamedTuple):
    backend: Backend
    A: Any
    t: complex  # the time at σ = 1
    stops: Array  # on the host, rising from above 0 to 1
    start: Array  # (n, columns)
    forcing: Array  # (p, n, columns)
    goal: Goal
    units: Array = None  # (n, 1): if A was balanced, the user's variables are units·u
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
    def largest_unit(self) -> float:
        return 1.0 if self.units is None else float(self.backend.xp.max(self.units))

    def columns(self, first: int, last: int) -> "Problem":
        """The problem of some columns, each array copied so that it is contiguous."""
        return self._replace(
            start=self.start[:, first:last] * 1, forcing=self.forcing[..., first:last] * 1
        )

    def within(self, states: Array) -> "Problem":
        """The problem of the states that a mask keeps, on the host."""
        A, units = (
            self.A.within(states.tobytes()),
            None if self.units is None else self.units[states],
        )
        return self._replace(
            A=A, start=self.start[states], forcing=self.forcing[:, states], units=units
        )

    def state(self, u: Array, sigma: float) -> State:
        return State(u, sigma ** np.arange(self.p - 1.0, -1, -1))

    def drive(self, y: Array) -> Array:
        """Σᵢ yᵢ·forcing[i]."""
        return self.backend.combine(self.upload(y[None, :]), self.forcing)[0, ...]

    def upload(self, values: Array) -> Array:
        if self.backend is NUMPY:
            return np.asarray(values, self.start.dtype)
        return self.backend.from_host(values, self.start.dtype, self.start)

    def sizes(self, X: Array) -> Array:
        """The 2-norms of the columns in the user's variables, on the host."""
        return norms(self.backend, X if self.units is None else X * self.units)

    def error(self, difference: Array, u: Array) -> float:
        return worst(self.sizes(difference), self.sizes(u))


Solve: TypeAlias = Callable[[Problem], Attempt]
Run: TypeAlias = Callable[[Problem, Budget, bool], Attempt]  # the flag asks for other rounding


# The ranks. A route waits for all those of a lower one.
GAMBLE, FIRST_CHOICE, LAST_RESORT = range(3)


class Route(NamedTuple):
    name: str
    run: Run
    cost: float  # estimated
    limit: float  # the most that it may spend
    rank: int = FIRST_CHOICE
    by_entry: bool = False  # whether it keeps each entry right by itself
    in_long_double: bool = False  # whether it can run so
    yields: bool = True  # whether it stops early for a rival of its rank


def norms(backend: Backend, X: Array) -> Array:
    """The 2-norms over axis −2, on the host, with no overflow or underflow on the way."""
    xp, (tiny, least) = backend.xp, _SMALLEST[backend.precision(X)]
    sizes = np.sqrt(backend.host_array(backend.column_squares(X)), dtype=float)
    low, high = extremes(sizes)
    if least < low and high < math.inf:
        return sizes
    peak = backend.at_least(xp.max(X := xp.abs(X), axis=-2, keepdims=True), tiny)
    sizes = np.sqrt(backend.host_array(backend.column_squares(X / peak)), dtype=float)
    return sizes * backend.host_array(peak)[..., 0, :].astype(float)


def length(x: Array) -> float:
    """The 2-norm of all the entries of an array on the host."""
    return float(norms(NUMPY, x.reshape(-1, 1))[0]) if x.size else 0.0


def extremes(x: Array) -> tuple[float, float]:
    """The least and the largest of some numbers on the host, or NaN. Most often there is one."""
    if x.size == 1:
        return (value := x.item()), value
    return float(x.flat[x.argmin()]), float(x.flat[x.argmax()])  # quicker to start than `max`


def worst(errors: Array, sizes: Array) -> float:
    """The largest ratio, where 0/0 is 0 and NaN is infinite. Underflow is no error."""
    if errors.size == 1 == sizes.size:
        ratio = errors.item() / max(sizes.item(), _UNDERFLOW)
    else:
        _, ratio = extremes(errors / np.maximum(sizes, _UNDERFLOW))
    return math.inf if math.isnan(ratio) else ratio


def is_finite(backend: Backend, x: Array) -> bool:
    return bool(backend.xp.count_nonzero(backend.xp.isfinite(x)) == math.prod(x.shape))
