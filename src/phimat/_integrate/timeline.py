"""Time: where a step ends, and what f is told that the time is.

The times here are multiplied by the direction, so that they rise. They are sums of two floats,
so that a step may be far shorter than the spacing of floats, as it can be at t = 0.

The user's `tstops` cut the interval into segments, in each of which f is smooth. Steps end on
them, and f is asked only about times a little inside the segment, so that it cannot matter
whether a switch was written with < or with ≤. That holds at the first and last times too, where a
periodic schedule often has a switch that is not among the stops.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from phimat import _accept
from phimat_backends import NUMPY, Array, Backend, Shape, find, real_part, warn

from .jacobian import is_function

_INSIDE = 6  # units of roundoff from a stop: enough for the user's own arithmetic on t
_SINGLE = 2.0**-24
TINY_TIME = 1e-36  # a length that single precision still holds with all its digits
_LATE = 64  # times its length from zero, an interval costs single precision six bits
_TOO_COARSE = 30  # times rtol: a blur of the times that is warned of
_SAME_STOP = 1e-12  # stops that agree to this share differ only by the user's own rounding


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
class Timeline:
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
            return backend.detach(xp.minimum(_INSIDE * self.roundoff * size + TINY_TIME, half))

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
        return self.time_for_f(time + (lag + fractions * stride.length), stride.segment)

    def time_for_f(self, time: Array, segment: Segment) -> Array:
        """The time that f is given: inside the segment, and in the user's direction."""
        backend, xp = self.backend, self.backend.xp
        inside = xp.minimum(xp.maximum(time, segment.earliest), segment.latest)
        return self.direction * backend.with_derivative_of(inside, time)

    def shortest(self, now: Instant) -> Array:
        """The length below which a step would not advance the time."""
        return 8 * self._u * abs(now.lag)


@dataclass(frozen=True)
class Times:
    """The times and stops of a call: checked, and held in a precision that can tell them apart.

    Beside a state in single precision, times are double on NumPy, and elsewhere if they come as
    doubles of that library or if single precision would blur them or the stops. Where there are no
    doubles, they are counted from the first instead.
    """

    backend: Backend
    given: Array
    times: Array  # less the origin, as the stops are
    stops: Array | None  # (k,), or (k, systems)
    origin: float
    stops_roundoff: float
    blur: float  # the spacing of the times in single precision, over the interval; 0 if it is fine
    stops_blur: float  # the most that rounding has changed a gap between stops, relative to it
    is_constant: bool  # whether the times and the stops surely need no derivative

    @classmethod
    def of(
        cls, backend: Backend, times: Any, tstops: Any, y: Array, batch: Shape, may_widen: bool
    ) -> Self:
        own = real_beside(backend, "times", times := _accept.from_file(times), y)
        if own.ndim != 1 or not own.shape[0]:
            raise ValueError(
                f"times has shape {tuple(own.shape)}; pass a sequence such as [start, end], "
                "which begins with the time of y0, and which all systems of a batch share"
            )
        dtype, origin, blur, is_single = own.dtype, 0.0, 0.0, backend.precision(y) == 24
        if (values := _values(backend, times)) is not None:
            gaps = np.diff(values)
            if not np.isfinite(values).all() or (np.any(gaps > 0) and np.any(gaps < 0)):
                raise ValueError("times must be finite, and in rising or falling order")
            blur = _blur(values) if is_single and not _has_dtype(times, "float32") else 0.0
        shape = (0,) if tstops is None else _stops_shape(backend, tstops, y, batch)
        stop_values = _values(backend, tstops) if math.prod(shape) else None
        stops_blur = _blur_of_gaps(stop_values, values) if is_single else 0.0
        wants_double = backend is NUMPY or (find(times) is backend and _has_dtype(times, "float64"))
        if is_single and may_widen and (blur or stops_blur > _LATE * _SINGLE or wants_double):
            info = backend.xp.__array_namespace_info__()
            dtype = info.dtypes(device=backend.device(y)).get("float64", dtype)
        if blur and dtype == own.dtype and values is not None:
            origin = float(values[0])
            if _merge(values - origin):
                raise ValueError("single precision cannot tell the times apart; use double")

        def held(x: Any, origin: float) -> Array:
            if find(x) is backend and backend is not NUMPY:
                return backend.beside(backend.cast(backend.dense(x), dtype), y) - origin
            return backend.from_host(np.asarray(x, float) - origin, dtype, y)

        stops, roundoff = None, 0.0
        if math.prod(shape):
            stops = backend.xp.broadcast_to(held(tstops, origin), shape)
            stops = stops if len(shape) == 1 else backend.reshape(stops, (-1, shape[-1])).mT
            roundoff = _SINGLE if _has_dtype(tstops, "float32") else 0.0
            if find(tstops) is backend and backend.may_vary(tstops):
                _warn_of_ties(stop_values, values)
        is_tracked = any(find(x) is backend and backend.is_tracked(x) for x in (times, tstops))
        return cls(
            backend,
            held(times, 0.0),
            held(times, origin),
            stops,
            origin,
            roundoff,
            blur,
            stops_blur if dtype == own.dtype else 0.0,
            not is_tracked,
        )

    @property
    def has_own_stops(self) -> bool:
        return self.stops is not None and self.stops.ndim > 1

    def first(self, y: Array, batch: Shape) -> Array:
        """The first time, shaped for f."""
        shape = (*batch, *[1] * (y.ndim - len(batch))) if batch else ()
        return self.backend.xp.broadcast_to(self.times[0], shape) if batch else self.times[0]

    def counted_from_origin(self, function: Any) -> Any:
        """A user's function of (t, y), for times counted from the origin. A matrix is kept."""
        if not (self.origin and is_function(function)):
            return function
        return lambda t, y: function(t + self.origin, y)

    def first_value(self, f: Callable[..., Any], y: Array, batch: Shape, rtol: float) -> Any:
        """f at the start."""
        if self.origin and self.blur > _TOO_COARSE * rtol and _reads_time(f, y):
            warn(
                f"f gets t in single precision, which near {self.origin:.9g} is too coarse for the "
                "tolerance; count the times from the first, or use double precision"
            )
        elif self.stops_blur > _TOO_COARSE * rtol:
            warn(
                "f gets t in single precision, which changes the time between two tstops by "
                f"{self.stops_blur:.0e} of itself; split the interval and count each part from its "
                "start, or use double precision"
            )
        return self.counted_from_origin(f)(self.first(y, batch), y)

    def timeline(self, step: float | None, axes: int) -> tuple[Timeline, Array]:
        """The timeline, for times with this many axes; and whether the times are in order."""
        backend, xp, t, stops = self.backend, self.backend.xp, self.times, self.stops
        one, u = xp.ones_like(t[0]), 2.0 ** -backend.precision(t)
        direction = backend.choose(t[-1] < t[0], -one, +one)
        # Traced times cannot raise for being out of order. Nothing then runs or succeeds.
        is_ordered = xp.all(direction * t[1:] >= direction * t[:-1]) & xp.isfinite(t[-1] - t[0])
        start, end, slack = direction * t[0], direction * t[-1], 0 * one
        if stops is not None:
            stops = direction * backend.reshape(
                stops, (*stops.shape, *[1] * (axes + 1 - stops.ndim))
            )
        if step is not None:
            slack = backend.at_most(4 * u * backend.detach(abs(start) + abs(end)), step / 100)
        roundoff, is_fixed = max(u, self.stops_roundoff), step is not None
        timeline = Timeline(
            backend, direction, start, end, stops, self.origin, roundoff, slack, is_fixed
        )
        return timeline, is_ordered


def real_beside(backend: Backend, name: str, x: Any, y: Array) -> Array:
    """A real argument in the library and precision of y."""
    owner, (_, x), _ = _accept.arrays({"y0": real_part(backend, y), name: x}, (name,))
    if owner is not backend or backend.is_complex(x):
        raise TypeError(f"{name} must be real, and in NumPy or in the library of y0")
    return x


def _values(backend: Backend, x: Any) -> Array | None:
    """An argument as doubles on the host, unless it is traced."""
    if find(x) in (None, NUMPY):
        return np.asarray(x, float)
    plain = x if backend.compiles_loops else backend.detach(x)
    return None if backend.is_tracked(plain) else backend.host_array(plain).astype(float)


def _has_dtype(x: Any, name: str) -> bool:
    return str(getattr(x, "dtype", "")).endswith(name)


def _warn_of_ties(stops: Array | None, times: Array | None) -> None:
    """f cannot be evaluated between equal stops, so each one's part of a jump stays unknown."""
    if stops is None or times is None:
        return
    stops = np.sort(np.atleast_1d(stops), axis=-1)
    is_inside = (stops > times.min()) & (stops < times.max())
    if np.any((stops[..., 1:] == stops[..., :-1]) & is_inside[..., 1:]):
        warn(
            "some tstops that need a gradient are equal, so they share the gradient of their jump "
            "equally, which may be far from right; move the switches a little apart, in f too"
        )


def _merge(values: Array) -> bool:
    """Whether single precision makes one time of two."""
    return bool(np.any(np.diff(values.astype(np.float32))[np.diff(values) != 0] == 0))


def _blur(values: Array) -> float:
    span, size = abs(values[-1] - values[0]), np.abs(values).max()
    return float(_SINGLE * size / span) if span and (size > _LATE * span or _merge(values)) else 0.0


def _blur_of_gaps(stops: Array | None, times: Array | None) -> float:
    """How much single precision changes the time between two stops, and so the size of a dose."""
    if stops is None:
        return 0.0
    stops = np.sort(np.atleast_1d(stops), axis=-1)
    if times is not None:
        stops = np.where((stops > times.min()) & (stops < times.max()), stops, np.nan)
    gaps, rounded = np.diff(stops), np.diff(stops.astype(np.float32).astype(float))
    is_gap = np.isfinite(gaps) & (gaps > _SAME_STOP * abs(stops[..., 1:]))
    return float(np.max(abs(rounded[is_gap] / gaps[is_gap] - 1), initial=0))


def _reads_time(f: Callable[..., Any], y: Array) -> bool:
    """Whether f makes any use of t. One that does not can be called without it."""
    try:
        f(None, y)
    except Exception:
        return True
    return False


def _stops_shape(backend: Backend, tstops: Any, y: Array, batch: Shape) -> Shape:
    """(k,), or (*batch, k)."""
    shape = tuple(real_beside(backend, "tstops", tstops, y).shape) or (1,)
    if (values := _values(backend, tstops)) is not None and np.isnan(values).any():
        raise ValueError("tstops holds NaN; to pad a row, use a time outside the interval, or inf")
    if len(shape) == 1:
        return shape
    pairs = zip(reversed(shape[:-1]), reversed(batch), strict=False)
    if len(shape) > len(batch) + 1 or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"tstops has shape {shape}, but must be (k,), or (*batch, k) for the batch's shape, "
            f"which with these batch_axes is {batch}; to give each system its own, set batch_axes"
        )
    return (*batch, shape[-1])
