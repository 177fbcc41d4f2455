"""The route by products alone: Chebyshev's series of the exponential, on a block of vectors.

Let B be the matrix, moved so that its spectrum lies along [−1, 1], or [−i, i] for waves. Then

    e^(θB) = Σₖ (2 − δₖ₀)·cₖ(θ)·Pₖ(B),    P₀ = I,  P₁ = B,  Pₖ₊₁ = 2B·Pₖ ∓ Pₖ₋₁,

where cₖ is the Bessel function Iₖ, or Jₖ for waves: Tal-Ezer and Kosloff, J. Chem. Phys. 81 (1984).
It takes about √(74θ) terms for diffusion, θ for waves, and no inner products. The series
converges for any B. A spectrum off the segment only makes the terms grow and cancel, which is
watched, and answered with shorter steps.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from phimat_backends import Array

from ...operator.spectrum import Spectrum
from ...problem import (
    FIRST_CHOICE,
    SECOND_CHOICE,
    Attempt,
    Budget,
    Problem,
    Refusal,
    Route,
    State,
    norms,
    worst,
)
from . import series

# How far the terms may exceed their sum, beyond what an exact segment gives: always, and at most.
# Between those, cancellation may use up this share of the goal.
_CANCELLATION, _MOST_CANCELLATION, _SHARE = 24.0, 1e5, 1e-3
_CAUTIOUS_STEP = 32.0  # the first θ where the segment is a guess
_RECOVERY = 1.05  # how fast the steps may grow back towards one that failed
_LONGEST_WAVE = 1024.0  # a longer θ would save under a tenth of the terms
_TABLE_ENTRIES = 1 << 21  # the most weights for one step
_LARGEST_EXPONENT = {24: 30.0, 53: 400.0}  # by bits: e to this leaves the data half the range
_OTHER_ROUNDING = 1.0271  # any radius serves, so a second run takes another


class Segment(NamedTuple):
    centre: complex
    radius: float
    waves: bool

    @property
    def end(self) -> complex:
        """The exponent that the normalised weights leave out, for each unit of σ."""
        return self.centre + (0 if self.waves else self.radius)


class Sum(NamedTuple):
    sums: Array
    hump: Array  # Σₖ |cₖ|·‖Pₖu‖ for each column
    cancellation: float  # infinite if the series did not converge


def offers(problem: Problem) -> list[Route]:
    rank = SECOND_CHOICE if problem.entrywise else FIRST_CHOICE
    return [series.route("chebyshev", problem, _solve, _cost(problem), rank)]


def _cost(problem: Problem) -> float:
    spectrum = problem.spectrum
    segment = _segment(problem, spectrum)
    theta = segment.radius * spectrum.lifetime(problem.p)
    if segment.waves:
        steps = math.ceil(theta / _LONGEST_WAVE)
        return series.cost(problem, steps, 1.2 * theta / steps + 24)
    # A step cancels by e^(skew²/2θ), and by as much as the segment overshoots the spectrum.
    overshoot = max(segment.end.real, 0) if problem.p or spectrum.right > 0 else 0
    skew = min(spectrum.skew, segment.radius) * theta / segment.radius
    steps = math.ceil(max(skew**2 / (6 * theta), overshoot / 8, 1))
    return series.cost(problem, steps, math.sqrt(74 * theta / steps) + 12)


def _solve(problem: Problem, budget: Budget, again: bool) -> Attempt:
    spectrum = problem.spectrum
    segment = _segment(problem, spectrum)
    if again:
        extra = segment.radius * (_OTHER_ROUNDING - 1)
        centre = segment.centre - (0 if segment.waves else extra)
        segment = segment._replace(centre=centre, radius=segment.radius + extra)
    twice = problem.affine(2 / segment.radius, -2 * segment.centre / segment.radius)
    longest = _longest(problem, segment)
    h = longest if spectrum.on_segment else min(longest, _CAUTIOUS_STEP / segment.radius)
    steps, ceiling = series.Steps(problem, spectrum.growth), longest
    while len(steps.stops):
        waits = steps.waits(h)
        theta = segment.radius * waits
        terms = _polynomials(twice, problem.state(steps.u, steps.sigma), segment.waves)
        sums, hump, cancellation = _sum(problem, terms, steps.sizes, theta, segment.waves, budget)
        if cancellation <= _allowed(problem):
            factors = np.exp(segment.end * waits)
            sums *= problem.upload(factors)[:, None, None]
            steps.advance(waits, sums, theta, 2 * np.abs(factors)[:, None] * hump)
        elif theta[-1] < problem.eps:
            raise Refusal("its series does not converge")
        else:  # cancellation can set in suddenly, so this length is only slowly tried again
            ceiling = float(waits[-1]) / 2
        ceiling = min(ceiling * _RECOVERY, longest)
        h = min(float(waits[-1]) * _stretch(cancellation, _allowed(problem)), ceiling)
    return Attempt(steps.solution(), steps.error)


def _segment(problem: Problem, spectrum: Spectrum) -> Segment:
    """Where the spectrum lies. Forcing adds the eigenvalue 0, with a block of norm p."""
    least = max(1.0, problem.p)  # a short segment would gain nothing, and magnify the monomials
    left, right, low, high = spectrum.left, spectrum.right, spectrum.low, spectrum.high
    if problem.p:
        left, right, low, high = min(left, 0), max(right, 0), min(low, 0), max(high, 0)
    if spectrum.waves:
        centre, radius = complex(spectrum.damping, (low + high) / 2), max((high - low) / 2, least)
    else:
        radius = max((right - left) / 2, least)
        centre = complex(right - radius, (low + high) / 2)
    is_complex = problem.backend.is_complex(problem.start)
    return Segment(centre if is_complex else centre.real, radius, spectrum.waves)


def _longest(problem: Problem, segment: Segment) -> float:
    """The longest step, in σ."""
    terms = _TABLE_ENTRIES / len(problem.stops)
    theta = min(_LONGEST_WAVE, terms) if segment.waves else terms**2 / 180
    exponent = _LARGEST_EXPONENT[problem.backend.precision(problem.start)]
    return min(
        max(theta, _CAUTIOUS_STEP) / segment.radius, exponent / max(abs(segment.end.real), 1)
    )


def _allowed(problem: Problem) -> float:
    return min(max(_SHARE * problem.goal.aim / problem.eps, _CANCELLATION), _MOST_CANCELLATION)


def _stretch(cancellation: float, allowed: float) -> float:
    """The next step over the last. The logarithm of the cancellation grows like the step."""
    ratio = 0.7 * math.log(allowed) / math.log(max(cancellation, 1.01))
    return min(max(ratio, 1 / 16), 4)


def _polynomials(twice: Callable[[State], State], x: State, waves: bool) -> Iterator[Array]:
    yield x.u
    u, y = twice(x)
    before, x = x, State(u * 0.5, y * 0.5)
    while True:
        yield x.u
        u, y = twice(x)
        if waves:
            u += before.u
        else:
            u -= before.u
        before, x = x, State(u, y + before.y if waves else y - before.y)


def _sum(
    problem: Problem,
    terms: Iterator[Array],
    first: Array,
    theta: Array,
    waves: bool,
    budget: Budget,
) -> Sum:
    backend, weights, root = problem.backend, _weights(theta, waves, problem.p), theta[-1] ** 0.5
    last = np.abs(weights[-1])
    least = max(problem.p + 2, theta[-1] if waves else 0)  # before it, a small term means nothing
    hump, counted, sizes = 0.0, 0, first
    for count, sums, latest in series.partial_sums(problem, terms, weights, budget):
        # Only the ends of a run are measured. Between them the terms grow about geometrically.
        before, sizes = sizes, np.maximum(*(norms(backend, x) for x in latest))
        along = np.linspace(0, 1, count - counted)[:, None]
        hump, counted = hump + last[counted:count] @ (before ** (1 - along) * sizes**along), count
        if not np.isfinite(sizes).all():
            break
        tail = last[count - 2 : count].max() * (1 + root / 4)
        if count < least or (tail * sizes > problem.eps * hump).any():
            continue
        size = norms(backend, sums[-1, ...])
        error = worst(tail * sizes, size)
        if problem.units is not None:
            error = max(error, *(tail * problem.error(x, sums[-1, ...]) for x in latest))
        cancellation = worst(hump, size) / (1 + root)
        if error <= problem.eps or cancellation > _allowed(problem):
            return Sum(sums, hump, cancellation)
    return Sum(sums, hump, math.inf)


def _weights(theta: Array, waves: bool, p: int) -> Array:
    """(2 − δₖ₀)·e^(−θ)Iₖ(θ), or the same with Jₖ(θ), for each θ and down to about 1e-40.

    Miller's backward recurrence, for their ratios, gives even the smallest to high accuracy.
    """
    most = float(theta[-1])
    reach = most + 22 * most ** (1 / 3) if waves else math.sqrt(180 * most)
    length = int(reach) + 48 + p
    half = np.maximum(theta / 2, np.finfo(float).tiny)
    half, sign = half if len(half) > 1 else float(half[0]), -1.0 if waves else 1.0
    ratios = [0 * half]
    for k in range(length, 0, -1):
        ratios.append(half / (k + sign * half * ratios[-1]))
    ratios.append(0 * half + 1)
    weights = np.cumprod(np.reshape(ratios[:1:-1], (length, -1)).T, axis=1)
    weights[:, 1:] *= 2
    return weights / weights[:, :: 2 if waves else 1].sum(axis=1, keepdims=True)
