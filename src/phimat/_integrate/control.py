"""The length of each step, and whether to accept it. Nothing here knows a method.

Times are multiplied by the direction, so that they rise. Lengths carry no derivative.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from phimat_backends import Array, Backend

_SAFETY = 0.9
_GROWTH, _SHRINKING = 10.0, 0.1  # the most, from one attempt to the next
_OUTLIER = 3  # the most by which one entry's error may exceed what is allowed
_USUAL_RTOL = 1e-6
_RESOLUTION = 2.0**-50  # the shortest step, relative to the time


class Pace(NamedTuple):
    """What the control must know of a method."""

    order: int  # of its error estimate in h
    patience: float = 1.0  # by how much a step must be able to grow, to be worth changing
    margin: float = 1.0  # by how much its estimates surely exceed its errors
    piles_up: bool = False  # whether its errors may be as large as their estimates, and add up


class Clock(NamedTuple):
    time: Array
    lag: Array  # what rounding has left out of `time`; without it, short steps would be lost
    length: Array  # of the next attempt
    ideal: Array  # the length at which the last accepted step would have had the error 1
    most: Array  # for the attempt after the next


@dataclass(frozen=True)
class Control:
    backend: Backend
    end: Array
    rtol: float
    atol: Array  # positive
    longest: Array
    axes: tuple[int, ...] | None  # of one system in a batch
    pace: Pace
    is_fixed: bool  # at `longest`
    slack: Array  # by how much rounding may part a fixed step from a time that it should meet

    @classmethod
    def over(
        cls,
        backend: Backend,
        span: tuple[Array, Array],
        rtol: float,
        atol: Array,
        step: float | None,
        axes: tuple[int, ...] | None,
        pace: Pace,
    ) -> Self:
        start, end = map(backend.detach, span)
        u, zero = 2.0 ** -backend.precision(end), 0 * start
        if pace.piles_up and rtol < _USUAL_RTOL:  # allow for the number of steps
            stricter = min(max((rtol / _USUAL_RTOL) ** (1 / pace.order), 1e3 * u / rtol), 1.0)
            rtol, atol = stricter * rtol, stricter * atol
        if step is None:
            # A linear equation would be crossed in a few steps, which could miss all of a pulse.
            return cls(backend, end, rtol, atol, (end - start) / 10, axes, pace, False, zero)
        length, slack = zero + abs(float(step)), 4 * u * (abs(start) + abs(end))
        slack = backend.choose(slack < length / 100, slack, length / 100)
        return cls(backend, end, rtol, atol, length, axes, pace, True, slack)

    def largest(self, x: Array) -> Array:
        """The largest entry of each system."""
        return self.backend.reduce("max", x, self.axes)

    def scale(self, size: Array) -> Array:
        """The error that is allowed in entries of this size."""
        return self.atol + self.rtol * size

    def is_finite(self, y: Array, f: Array) -> Array:
        return self.backend.xp.isfinite(self.backend.reduce("sum", y + f, self.axes))

    def start(self, time: Array, y: Array, f: Array) -> Clock:
        """At first, y may change by a tenth."""
        backend, xp = self.backend, self.backend.xp
        length = self.longest + xp.zeros_like(time)
        if not self.is_fixed:
            size, speed = xp.abs(backend.detach(y)), xp.abs(backend.detach(f))
            scale = self.scale(size)
            brief = backend.at_least(self.largest(size / scale), 1.0) / self.largest(speed / scale)
            # Near zero, atol may ask for any length. A few rejections are the better guide then.
            least = 1e-12 * length / (1 + length) + 1e3 * self._shortest(time)
            brief = backend.larger(brief, least)
            length = 0.1 * backend.choose(brief < length, brief, length)
        zero = xp.zeros_like(length)
        return Clock(time + zero, zero, length, zero, zero + math.inf)

    def plan(self, clock: Clock) -> tuple[Array, Clock, Array]:
        """The next attempt's length, the clock after it, and whether it would be the last."""
        choose, detach = self.backend.choose, self.backend.detach
        left = (self.end - detach(clock.time)) - clock.lag
        length = choose(left < clock.length - self.slack, left, clock.length)
        last = left <= clock.length + self.slack
        time = clock.time + (length + clock.lag)
        lag = detach((length + clock.lag) - (time - clock.time))
        # Since the lengths are constants, every time has the derivative of the first.
        time = choose(last, self.end + (clock.time - detach(clock.time)), time)
        return length, Clock(time, choose(last, 0 * lag, lag), *clock[2:]), last

    def measure(self, error: Array, before: Array, after: Array) -> Array:
        """The root mean square error in units of the allowed; a few entries cannot hide in it."""
        backend, xp, detach = self.backend, self.backend.xp, self.backend.detach
        size = xp.maximum(abs(detach(before)), abs(detach(after)))
        squares = (abs(detach(error)) / self.scale(size)) ** 2
        count = math.prod(squares.shape[self.axes is not None :])
        mean = backend.reduce("sum", squares, self.axes) / count
        if count > _OUTLIER**2:
            mean = backend.larger(mean, self.largest(squares) / _OUTLIER**2)
        return mean**0.5 / self.pace.margin

    def adapt(self, clock: Clock, length: Array, error: Array, accepted: Array) -> Clock:
        """Gustafsson's controller: it expects a falling ideal length to go on falling."""
        backend, choose = self.backend, self.backend.choose
        ideal = length * backend.at_least(error, 1e-10) ** (-1 / self.pace.order)
        wanted = choose(accepted & (ideal < clock.ideal), ideal * (ideal / clock.ideal), ideal)
        # A first or a repeated rejection is a sign of a layer or a jump, where the order is near 1.
        is_rough = ~accepted & ((clock.most <= length) | (clock.ideal == 0))
        wanted = choose(is_rough, 0.7 * length / error, wanted)
        least = _SHRINKING * length
        new = choose(_SAFETY * wanted > least, _SAFETY * wanted, least)  # also for a NaN
        for most in (_GROWTH * length, clock.most, self.longest):
            new = choose(new < most, new, most)
        if self.pace.patience > 1:
            # Keep a length while it serves, and leave room to keep the next.
            keep = accepted & (wanted > length) & (new < self.pace.patience * length)
            new = choose(keep, length, choose(new < length, new * self.pace.patience**-0.3, new))
        ideal = choose(ideal < 2.5 * length, ideal, 2.5 * length)  # a tiny error may be luck
        most = choose(accepted, new * _GROWTH, new)
        return Clock(clock.time, clock.lag, new, choose(accepted, ideal, clock.ideal), most)

    def can_go_on(self, clock: Clock) -> Array:
        return clock.length > self._shortest(clock.time)

    def _shortest(self, time: Array) -> Array:
        tiny = 1e-36 if self.backend.precision(time) == 24 else 1e-300
        return _RESOLUTION * abs(self.backend.detach(time)) + tiny

    def for_actions(self, y: Array) -> tuple[float | None, float | None]:
        """Tolerances in the 2-norm that protect the smallest entry: for a stage, and the error."""
        backend, xp = self.backend, self.backend.xp
        if self.is_fixed or backend.compiles_loops:
            return None, None
        scale = self.scale(xp.abs(backend.detach(y)))
        share = 0.1 * float(xp.min(scale) / xp.mean(scale))
        floor = 2.0 ** (-0.7 * backend.precision(y))  # below it, the default is as cheap
        stage, error = (tol if tol > floor else None for tol in (share * self.rtol, share))
        return stage, error
