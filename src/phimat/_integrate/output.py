"""The solution at the times that were asked for, from the polynomials of the steps.

Where values can be read, each step gives its times at once. A compiled loop only files the steps
that have any, and they are evaluated after it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from phimat_backends import Array, Backend, each, real_part

from .step import Point, Step, StepMethod, Trial
from .timeline import Instant, Stride


class Cursor(NamedTuple):
    """How far the steps have come through the output times."""

    count: Array
    due: Array  # a little before the next


@dataclass(frozen=True)
class OutputTimes:
    backend: Backend
    times: Array  # multiplied by the direction, as the timeline's are
    slack: Array  # the timeline's
    is_constant: bool  # whether these and the stops surely need no derivative

    @property
    def are_only_ends(self) -> bool:
        return self.times.shape[0] <= 2

    def cursor(self, now: Instant) -> Cursor:
        backend, xp = self.backend, self.backend.xp
        times, time = backend.detach(self.times), backend.detach(now.time) + self.slack
        before, up_to = (xp.searchsorted(times, time, side=side) for side in ("left", "right"))
        count = backend.choose(now.lag < -self.slack, before, up_to)
        last = times.shape[0] - 1
        due = xp.take(times, backend.reshape(xp.where(count < last, count, last), (-1,)))
        return Cursor(count, backend.reshape(due, count.shape) - 2 * self.slack)

    def after(self, cursor: Cursor, now: Instant) -> Cursor:
        """The cursor at a later instant. Most steps pass no time, and search for none."""
        return self.backend.if_anywhere(now.time >= cursor.due, lambda _: self.cursor(now), cursor)

    def range(self, start: int, stop: int) -> Array:
        return self.backend.xp.arange(start, stop, device=self.backend.device(self.times))

    def have_come(self, count: Array, reached: Array, axes: int) -> Array:
        """A mask of the times that each system has reached, before a state of so many axes."""
        upright = (slice(None), *[None] * axes)
        is_counted = self.range(0, self.times.shape[0])[upright] < count
        return is_counted & (self.times[upright] <= reached + self.slack)


class Piece(NamedTuple):
    """An attempt, and so a piece of the solution if it is accepted."""

    stride: Stride
    step: Step
    trial: Trial

    def at(
        self, backend: Backend, method: StepMethod, times: Array, systems: Array = None
    ) -> Array:
        """The solution at some times: of all systems on a new first axis, or each of its own."""
        xp, (stride, step, trial) = backend.xp, self
        w, whole = method.terms(trial), method.linear_part(trial)
        times = backend.reshape(times, (-1, *[1] * (step.start.y.ndim - (systems is not None))))
        size, parts = whole.at_once(times), []
        for first in range(0, times.shape[0], size):
            part = slice(first, min(first + size, times.shape[0]))
            linear = whole
            arrays: list[Array] = [*stride.start, stride.length, step.start.y, step.h, *w]
            if systems is not None:
                linear = linear.of(systems[part])
                arrays = [x if x is None else xp.take(x, systems[part], axis=0) for x in arrays]
            time, lag, length, y, h, *terms = arrays
            theta = backend.cast(((times[part, ...] - time) - lag) / length, h.dtype)
            parts.append(method.between(linear, y, h, terms, theta, step.tolerances))
        return xp.concat(parts)

    def at_end(self, backend: Backend, method: StepMethod) -> Array:
        """The solution at the end, with its derivative in the time of that end."""
        stride, step, trial = self
        theta = backend.cast(stride.fraction(stride.end.time), step.h.dtype)
        theta = backend.with_derivative_of(backend.xp.ones_like(theta), theta)
        linear, w = method.linear_part(trial), method.terms(trial)
        return method.between(linear, step.start.y, step.h, w, theta, step.tolerances)


@dataclass(frozen=True)
class Written:
    """A list that grows at its head, and so leaves the states of a checkpoint as they were."""

    keys: Array  # time·systems + system
    values: Array
    older: "Written | None"


@dataclass(frozen=True)
class Immediate:
    backend: Backend
    method: StepMethod
    outputs: OutputTimes

    def begin(self, count: Array, start: Point, memory: Any) -> Written:
        """What has been written before the first step."""
        values = self.backend.xp.stack([start.y] * max(int(self.backend.xp.max(count)), 1))
        if count.ndim:
            values = self.backend.reshape(values, (-1, *start.y.shape[1:]))
        return Written(self.outputs.range(0, values.shape[0]), values, None)

    def write(
        self, written: Written, piece: Piece, memory: Any, first: Array, stop: Array
    ) -> Written:
        """That, and the solution at the times whose indices run from `first` to `stop`."""
        backend, xp, outputs = self.backend, self.backend.xp, self.outputs
        if not (xp.any(stop > first) if stop.ndim else stop > first):
            return written
        if not stop.ndim:
            first, stop, end = int(first), int(stop), piece.stride.end
            is_at_end = abs((outputs.times[stop - 1] - end.time) - end.lag) <= outputs.slack
            values = [piece.trial.end.y[None, ...]] if outputs.is_constant and is_at_end else []
            if first < (inside := stop - len(values)):
                values.insert(0, piece.at(backend, self.method, outputs.times[first:inside]))
            return Written(outputs.range(first, stop), xp.concat(values), written)
        first, new = (backend.reshape(x, (-1,)) for x in (first, stop - first))
        places, systems = xp.nonzero(outputs.range(0, int(xp.max(new)))[:, None] < new)
        places = places + xp.take(first, systems)
        values = piece.at(backend, self.method, xp.take(outputs.times, places), systems)
        return Written(places * new.shape[0] + systems, values, written)

    def end(self, written: Written, count: Array, start: Point, last: Point, memory: Any) -> Array:
        """The solution at all the times. After a failure, any value stands in for it."""
        xp, parts = self.backend.xp, [written]
        while parts[-1].older:
            parts.append(parts[-1].older)
        keys = xp.concat([part.keys for part in parts])
        values = xp.concat([part.values for part in parts])
        order = xp.argsort(keys)
        wanted = self.outputs.range(0, self.outputs.times.shape[0] * math.prod(count.shape))
        places = xp.searchsorted(xp.take(keys, order), wanted, side="right") - 1
        values = xp.take(values, xp.take(order, places), axis=0)
        return self.backend.reshape(values, (-1, *start.y.shape))


@dataclass(frozen=True)
class Ends:
    """With no time between the first and the last, there is nothing to write."""

    backend: Backend
    method: StepMethod
    outputs: OutputTimes

    def begin(self, count: Array, start: Point, memory: Any) -> None:
        return None

    def write(self, written: None, piece: Piece, memory: Any, first: Array, stop: Array) -> None:
        return None

    def end(self, written: None, count: Array, start: Point, last: Point, memory: Any) -> Array:
        return self.backend.xp.stack([start.y, last.y][: self.outputs.times.shape[0]])


class Record(NamedTuple):
    """What is filed of a step. Its Jacobian, too large, is found again from its inputs."""

    length: Array
    start: Instant
    h: Array
    y: Array
    end: Array
    terms: Any
    linear_inputs: Any


@dataclass(frozen=True)
class Deferred:
    """A step is filed under the first time that it gives."""

    backend: Backend
    method: StepMethod
    outputs: OutputTimes

    def begin(self, count: Array, start: Point, memory: Any) -> Record:
        xp, rows = self.backend.xp, self.outputs.times.shape[0]
        blank = self._at_rest(count, start, memory)
        return each(lambda x: xp.zeros((rows, *x.shape), dtype=x.dtype), blank)

    def write(self, files: Record, piece: Piece, memory: Any, first: Array, stop: Array) -> Record:
        backend, method, (stride, step, trial) = self.backend, self.method, piece
        terms, linear_inputs = method.terms(trial), method.linear_inputs(step.start, memory)
        record = Record(
            stride.length, stride.start, step.h, step.start.y, trial.end.y, terms, linear_inputs
        )
        place = backend.choose(
            stop > first, first, 0 * first + self.outputs.times.shape[0]
        )  # or none
        return each(lambda rows, x: backend.add_at(rows, place, x), files, record)

    def end(self, files: Record, count: Array, start: Point, last: Point, memory: Any) -> Array:
        backend, xp, method, outputs = self.backend, self.backend.xp, self.method, self.outputs

        def evaluate(record: Record, row: Any) -> tuple[Record, Array]:
            place, wanted, filed = row
            record = backend.choose(filed.length > 0, filed, record)
            length, (time, lag), h, y, end, terms, linear_inputs = record
            has_come = (place < count) & (length > 0)
            offset = xp.where(has_come, (wanted - time) - lag, 0)
            is_inside = (abs(offset - length) > outputs.slack) | (not outputs.is_constant)

            def inside(_: Array) -> Array:
                theta = backend.cast(offset / xp.where(has_come, length, 1), h.dtype)
                linear = method.rebuild(linear_inputs, y, h)
                return method.between(linear, y, h, terms, theta, lambda: (None, None))

            return record, backend.if_anywhere(is_inside, inside, end)

        rows = (
            outputs.range(1, outputs.times.shape[0]),
            outputs.times[1:],
            each(lambda x: x[1:], files),
        )
        values = backend.scan(evaluate, self._at_rest(count, start, memory), rows)
        return xp.concat([start.y[None, ...], values])

    def _at_rest(self, count: Array, start: Point, memory: Any) -> Record:
        """The record of a step of no length."""
        backend, method = self.backend, self.method
        zero = backend.xp.zeros_like(count, dtype=self.outputs.times.dtype)
        h = backend.cast(zero, real_part(backend, start.y).dtype)
        terms = [start.y if j in method.indices else None for j in range(method.indices[-1] + 1)]
        return Record(
            zero,
            Instant(zero, zero),
            h,
            start.y,
            start.y,
            terms,
            method.linear_inputs(start, memory),
        )
