"""The approximants: for each method a table of candidates for φₚ, and one for the Gramian.

A candidate has its degree, the threshold θ up to which it serves, and its cost in products.
"""

import math
from fractions import Fraction
from functools import lru_cache
from math import factorial
from typing import NamedTuple

from .series import lift, pade, rounded, taylor
from .thresholds import THETA

METHODS = ("auto", "pade")

_SOLVE = 4 / 3  # a solve's price in products, by operation count


class Candidate(NamedTuple):
    degree: int
    rational: bool  # the [m/m] Padé approximant, or else the Taylor polynomial
    block: int  # τ, the highest power that Paterson–Stockmeyer forms; it divides the degree
    theta: float  # the backward error is at most u for a matrix of at most this size
    cost: float  # of φ₀, …, φₚ without doublings, in products: equation 4.5 at s = 0
    nested: bool = False  # evaluated by the table `NESTED`, and not by Paterson–Stockmeyer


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
        table.append(Candidate(m, rational, block, thetas[min(p, 7)], cost))  # stored to p = 7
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
        top, bottom = pade(m, p)
    else:
        top, bottom = taylor(m, p), [Fraction(i == 0) for i in range(m + 1)]
    if p == 0:
        top = [a - b for a, b in zip(top, bottom, strict=True)]
    exact = bottom if denominator else [c * 2 ** lift(p, bits) for c in top]
    c = [rounded(x, bits) for x in exact]
    return [
        [c[m] if low + tau == m else 0.0, *reversed(c[low : low + tau])]
        for low in range(m - tau, -1, -tau)
    ]


# fmt: off
# The Taylor polynomial of eˣ − 1 in fewer products than Paterson–Stockmeyer takes.
#
# The forms follow Sastre, Linear Algebra Appl. 539 (2018). Row i of a table gives Bᵢ, as a
# combination of X, …, X^τ and lastly of F = B₀·X^τ. Then
#
#     B₁B₂ + B₃              has degree 4τ, in τ + 1 products;
#     (B₁B₂ + B₃)·B₄ + B₅    has degree 6τ, in τ + 2.
#
# The numbers solve the equations for Taylor's coefficients. Among the solutions these are the
# nearest to positive that a search found: taking every number's size raises no coefficient by more
# than 11%. So they cancel no more than the series does, and small entries keep their digits. A test
# multiplies them out.
NESTED: dict[int, tuple[tuple[float, ...], ...]] = {
    53: (
        (1.3136814216988634e-06, 6.204734935438909e-08, 2.957106114715868e-09,
         1.556371639324141e-10, 1.5563716393241413e-11, 0.0),
        (-0.013268020250528773, 0.03432853029907478, 0.00085061161082203,
         2.4463870716095104e-05, 1.9598977561183695e-05, 1.0),
        (5.964595432944526, 0.4084279548276037, 0.025074727463704413,
         0.00126851995145692, 3.3923062674039935e-05, 1.0),
        (6.322269449829772, 1.2888401861288898, -0.01121556185023402,
         0.005503536350292316, 0.0013161544145500457, 48.52985812853109),
        (-5.972810165560147e-06, 0.01397660177014376, 0.002617400353422364,
         0.00029038256444465676, 2.760414273887509e-05, 1.0),
        (1.0, 0.5000377617152394, 0.07831004960213687,
         0.008212359483627479, 0.0007020323588754536, 24.0355335705077),
    ),
    24: (
        (0.00021337328, 1.9238574e-05, 1.7489613e-06, 2.1862016e-07, 0.0),
        (1.6862406, 0.2945453, 0.034750737, 0.0027139818, 1.0),
        (0.29649386, 0.034791104, 0.0067486158, 0.0017283797, 1.0),
        (1.0, 4.0032504e-05, 0.020669624, 0.009735941, 6.6428223),
    ),
}
# fmt: on


def nested_powers(bits: int) -> list[tuple[float, ...]]:
    """The weights of X^τ, …, X in each Bᵢ."""
    return [row[-2::-1] for row in NESTED[bits]]


def nested_first_product(bits: int) -> list[float]:
    """The weight of F in B₁, B₂, …"""
    return [row[-1] for row in NESTED[bits][1:]]


# The Gramian's approximant: e^(sX) in the orthonormal Legendre polynomials of s on [0, 1].
#
# With e^(sX) = Σₖ Pₖ(X)·ℓₖ(s), the integral of e^(sX)·Q·e^(sXᴴ) is Σₖ Pₖ(X)·Q·Pₖ(X)ᴴ. Since Pₖ
# starts with Xᵏ, q terms leave an error of the order 2q.

LEGENDRE_TERMS = {53: 5, 24: 3}  # q, by precision
# Pₖ and eˣ are cut at this degree. Up to θ, that and the first term left out stay below u; a
# test holds it. Longer sums reach further, but cost more than the doublings that they save.
GRAMIAN_APPROXIMANT = {
    53: Candidate(degree=12, rational=False, block=6, theta=0.24, cost=21),
    24: Candidate(degree=8, rational=False, block=4, theta=0.38, cost=13),
}


def legendre(k: int, degree: int) -> list[Fraction]:
    """The series of Pₖ/√(2k + 1), lowest power first."""
    return [Fraction(math.perm(i, k), factorial(i + k + 1)) for i in range(degree + 1)]


def legendre_rows(bits: int) -> list[list[float]]:
    """Rows for eˣ − I and P_(q−1), …, P₀, with the highest power first."""
    m = GRAMIAN_APPROXIMANT[bits].degree
    rows = [[Fraction(), *taylor(m - 1, 1)]]
    for k in reversed(range(LEGENDRE_TERMS[bits])):
        rows.append([c * Fraction(math.sqrt(2 * k + 1)) for c in legendre(k, m)])
    return [[rounded(c, bits) for c in reversed(row)] for row in rows]
