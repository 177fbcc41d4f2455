"""The solution at the times that were asked for, from the polynomials of the steps.

Where values can be read, each step gives its times at once. A compiled loop only files the steps
that have any, and they are evaluated after it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from phimat_backends import Array, Backend

from .control import Clock
from .methods import Method, Point, Step, Trial


class Piece(NamedTuple):
    """An attempt, with the clock before it."""

    clock: Clock
    length: Array
    step: Step
    trial: Trial


def along(method: Method, piece: Piece, times: Array, systems: Array | None = None) -> Array:
    """The solution at some times: of all systems on a new first axis, or each of its own system."""
    backend, xp = method.backend, method.backend.xp
    clock, length, step, trial = piece
    w = method.tableau.solution.terms(trial.vectors)
    times = backend.reshape(times, (-1, *[1] * (step.start.y.ndim - (systems is not None))))
    size, parts = trial.linear.at_once(times), []
    for first in range(0, times.shape[0], size):
        part = slice(first, min(first + size, times.shape[0]))
        linear, arrays = trial.linear, [clock.time, clock.lag, length, step.start.y, step.h, *w]
        if systems is not None:
            linear = linear.of(systems[part])
            arrays = [x if x is None else xp.take(x, systems[part], axis=0) for x in arrays]
        time, lag, unit, y, h, *terms = arrays
        theta = ((times[part, ...] - time) - lag) / unit
        parts.append(method.between(linear, y, h, terms, theta, step.tolerances))
    return xp.concat(parts)


@dataclass(frozen=True)
class Output:
    backend: Backend
    method: Method
    times: Array  # multiplied by the direction, as the clock's are
    direction: Array
    slack: Array
    is_constant: bool  # whether the times surely need no derivative

    def reached(self, time: Array, lag: Array) -> Array:
        """How many of the times have come."""
        backend, xp = self.backend, self.backend.xp
        times, time = backend.detach(self.times), backend.detach(time) + self.slack
        before, up_to = (xp.searchsorted(times, time, side=side) for side in ("left", "right"))
        return backend.choose(lag < -self.slack, before, up_to)

    def is_at(self, time: Array, clock: Clock) -> Array:
        """Whether the end of a step can stand for the solution at a time."""
        return (abs((time - clock.time) - clock.lag) <= self.slack) & self.is_constant

    def begin(self, clock: Clock, start: Point) -> Any:
        """What has been written before the first step."""
        raise NotImplementedError

    def write(self, written: Any, piece: Piece, clock: Clock) -> Any:
        """That, and what an attempt adds to it. `clock` has moved if the attempt was accepted."""
        raise NotImplementedError

    def end(self, written: Any, first: Point, last: Point) -> Array:
        """The solution at all the times."""
        raise NotImplementedError

    def range(self, start: int, stop: int) -> Array:
        return self.backend.xp.arange(start, stop, device=self.backend.device(self.times))

    def until_failure(self, values: Array, count: Array, last: Point) -> Array:
        """NaN where a clock has not come, or has gone on without a system that shared it."""
        xp, upright = self.backend.xp, (slice(None), *[None] * last.y.ndim)
        has_come = self.range(0, values.shape[0])[upright] < count
        has_come = has_come & (self.times[upright] <= self.direction * last.t + self.slack)
        return xp.where(has_come, values, xp.full_like(last.y, math.nan))


@dataclass(frozen=True)
class Written:
    """A list that grows at its head, and so leaves the states of a checkpoint as they were."""

    count: Array
    due: Array  # the next time
    keys: Array  # time·systems + system
    values: Array
    older: "Written | None"


class Immediate(Output):
    def begin(self, clock: Clock, start: Point) -> Written:
        count = self.reached(clock.time, clock.lag)
        values = self.backend.xp.stack([start.y] * int(self.backend.xp.max(count)))
        if clock.time.ndim:
            values = self.backend.reshape(values, (-1, *start.y.shape[1:]))
        return self._written(count, self.range(0, values.shape[0]), values, None)

    def write(self, written: Written, piece: Piece, clock: Clock) -> Written:
        backend, xp = self.backend, self.backend.xp
        if not backend.anywhere(clock.time >= written.due):
            return written
        count = self.reached(clock.time, clock.lag)
        if not backend.anywhere(count > written.count):
            return written
        if not count.ndim:
            first, stop = int(written.count), int(count)
            values = [piece.trial.end.y[None, ...]] * bool(self.is_at(self.times[stop - 1], clock))
            if first < stop - len(values):
                values.insert(0, along(self.method, piece, self.times[first : stop - len(values)]))
            return self._written(count, self.range(first, stop), xp.concat(values), written)
        first, new = (backend.reshape(x, (-1,)) for x in (written.count, count - written.count))
        places, systems = xp.nonzero(self.range(0, int(xp.max(new)))[:, None] < new)
        places = places + xp.take(first, systems)
        values = along(self.method, piece, xp.take(self.times, places), systems)
        return self._written(count, places * new.shape[0] + systems, values, written)

    def _written(self, count: Array, keys: Array, values: Array, older: Written | None) -> Written:
        backend, xp = self.backend, self.backend.xp
        due = xp.take(self._due, backend.reshape(count, (-1,)))
        return Written(count, backend.reshape(due, count.shape), keys, values, older)

    @cached_property
    def _due(self) -> Array:
        xp, times = self.backend.xp, self.backend.detach(self.times)
        return xp.concat([times - 2 * self.slack, xp.full_like(times[:1], math.inf)])

    def end(self, written: Written, first: Point, last: Point) -> Array:
        xp, parts = self.backend.xp, [written]
        while parts[-1].older:
            parts.append(parts[-1].older)
        keys = xp.concat([part.keys for part in parts])
        values = xp.concat([part.values for part in parts])
        order = xp.argsort(keys)
        # What is missing comes after a failure, so any value may stand in for it here.
        wanted = self.range(0, self.times.shape[0] * math.prod(written.count.shape))
        places = xp.searchsorted(xp.take(keys, order), wanted, side="right") - 1
        values = xp.take(values, xp.take(order, places), axis=0)
        values = self.backend.reshape(values, (-1, *last.y.shape))
        return self.until_failure(values, written.count, last)


class Deferred(Output):
    """A step is filed under the first time that it gives. Its Jacobian, too large, is not."""

    def begin(self, clock: Clock, start: Point) -> tuple[Array, list[Array]]:
        xp, rows = self.backend.xp, self.times.shape[0]
        blank = [xp.zeros((rows, *x.shape), dtype=x.dtype) for x in self._at_rest(start, clock.lag)]
        return self.reached(clock.time, clock.lag), blank

    def write(self, written: tuple[Array, list[Array]], piece: Piece, clock: Clock) -> Any:
        backend, (first, files) = self.backend, written
        count = self.reached(clock.time, clock.lag)
        w = [v for v in self.method.tableau.solution.terms(piece.trial.vectors) if v is not None]
        before = piece.clock
        record = [piece.length, before.time, before.lag, *piece.step.start, piece.trial.end.y, *w]
        place = backend.choose(count > first, first, 0 * first + self.times.shape[0])  # or none
        return count, [backend.add_at(x, place, new) for x, new in zip(files, record, strict=True)]

    def end(self, written: tuple[Array, list[Array]], first: Point, last: Point) -> Array:
        backend, xp, method = self.backend, self.backend.xp, self.method
        count, files = written

        def evaluate(record: list[Array], row: Any) -> tuple[list[Array], Array]:
            place, wanted, filed = row
            record = [xp.where(filed[0] > 0, *pair) for pair in zip(filed, record, strict=True)]
            length, time, lag, t, y, f, end, *w = record
            has_come = (place < count) & (length > 0)
            offset = xp.where(has_come, (wanted - time) - lag, 0)
            is_inside = (abs(offset - length) > self.slack) | (not self.is_constant)

            def inside(_: Array) -> Array:
                h, theta = self.direction * length, offset / xp.where(has_come, length, 1)
                linear = method.linear(Point(t, y, f), h)
                terms = [None] * method.tableau.indices[0] + w
                return method.between(linear, y, h, terms, theta, lambda: (None, None))

            return record, backend.if_anywhere(is_inside, inside, end)

        rows = self.range(1, self.times.shape[0]), self.times[1:], [x[1:] for x in files]
        values = backend.scan(evaluate, self._at_rest(first, files[0][0]), rows)
        return self.until_failure(xp.concat([first.y[None, ...], values]), count, last)

    def _at_rest(self, start: Point, like: Array) -> list[Array]:
        """The record of a step of no length."""
        zero = self.backend.xp.zeros_like(like)
        return [zero, zero, zero, *start, start.y, *[start.y for _ in self.method.tableau.indices]]
