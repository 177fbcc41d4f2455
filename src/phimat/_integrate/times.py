"""The times and stops of a call: checked, and held in a precision that can tell them apart.

Beside a state in single precision, times are double on NumPy, and elsewhere if they come as
doubles of that library or if single precision would blur them. A device without doubles counts
them from the first instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from phimat import _accept
from phimat_backends import NUMPY, Array, Backend, Shape, find, warn

from .clock import Clock
from .jacobian import is_function

_SINGLE = 2.0**-24
_LATE = 64  # times its length from zero, an interval costs single precision six bits


@dataclass(frozen=True)
class Times:
    backend: Backend
    given: Array
    times: Array  # less the origin, as the stops are
    stops: Array | None  # (k,), or (k, systems)
    origin: float
    stops_roundoff: float
    blur: float  # the spacing of the times in single precision, over the interval; 0 if it is fine
    is_constant: bool  # whether the times and the stops surely need no derivative

    @classmethod
    def of(
        cls, backend: Backend, times: Any, tstops: Any, y: Array, batch: Shape, may_widen: bool
    ) -> Self:
        own = real_beside(backend, "times", times := _accept.from_file(times), y)
        if own.ndim != 1 or not own.shape[0]:
            raise ValueError(
                f"times has shape {tuple(own.shape)}; pass a sequence such as [start, end], "
                "which begins with the time of y0"
            )
        dtype, origin, blur, is_single = own.dtype, 0.0, 0.0, backend.precision(y) == 24
        if (values := _values(backend, times)) is not None:
            gaps = np.diff(values)
            if not np.isfinite(values).all() or (np.any(gaps > 0) and np.any(gaps < 0)):
                raise ValueError("times must be finite, and in rising or falling order")
            blur = _blur(values) if is_single and not _has_dtype(times, "float32") else 0.0
        wants_double = backend is NUMPY or (find(times) is backend and _has_dtype(times, "float64"))
        if is_single and may_widen and (blur or wants_double):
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
        if tstops is not None:
            shape = _stops_shape(backend, tstops, y, batch)
            if math.prod(shape):
                stops = backend.xp.broadcast_to(held(tstops, origin), shape)
                stops = stops if len(shape) == 1 else backend.reshape(stops, (-1, shape[-1])).mT
                roundoff = _SINGLE if _has_dtype(tstops, "float32") else 0.0
                if find(tstops) is backend and backend.may_vary(tstops):
                    _warn_of_ties(_values(backend, tstops), values)
        is_tracked = any(find(x) is backend and backend.is_tracked(x) for x in (times, tstops))
        return cls(
            backend,
            held(times, 0.0),
            held(times, origin),
            stops,
            origin,
            roundoff,
            blur,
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
        """A user's function of (t, y), as one of the clock's time. A matrix stays as it is."""
        if not (self.origin and is_function(function)):
            return function
        return lambda t, y: function(t + self.origin, y)

    def first_value(self, f: Callable[..., Any], y: Array, batch: Shape, rtol: float) -> Any:
        """f at the start."""
        if self.origin and self.blur > 30 * rtol and _reads_time(f, y):
            warn(
                f"f gets t in single precision, which near {self.origin:.9g} is too coarse for the "
                "tolerance; count the times from the first, or use double precision"
            )
        return self.counted_from_origin(f)(self.first(y, batch), y)

    def clock(self, step: float | None, axes: int) -> tuple[Clock, Array]:
        """The clock, for times with this many axes; and whether the times are in order."""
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
        clock = Clock(backend, direction, start, end, stops, self.origin, roundoff, slack, is_fixed)
        return clock, is_ordered


def real_beside(backend: Backend, name: str, x: Any, y: Array) -> Array:
    """A real argument in the library and precision of y."""
    owner, (_, x), _ = _accept.arrays({"y0": backend.real(y), name: x}, (name,))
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
            "equally; list each time once, or move them a little apart"
        )


def _merge(values: Array) -> bool:
    """Whether single precision makes one time of two."""
    return bool(np.any(np.diff(values.astype(np.float32))[np.diff(values) != 0] == 0))


def _blur(values: Array) -> float:
    span, size = abs(values[-1] - values[0]), np.abs(values).max()
    return float(_SINGLE * size / span) if span and (size > _LATE * span or _merge(values)) else 0.0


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
            f"which with these batch_axes is {batch}"
        )
    return (*batch, shape[-1])
