"""The method by products alone: Chebyshev's series of the exponential, on a block of vectors.

Let B be the matrix, moved so that its spectrum lies along [−1, 1], or [−i, i] for waves. Then

    e^(θB) = Σₖ (2 − δₖ₀)·cₖ(θ)·Pₖ(B),    P₀ = I,  P₁ = B,  Pₖ₊₁ = 2B·Pₖ ∓ Pₖ₋₁,

where cₖ is the Bessel function Iₖ, or Jₖ for waves: Tal-Ezer and Kosloff, J. Chem. Phys. 81 (1984).
It takes about √(74θ) terms for diffusion, θ for waves, and no inner products. The series
converges for any B. A spectrum off the segment only makes the terms grow and cancel, which is
watched, and answered with shorter steps.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat._operators import costs
from phimat._operators.costs import Budget, MethodFailed
from phimat._operators.vectors import extremes, norms, worst
from phimat_backends import Array

from . import OVERFLOW, ActionMethod, Approximation, LinearODE, Turn, series

# How far the terms may exceed their sum, beyond what an exact segment gives: always, and at most.
# Between those, cancellation may use up this share of the goal; and so may truncation.
_CANCELLATION, _MOST_CANCELLATION, _SHARE = 24.0, 1e5, 1e-3
_CAUTIOUS_STEP = 32.0  # the first θ where the segment is a guess
_LUCKY = 2.0  # cautious first steps take about this many times the terms of a single one
_DECAY = 50.0  # by which a solution of a stiff problem typically falls
_RECOVERY = 1.05  # how fast the steps may grow back towards one that failed
_LONGEST_WAVE = 1024.0  # a longer θ would save under a tenth of the terms
_TABLE_ENTRIES = 1 << 21  # the most weights for one step, which then take 16 MB
_LARGEST_EXPONENT = {24: 30.0, 53: 400.0}  # by bits: e to this leaves the data half the range
_UNSEEN = 1e-8  # roundoffs of the last time's weight, below which an earlier time's is dropped
_FURTHER = 1e-6  # two series of one length would agree on the far entries that both have cut short


class StepSum(NamedTuple):
    sums: Array
    hump: Array  # Σₖ |cₖ|·‖Pₖu‖ for each column, plus the roundoffs that truncation is worth
    cancellation: float  # infinite if the series did not converge


def candidates(problem: LinearODE) -> list[ActionMethod]:
    spectrum, cost = problem.spectrum, _cost(problem, problem.spectrum.skew)
    if problem.entrywise and problem.allowance(problem.start[None, ...]) < 1e-12:
        cost *= 2  # it is right by the norm, so tiny entries take a second run
    elif spectrum.hermitian and _DECAY * problem.eps * spectrum.norm > problem.goal.enough:
        cost *= 2  # so does a bound on rounding that is too crude
    method = series.method("chebyshev", problem, _solve, cost)
    return [method._replace(in_long_double=problem.on_host and not problem.A.mass)]


def trials(problem: LinearODE, cheapest: float) -> list[ActionMethod]:
    """The spectrum may be real although tA is far from Hermitian, as with detailed balance."""
    limit, (method,) = costs.TRIAL_SHARE * cheapest, candidates(problem)
    if problem.spectrum.waves or _LUCKY * _cost(problem, 0.0) > limit:
        return []
    return [method._replace(cost=limit, work_limit=min(limit, method.work_limit), turn=Turn.TRIAL)]


def _cost(problem: LinearODE, skew: float) -> float:
    spectrum, (edge, radius) = problem.spectrum, _segment(problem)
    radius = max(radius, 1.0, problem.p)
    theta = radius * spectrum.lifetime(problem.p)
    if spectrum.waves:
        steps = math.ceil(theta / _LONGEST_WAVE)
        return series.cost(problem, steps, 1.2 * theta / steps + 24)
    # A step cancels by e^(skew²/2θ), and by as much as the segment overshoots the spectrum.
    overshoot = max(edge.real, 0) if problem.p or spectrum.right > 0 else 0
    steps = math.ceil(max(min(skew / radius, 1) ** 2 * theta / 6, overshoot / 8, 1))
    terms = math.sqrt(-2 * math.log(_truncation(problem)) * theta / steps) + 12
    return series.cost(problem, steps, terms)


def _solve(problem: LinearODE, budget: Budget, perturbed: bool) -> Approximation:
    spectrum, (edge, radius), waves = problem.spectrum, _segment(problem), problem.spectrum.waves
    # A smaller radius would magnify the monomials, for no gain.
    least = max(0.5, problem.p) * (1 + perturbed / 2)
    radius *= series.OTHER_RADIUS if perturbed else 1
    frame = series.Frame.around(problem.t, edge, radius, least, not waves)
    radius = abs(problem.t) / frame.scale
    end = radius * ((not waves) - frame.shift)  # the exponent that the normalised weights leave out
    longest = _longest(problem, radius, end)
    cautious = _CAUTIOUS_STEP
    if spectrum.heights and not waves and spectrum.skew:  # discs tell what cannot cancel much
        cautious = max(cautious, (radius / spectrum.skew) ** 2)
    h = longest if spectrum.on_segment else min(longest, cautious / radius)
    steps, ceiling = series.Steps(problem, spectrum.growth), longest
    finest = problem.eps * (_FURTHER if perturbed and problem.entrywise else 1)
    while len(steps.times):
        waits = steps.waits(h)
        theta = radius * waits
        eps = finest if perturbed or h < steps.times[-1] - steps.sigma else _truncation(problem)
        sums, hump, cancellation = _sum(steps, frame, theta, eps, budget)
        if cancellation <= _allowed(problem):
            if end:
                sums *= problem.upload(factors := np.exp(end * waits))[:, None, None]
                hump = np.abs(factors)[:, None] * hump
            # Rounding A costs θ roundoffs of each sum, and adding up two of the hump.
            sizes = norms(problem.backend, sums)
            steps.advance(waits, sums, sizes, theta[:, None] * sizes + 2 * hump)
        elif cancellation == math.inf and _is_at_the_brink(steps):
            raise MethodFailed(OVERFLOW)
        elif theta[-1] < problem.eps:
            raise MethodFailed("its series does not converge")
        else:  # cancellation can set in suddenly, so this length is only slowly tried again
            ceiling = float(waits[-1]) / 2
        if len(steps.times):
            ceiling = min(ceiling * _RECOVERY, longest)
            h = min(float(waits[-1]) * _stretch(cancellation, _allowed(problem)), ceiling)
    return Approximation(steps.solution(), steps.error)


def _is_at_the_brink(steps: series.Steps) -> bool:
    """Whether the state is so large that the terms overflow. Shorter steps would only creep."""
    backend = steps.problem.backend
    size = extremes(norms(backend, steps.u))[1] * _MOST_CANCELLATION**2
    return size > float(backend.xp.finfo(steps.u.dtype).max)


def _segment(problem: LinearODE) -> tuple[complex, float]:
    """Its right end, or for waves its centre, and its radius. Forcing adds the eigenvalue 0."""
    spectrum = problem.spectrum
    left, right, low, high = spectrum.left, spectrum.right, spectrum.low, spectrum.high
    if problem.p:
        left, right, low, high = min(left, 0), max(right, 0), min(low, 0), max(high, 0)
    middle = 0.5j * (low + high) if problem.backend.is_complex(problem.start) else 0.0
    edge, length = (spectrum.damping, high - low) if spectrum.waves else (right, right - left)
    return edge + middle, length / 2


def _longest(problem: LinearODE, radius: float, end: complex) -> float:
    """The longest step, in σ."""
    terms = _TABLE_ENTRIES / len(problem.times)
    theta = min(_LONGEST_WAVE, terms) if problem.spectrum.waves else terms**2 / 180
    exponent = _LARGEST_EXPONENT[problem.backend.precision(problem.start)]
    return min(max(theta, _CAUTIOUS_STEP) / radius, exponent / max(abs(end.real), 1))


def _truncation(problem: LinearODE) -> float:
    """What the last step may leave out. Off the segment, a term that is small may yet grow."""
    if problem.entrywise or problem.balancing is not None or not problem.spectrum.on_segment:
        return problem.eps
    return max(problem.eps, _SHARE * problem.goal.aim)


def _allowed(problem: LinearODE) -> float:
    return min(max(_SHARE * problem.goal.aim / problem.eps, _CANCELLATION), _MOST_CANCELLATION)


def _stretch(cancellation: float, allowed: float) -> float:
    """The next step over the last. The logarithm of the cancellation grows like the step."""
    ratio = 0.7 * math.log(allowed) / math.log(max(cancellation, 1.01))
    return min(max(ratio, 1 / 16), 4)


def _sum(
    steps: series.Steps, frame: series.Frame, theta: Array, eps: float, budget: Budget
) -> StepSum:
    """One step's series, until what is left is below eps."""
    problem, most = steps.problem, float(theta[-1])
    backend, waves, root = problem.backend, problem.spectrum.waves, most**0.5
    p, sign = problem.p, 1.0 if waves else -1.0
    weights = series.coefficients(_weights, theta, waves, p, _UNSEEN * eps, eps=eps)
    last = weights.last
    least = max(p + 2, most if waves else 0)  # before it, a small term means nothing
    hump: Array = 0.0
    sizes: Array = 0.0  # the largest so far, since the latest terms may be near a zero of Pₖ
    for count, sums, terms in series.partial_sums(steps, frame, sign, weights, budget):
        each = norms(backend, terms)
        hump = hump + last[count - len(each) : count] @ each
        sizes = np.maximum(sizes, np.maximum.reduce(each))
        if not extremes(hump + sizes)[1] < math.inf:
            break
        tail = max(last[count - 1 : count + 1].tolist()) * (1 + root / 4)
        if count < least or worst(sizes, hump) * tail > eps:
            continue
        size = norms(backend, sums[-1, ...])
        error = worst(sizes, size)
        if problem.balancing is not None:
            error = max(error, problem.error(terms[-2:, ...], sums[-1, ...]))
        cancellation = worst(hump, size) / (1 + root)
        if tail * error <= eps or cancellation > _allowed(problem):
            return StepSum(sums, hump + sizes * (tail / problem.eps), cancellation)
    return StepSum(sums, hump, math.inf)


def _weights(theta: Array, waves: bool, p: int, unseen: float) -> Array:
    """(2 − δₖ₀)·e^(−θ)Iₖ(θ), or the same with Jₖ(θ), for each θ and down to about 1e-40.

    Miller's backward recurrence, for their ratios, gives even the smallest to high accuracy.
    """
    most = float(theta[-1])
    reach = most + 22 * most ** (1 / 3) if waves else math.sqrt(180 * most)
    length = int(reach) + 24 + p
    half = np.maximum(theta / 2, 1e-300) if len(theta) > 1 else max(most / 2, 1e-300)
    sign = -1.0 if waves else 1.0
    ratios = [ratio := 0 * half]
    for k in range(length, 0, -1):
        ratios.append(ratio := half / (k + sign * half * ratio))
    weights = np.array([0 * half + 1, *ratios[:1:-1]]).reshape(length, -1).T.cumprod(axis=1)
    weights[:, 1:] *= 2
    weights /= weights[:, :: 2 if waves else 1].sum(axis=1, keepdims=True)
    return np.where(np.abs(weights) < unseen * np.abs(weights[-1]), 0.0, weights)
