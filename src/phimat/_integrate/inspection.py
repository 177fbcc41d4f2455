"""Two things that an error estimate cannot tell by itself: a pulse in f, and noise in f.

A pulse between the stages is not seen at all. Noise is seen, but shorter steps do not cure it.
Nothing here carries a derivative.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phimat_backends import Array, Backend

from .control import Tolerance
from .equation import Equation
from .output import Piece
from .step import StepMethod, column, interpolant
from .timeline import Stride, Timeline

_GOLDEN = (math.sqrt(5) - 1) / 2  # a fraction of a step that is in step with no set of nodes
_SURPRISE = 0.02  # of its bend, by which a smooth function may miss its interpolant
_ENTRIES = 1 << 16  # of f that are sampled at once
_COMPILED_SAMPLES = 4  # at once, where their number must be known beforehand

# At this spacing, the fourth differences of a smooth f are far below the step's own error.
_WINDOWS = tuple(k / 64 for k in range(10))
_NOISE_CAP = 10  # times the tolerance of the largest entry so far: more noise is not excused
_FADING = 0.7  # of the noise that was measured before, at each new measurement


class Pulse(NamedTuple):
    """The search for the sample that departs the most from what the stages saw."""

    checked: Array  # how many of each system's samples
    size: Array
    fraction: Array  # of the step
    departure: Array


class Noise(NamedTuple):
    level: Array  # the error that noise causes in each entry, where that exceeds its tolerance
    peak: Array  # the largest entry that was met
    is_present: Array


def _interpolation(nodes: tuple[float, ...]) -> Array:
    """From values at the nodes to the coefficients of θ, θ², …"""
    factorials = [math.factorial(k) for k in range(1, len(nodes) + 1)]
    return interpolant(nodes).astype(float) / np.array(factorials)[:, None]


def _fourth_differences() -> Array:
    """Those of ten samples, in two windows that do not overlap."""
    return np.kron(np.eye(2), [1, -4, 6, -4, 1])


@dataclass(frozen=True)
class Inspector:
    backend: Backend
    equation: Equation
    method: StepMethod
    timeline: Timeline
    tolerance: Tolerance

    def pulse(
        self, piece: Piece, scale: Array, outputs: tuple[Array, Array, Array], wanted: Array
    ) -> Array:
        """The fraction of the step at which f does what the stages missed; or 1.

        `outputs` has the output times, and the range of their indices that the step passes. f is
        sampled there, and at one point more, in case the stages fell in step with a periodic
        forcing.
        """
        backend, tolerance = self.backend, self.tolerance

        def searched(one: Array) -> Array:
            found = self._search(piece, scale, outputs, wanted)

            def weighed(one: Array) -> Array:
                effect = self.method.worst_response(piece.step, piece.trial, found.departure)
                return backend.choose(tolerance.norm(effect, scale) > 1, found.fraction, one)

            return backend.if_anywhere(found.size > 0, weighed, one)

        return backend.if_anywhere(wanted, searched, backend.detach(0 * piece.step.h) + 1)

    def _search(
        self, piece: Piece, scale: Array, outputs: tuple[Array, Array, Array], wanted: Array
    ) -> Pulse:
        """The state is held still, so that no φⱼ is needed and an f that ignores t passes at once.

        Only the entries with a constant rate move on, since they may be a model's own clock.
        """
        backend, xp, detach = self.backend, self.backend.xp, self.backend.detach
        (times, first, stop), stride = outputs, piece.stride
        (_, y, F), (_, y_end, F_end) = (map(detach, x) for x in (piece.step.start, piece.trial.end))
        motion = xp.where((F_end == F) & (F != 0), y_end - y, 0 * y)
        count = backend.choose(wanted, stop - first + 1, 0 * first)
        at_once = _COMPILED_SAMPLES
        if not backend.compiles_loops:
            at_once = min(int(xp.max(count)), max(_ENTRIES // math.prod(y.shape), 1))

        def changes(fractions: Array) -> Array:
            return self._samples(stride, fractions, y, motion) - F

        def search(found: Pulse) -> Pulse:
            offsets = xp.arange(at_once, dtype=first.dtype, device=backend.device(first))
            index = found.checked + backend.reshape(offsets, (-1, *[1] * first.ndim))
            is_output = index < count - 1
            places = backend.reshape(xp.where(is_output, first + index, 0), (-1,))
            fractions = detach(
                stride.fraction(backend.reshape(xp.take(times, places), index.shape))
            )
            # The stages saw the step's end themselves.
            fractions = xp.where(is_output & (fractions < 0.999), fractions, _GOLDEN)
            samples = changes(fractions)

            def compared(found: Pulse) -> Pulse:
                nodes = backend.constant(fractions, column, self.method.error_nodes, first.ndim)
                worst = self._worst(nodes, changes(nodes), fractions, samples, scale)
                return backend.choose(
                    wanted & (worst[0] > found.size), Pulse(found.checked, *worst), found
                )

            found = backend.if_anywhere(samples != 0, compared, found)
            return found._replace(checked=found.checked + at_once)

        zero = detach(0 * piece.step.h)
        start = Pulse(0 * count, zero, zero + 1, xp.zeros_like(y))
        return backend.while_anywhere(lambda found: found.checked < count, search, start)

    def _worst(
        self, nodes: Array, seen: Array, fractions: Array, samples: Array, scale: Array
    ) -> tuple[Array, Array, Array]:
        """The size, place and value of the largest departure of samples from what was seen."""
        backend, xp = self.backend, self.backend.xp
        nodes, theta = self._beside(nodes, scale), self._beside(fractions, scale)
        table = backend.constant(seen, _interpolation, self.method.error_nodes)
        expected = 0 * samples
        for coefficient in backend.unstack(backend.combine(table, seen))[::-1]:
            expected = (expected + coefficient) * theta
        bend = xp.max(abs(seen - nodes * seen[-1, ...]), axis=0)
        departures = samples - expected
        departures = xp.where(abs(departures) > _SURPRISE * bend, departures, 0.0)

        axes = self.tolerance.axes or tuple(range(1, samples.ndim))
        sizes = xp.max(abs(departures) / scale, axis=axes, keepdims=True)
        size = xp.max(sizes, axis=0)
        theta = xp.where(sizes == size, theta, 1.0)
        fraction = xp.min(theta, axis=0)
        departure = xp.sum(xp.where(theta == fraction, departures, 0.0), axis=0)
        return self.tolerance.largest(size), self.tolerance.largest(fraction), departure

    def noise(self, piece: Piece, known: Noise, wanted: Array) -> Noise:
        """How much error the noise in f causes, as from single precision inside it.

        It shows in fourth differences at the start of the step, after Moré and Wild (SIAM J. Sci.
        Comput. 33, 2011). A jump would show too, but only in one of two windows.
        """
        backend, xp, tolerance = self.backend, self.backend.xp, self.tolerance

        def measured(known: Noise) -> Noise:
            stride, step, trial = piece
            y, end = backend.detach(step.start.y), backend.detach(trial.end.y)
            fractions = backend.constant(stride.length, column, _WINDOWS, stride.length.ndim)
            samples = self._samples(stride, fractions, y, end - y)
            table = backend.constant(y, _fourth_differences)
            one, other = (
                abs(backend.detach(self.method.response(step, trial, difference)))
                for difference in backend.unstack(backend.combine(table, samples - samples[0, ...]))
            )
            peak = xp.maximum(known.peak, tolerance.largest(abs(y)))
            level = xp.minimum(2 * xp.minimum(one, other), _NOISE_CAP * tolerance.scale(peak))
            level = xp.where(level > _FADING * known.level, level, _FADING * known.level)
            level = xp.where(level > tolerance.scale(abs(y)), level, 0.0)
            return backend.choose(wanted, Noise(level, peak, tolerance.largest(level) > 0), known)

        return backend.if_anywhere(wanted, measured, known)

    def _samples(self, stride: Stride, fractions: Array, y: Array, motion: Array) -> Array:
        """f at some fractions of a step, along a straight line from y."""
        times = self.backend.detach(self.timeline.times_at(stride, fractions))
        states = y + self._beside(fractions, y) * motion
        return self.backend.detach(self.equation.rates_of_each(times, states))

    def _beside(self, fractions: Array, y: Array) -> Array:
        """Fractions of a step on a first axis, so that they multiply a state."""
        fractions = self.backend.cast(fractions, self.tolerance.atol.dtype)
        return self.backend.reshape(
            fractions, (*fractions.shape, *[1] * (y.ndim + 1 - fractions.ndim))
        )
