"""Time: where a step ends, and what f is told that the time is.

The clock's times are multiplied by the direction, so that they rise. They are sums of two floats,
so that a step may be far shorter than the spacing of floats, as it can be at t = 0.

The user's `tstops` cut the interval into segments, in each of which f is smooth. Steps end on
them, and f is asked only about times a little inside the segment, so that it cannot matter
whether a switch was written with < or with ≤. That holds at the first and last times too, where a
periodic schedule often has a switch that is not among the stops.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from phimat_backends import Array, Backend

_INSIDE = 6  # units of roundoff from a stop: enough for the user's own arithmetic on t


class Instant(NamedTuple):
    time: Array
    lag: Array  # what rounding has left out of `time`


class Segment(NamedTuple):
    end: Array
    earliest: Array  # of the times that f is asked about
    latest: Array


class Stride(NamedTuple):
    """The times of one attempt."""

    start: Instant
    length: Array  # it has no derivative
    unit: Array  # the same, but 1 in place of a finished system's 0
    end: Instant
    segment: Segment
    arrives: Array  # at the segment's end

    def fraction(self, time: Array) -> Array:
        """How far into the stride a time lies."""
        return ((time - self.start.time) - self.start.lag) / self.unit


@dataclass(frozen=True)
class Clock:
    backend: Backend
    direction: Array  # 1 or −1
    start: Array
    end: Array
    stops: Array | None  # on a first axis, before those of a time
    origin: (
        float  # what is added to the times on their way to f, if a device's floats are too short
    )
    roundoff: float  # of the stops, or of the times if that is larger
    slack: Array  # by how much rounding may part a fixed step from a time that it should meet
    is_fixed: bool

    @cached_property
    def _u(self) -> float:
        return 2.0 ** -self.backend.precision(self.end)

    def segment_from(self, time: Array) -> Segment:
        backend, xp, stops = self.backend, self.backend.xp, self.stops
        time = backend.detach(time)
        end = self.end + xp.zeros_like(time)
        if stops is None:
            return Segment(end, time, backend.detach(end))
        end = xp.min(xp.where((stops > time) & (stops < end), stops, end), axis=0)
        last, half = backend.detach(end), (end - time) / 2

        def margin(at: Array) -> Array:
            size = xp.maximum(abs(at), abs(self.start)) + abs(self.origin)
            return backend.detach(xp.minimum(_INSIDE * self.roundoff * size + 1e-36, half))

        return Segment(end, time + margin(time), last - margin(last))

    def stride(self, now: Instant, segment: Segment, length: Array, t: Array) -> Stride:
        """A step of this length, or to the segment's end. f was last told the time t."""
        backend, choose = self.backend, self.backend.choose
        time, lag = backend.detach(now.time), now.lag
        # As f sees it, time stands still from one float to the next, and then jumps. A step that
        # is shorter than that gap has the gap as its segment. The sum below gives the next float
        # (Rump, Zimmermann, Boldo and Melquiond, BIT 49, 2009).
        gap = (time + self._u * (1 + 2 * self._u) * abs(time)) - time
        is_held = length < (0 if self.is_fixed else gap)
        held = backend.detach(self.direction * t)
        segment = choose(is_held, Segment(now.time + gap, held, held), segment)

        left = (backend.detach(segment.end) - time) - lag
        arrives = left <= length + self.slack
        length = choose(left < length - self.slack, left, length)
        later = choose(is_held, now.time, now.time + (length + lag))
        end = Instant(later, (length + lag) - (backend.detach(later) - time))
        end = choose(arrives, Instant(segment.end, 0 * lag), end)
        return Stride(now, length, choose(length == 0, length + 1, length), end, segment, arrives)

    def times_at(self, stride: Stride, fractions: Array) -> Array:
        """The times for f at some fractions of a stride, on a first axis."""
        time, lag = stride.start
        return self.told(time + (lag + fractions * stride.length), stride.segment)

    def told(self, time: Array, segment: Segment) -> Array:
        """What f is told at a time of the clock's."""
        backend, xp = self.backend, self.backend.xp
        inside = xp.minimum(xp.maximum(time, segment.earliest), segment.latest)
        return self.direction * backend.with_derivative_of(inside, time)

    def shortest(self, now: Instant) -> Array:
        """The length below which a step would not move the clock."""
        return 8 * self._u * abs(now.lag)
