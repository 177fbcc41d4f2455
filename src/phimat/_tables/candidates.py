"""A method is a table of candidate approximants to φₚ, with their thresholds and prices."""

from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from . import series
from .nested import NESTED
from .thresholds import THETA

METHODS = ("auto", "pade")

_SOLVE = 4 / 3  # a solve's price in products, by operation count


class Candidate(NamedTuple):
    degree: int
    rational: bool  # the [m/m] Padé approximant, or else the Taylor polynomial
    block: int  # τ, the highest power that Paterson–Stockmeyer forms; it divides the degree
    theta: float  # the backward error is at most u for a matrix of at most this size
    cost: float  # of φ₀, …, φₚ without doublings, in products: equation 4.5 at s = 0
    nested: bool = False  # evaluated as in nested.py, and not by Paterson–Stockmeyer


@lru_cache(maxsize=256)
def candidates(method: str, p: int, bits: int) -> tuple[Candidate, ...]:
    """The method's approximants, cheapest first.

    "auto" has polynomials only, because a solve takes far longer than its operation count says.
    The private method "nested" is "auto" at p = 0, with its highest degree in fewer products.
    """
    if method == "nested":
        *lower, top = candidates("auto", 0, bits)
        block = len(NESTED[bits][0]) - 1
        top = top._replace(block=block, cost=block + len(NESTED[bits]) // 2 - 1, nested=True)
        return (*[c for c in lower if c.cost < top.cost], top)
    rational = method == "pade"
    table = []
    for m, thetas in THETA["pade" if rational else "auto", bits].items():
        # Equation 4.2. On a tie the longer block wins: its powers sharpen the plan.
        products = {
            tau: tau - 1 + (1 + rational) * (m // tau - 1)
            for tau in range(m, 0, -1)
            if m % tau == 0
        }
        block = min(products, key=products.__getitem__)
        cost = products[block] + p + rational * _SOLVE
        table.append(Candidate(m, rational, block, thetas[min(p, 7)], cost))
    return tuple(table)


def column(field: str, method: str, p: int, bits: int) -> list[float]:
    return [getattr(candidate, field) for candidate in candidates(method, p, bits)]


def blocks(candidate: Candidate, p: int, bits: int, denominator: bool) -> list[list[float]]:
    """One of the approximant's polynomials, as the blocks of equation 4.1.

    Rows go from the highest block down, and columns multiply X^τ, …, X, I. The approximant is
    to φₚ, lifted; for p = 0 it is to φ₀ − I.
    """
    m, tau = candidate.degree, candidate.block
    if candidate.rational:
        top, bottom = series.pade(m, p)
    else:
        top, bottom = series.taylor(m, p), [Fraction(i == 0) for i in range(m + 1)]
    if p == 0:
        top = [a - b for a, b in zip(top, bottom, strict=True)]
    exact = bottom if denominator else [c * 2 ** series.lift(p, bits) for c in top]
    c = [series.rounded(x, bits) for x in exact]
    return [
        [c[m] if low + tau == m else 0.0, *reversed(c[low : low + tau])]
        for low in range(m - tau, -1, -tau)
    ]
