"""The size of a step's error, and the length of the next step. Nothing here knows a method.

The controller is the predictive one of Gustafsson (ACM TOMS 20, 1994). Lengths and errors carry
no derivative.
"""

from dataclasses import dataclass
from typing import NamedTuple

from phimat_backends import Array, Backend

from .step import Order

_SAFETY = 0.9  # of the ideal length, so that few steps are rejected
_GROWTH, _SHRINKING = 10.0, 0.1  # the most, from one attempt to the next
_CREDIBLE = 2.5  # an ideal length beyond so many steps comes from an error that is tiny by chance
_NEAR_MISS = 3.0  # an error below this is bad luck, and no sign of a jump
_ROUGH_SAFETY = 0.7  # a further margin, where the error falls only as fast as the length
_LEAST_ERROR = 1e-10  # it keeps the ideal length finite where a step is exact
_ROOM = 0.3  # the power of `least_growth` by which a step that must shrink does so further
_OUTLIER = 3  # the most by which one entry's error may exceed what is allowed


@dataclass(frozen=True)
class Tolerance:
    """The user's tolerances, and the norms of each system."""

    backend: Backend
    rtol: float
    atol: Array  # positive
    axes: tuple[int, ...] | None  # of one system in a batch
    entries: int  # in one system

    def scale(self, size: Array) -> Array:
        """The error that is allowed in entries of this size."""
        return self.atol + self.rtol * size

    def largest(self, x: Array) -> Array:
        """The largest entry of each system."""
        return self.backend.reduce("max", x, self.axes)

    def total(self, x: Array) -> Array:
        """The sum over each system."""
        return self.backend.reduce("sum", x, self.axes)

    def norm(self, error: Array, scale: Array) -> Array:
        """The root mean square in units of `scale`, but a few entries cannot hide in it."""
        ratios = abs(self.backend.detach(error)) / scale
        squares = ratios * ratios
        mean = self.total(squares) / self.entries
        if self.entries > _OUTLIER**2:
            mean = self.backend.at_least(mean, self.largest(squares) / _OUTLIER**2)
        return mean**0.5

    def is_finite(self, y: Array, f: Array) -> Array:
        return self.total((y + f) * 0) == 0  # a sum of the entries themselves could overflow

    def for_actions(self, y: Array) -> tuple[float | None, float | None]:
        """Tolerances in the 2-norm that protect the smallest entry: for a stage, and the error."""
        backend, xp = self.backend, self.backend.xp
        scale = self.scale(xp.abs(backend.detach(y)))
        share = 0.1 / float(xp.mean(scale / xp.min(scale)))
        floor = 2.0 ** (-0.7 * backend.precision(y))  # below it, the default is as cheap
        stage, error = (tol if tol > floor else None for tol in (share * self.rtol, share))
        return stage, error


class Proposal(NamedTuple):
    length: Array  # of the next attempt
    ideal: Array  # the length at which the last accepted step would have had the error 1; or 0
    next_limit: Array  # on the length of the attempt after the next


@dataclass(frozen=True)
class Controller:
    backend: Backend
    order: Order
    longest: Array  # or the length of every step, if they are fixed

    def fresh(self, length: Array) -> Proposal:
        """A proposal that rests on no earlier step."""
        zero = 0 * length
        return Proposal(length, zero, zero + self.longest)

    def overruled(self, proposal: Proposal, where: Array, length: Array) -> Proposal:
        return self.backend.choose(where, self.fresh(length), proposal)

    def first(self, tolerance: Tolerance, y: Array, f: Array) -> Proposal:
        """At first, y may change by a tenth."""
        backend = self.backend
        size, speed = abs(backend.detach(y)), abs(backend.detach(f))
        scale = tolerance.scale(size)
        rate = tolerance.largest(speed / scale) / backend.at_least(
            tolerance.largest(size / scale), 1
        )
        rate = backend.cast(rate, self.longest.dtype)
        # Near zero, atol may ask for any length. A few rejections are the better guide then.
        least = 1e-12 * self.longest / (1 + self.longest)
        brief = 1 / backend.at_least(rate, 2.0**-100)  # finite even at rest
        brief = backend.choose(brief > least, brief, least + 0 * self.longest)
        return self.fresh(0.1 * backend.choose(brief < self.longest, brief, self.longest))

    def adapt(self, last: Proposal, length: Array, error: Array, accepted: Array) -> Proposal:
        """The proposal after an attempt. A falling ideal length is expected to go on falling."""
        backend, choose, least_growth = self.backend, self.backend.choose, self.order.least_growth
        error = error + _LEAST_ERROR
        ideal = length * error ** (-1 / self.order.exponent)
        is_falling = accepted & (ideal < last.ideal)
        wanted = ideal * (ideal / choose(is_falling, last.ideal, ideal))
        # A first or a repeated rejection is a sign of a layer or a jump, where the order is near 1.
        is_rough = ~accepted & ((last.next_limit <= length) | (last.ideal == 0))
        wanted = choose(is_rough, _ROUGH_SAFETY * length / error, wanted)
        new = backend.at_least(_SAFETY * wanted, _SHRINKING * length)
        for most in (_GROWTH * length, last.next_limit, self.longest):
            new = choose(new < most, new, most)
        if least_growth > 1:
            # Keep a length while it serves, and leave room to keep the next.
            keep = accepted & (wanted > length) & (new < least_growth * length)
            new = choose(keep, length, choose(new < length, new * least_growth**-_ROOM, new))
        ideal = choose(ideal < _CREDIBLE * length, ideal, _CREDIBLE * length)
        next_limit = choose(error < _NEAR_MISS, length, new)
        return choose(
            accepted, Proposal(new, ideal, _GROWTH * new), Proposal(new, last.ideal, next_limit)
        )
