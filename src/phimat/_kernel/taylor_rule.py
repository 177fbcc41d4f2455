"""How "auto" chooses a degree and a scaling.

A doubling costs at least as much as a step up in degree, so s is the least that the highest
degree allows, and the degree is then the lowest that is enough. A matrix with zeros off its
diagonal takes the highest, for the sake of the result's small entries.
"""

import math
from functools import lru_cache

from phimat._tables.candidates import candidates
from phimat_backends import Array, Engine

from .cancellation import reach
from .choice import Choice
from .norms import has_gaps

# The terms of the series for X = A/2ˢ reach about e^α, while ‖e^X‖ ≥ e^μ for the mean μ of
# the eigenvalues' real parts. So α − μ bounds the logarithm of the cancellation. Holding it
# to this costs damped matrices a doubling, and others little or nothing.
_CANCELLATION = 3.5


def choose(
    backend: Engine,
    A: Array,
    size: Array,
    largest: float,
    p: int,
    method: str,
    bordered: bool = False,
) -> Choice:
    """In a `bordered` matrix the leading block counts on its own, and may be damped unseen."""
    xp, bits = backend.xp, backend.precision(A)
    tau, theta, small = _limits(method, p, bits)

    def rank(extent: Array) -> Array:
        extent = xp.where(has_gaps(backend, A, size), xp.full_like(extent, theta), extent)
        return backend.count_below(backend.constant(size, _thresholds, method, p, bits), extent)

    if largest <= small:
        return Choice(lambda: rank(size), xp.zeros_like(size))

    powers = backend.powers(A, tau)  # the polynomial needs them anyway
    alpha, delicate = reach(backend, powers, size, careful=largest == math.inf)
    mu = -alpha if bordered else backend.diagonal_mean(backend.real(powers[-1, ...]))
    excess = backend.larger(alpha / theta, (alpha - mu) / _CANCELLATION)
    scaling = xp.ceil(xp.log2(backend.at_least(excess, 1.0)))

    def scaled_rank() -> Array:
        # Only the degrees above `small` are high enough for α to stand in for the norm.
        least = backend.at_most(size, 1.001 * small)
        return rank(backend.larger(alpha * backend.exp2(-scaling), least))

    return Choice(scaled_rank, scaling, powers, delicate)


@lru_cache(maxsize=256)
def _limits(method: str, p: int, bits: int) -> tuple[int, float, float]:
    """τ and θ of the highest degree, and the norm up to which a shorter block will do."""
    table = candidates(method, p, bits)
    small = max(c.theta for c in table if c.block < table[-1].block)
    return table[-1].block, table[-1].theta, min(small, _CANCELLATION / 2)


def _thresholds(method: str, p: int, bits: int) -> list[float]:
    """The sizes at which each candidate hands over to the next."""
    tau, _, small = _limits(method, p, bits)
    table = candidates(method, p, bits)[:-1]
    return [c.theta if c.block == tau else min(c.theta, small) for c in table]
