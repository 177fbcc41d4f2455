"""The loop: attempts, each accepted or rejected for each system, until all have ended."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

from phimat_backends import Array, Backend

from .control import Controller, Proposal, Tolerance
from .equation import Equation
from .inspection import Inspector, Noise
from .output import Cursor, OutputTimes, Piece
from .step import Point, Step, StepMethod, column
from .timeline import TINY_TIME, Instant, Segment, Stride, Timeline

_INSPECTION = 32  # attempts between the costly checks, which then add a few percent
_INSPECTION_IN_NOISE = 4  # while noise is excused, so that its level keeps up with the solution
_TOO_GOOD = 1e-3  # an error so small that the stages may have seen nothing
_HOPELESS = 1e30  # stands for the error of a step that has met a NaN


class LoopState(NamedTuple):
    """All that changes from one attempt to the next."""

    now: Instant
    segment: Segment
    proposal: Proposal
    point: Point  # the last one that was accepted
    reached: Array  # its time, which lags `now` for a failed system whose time was shared
    cursor: Cursor
    memory: Any  # the method's
    noise: Noise
    attempts: Array
    steps: Array
    finished: Array
    running: Array
    met_nan: Array  # or an infinity, in the last attempt
    written: Any = None  # by the output
    progress: Array = None  # the first time, the time that all have reached, and the last


class Verdict(NamedTuple):
    """What follows from an attempt."""

    accepted: Array
    finite: Array
    goes_on: Array
    proposal: Proposal
    memory: Any
    noise: Noise


@dataclass(frozen=True)
class Stepper:
    backend: Backend
    equation: Equation
    method: StepMethod
    timeline: Timeline
    tolerance: Tolerance
    controller: Controller
    inspector: Inspector
    outputs: OutputTimes
    is_shared: bool  # whether the systems take the same steps, so that they can share their weights

    @cached_property
    def _shortest(self) -> float:
        """The length below which h·f could not be formed."""
        return TINY_TIME if self.backend.precision(self.equation.y0) == 24 else 1e-300

    def start(self, y: Array, is_valid: Array) -> LoopState:
        backend, xp, timeline, tolerance = (
            self.backend,
            self.backend.xp,
            self.timeline,
            self.tolerance,
        )
        size = abs(backend.detach(y))
        each = tolerance.largest(xp.zeros_like(size, dtype=timeline.start.dtype))
        time = timeline.start if self.is_shared else timeline.start + each
        zero, segment = 0 * backend.detach(time), timeline.segment_from(time)
        point = self.equation.point(timeline.time_for_f(time, segment) + each, y)
        finite = tolerance.is_finite(y, point.f)
        if timeline.is_fixed:
            proposal = self.controller.fresh(zero + self.controller.longest)
        else:
            proposal = self.controller.first(tolerance, y, point.f)
        count = xp.zeros_like(each, dtype=backend.default_dtype(y, "integral")) + 0
        nowhere = finite & ~finite
        return LoopState(
            now=Instant(time, zero),
            segment=segment,
            proposal=proposal,
            point=point,
            reached=backend.detach(time) + each,
            cursor=self.outputs.cursor(Instant(time, zero)),
            memory=self.method.begin(backend.cast(zero, size.dtype), y),
            noise=Noise(xp.zeros_like(size), tolerance.largest(size), is_present=nowhere),
            attempts=count,
            steps=count,
            finished=is_valid & finite & (time == timeline.end),
            running=is_valid & finite & (time < timeline.end),
            met_nan=~finite,
        )

    def attempt(self, state: LoopState, mask: Array | None) -> tuple[LoopState, Piece]:
        """The state after one more attempt, and the solution along it.

        The systems in the mask are known to meet a NaN, and so fail without any work.
        """
        backend, choose, running = self.backend, self.backend.choose, state.running
        busy = running if mask is None else running & ~mask
        stride = self.timeline.stride(
            state.now, state.segment, state.proposal.length, state.point.t
        )
        step = self._step(state.point, stride, busy)
        trial = self.method.attempt(step, state.memory)
        piece, later = Piece(stride, step, trial), self.outputs.after(state.cursor, stride.end)
        finite = busy & self.tolerance.is_finite(trial.end.y, trial.end.f)
        if self.timeline.is_fixed:
            verdict = self._judge_fixed(state, piece, finite)
        else:
            verdict = self._judge(state, piece, later, finite)

        accepted = verdict.accepted
        arrived = accepted & stride.arrives
        is_last = arrived & (stride.end.time >= self.timeline.end)
        state = LoopState(
            now=stride.end if self.is_shared else choose(accepted, stride.end, state.now),
            segment=state.segment,
            proposal=verdict.proposal,
            point=choose(accepted, trial.end, state.point),
            reached=choose(accepted, backend.detach(stride.end.time), state.reached),
            cursor=later if self.is_shared else choose(accepted, later, state.cursor),
            memory=verdict.memory,
            noise=verdict.noise,
            attempts=state.attempts + 1,
            steps=choose(accepted, state.steps + 1, state.steps),
            finished=state.finished | is_last,
            running=verdict.goes_on & ~is_last,
            met_nan=choose(running, ~verdict.finite, state.met_nan),
            written=state.written,
            progress=state.progress,
        )
        restarts = arrived & ~is_last
        return backend.if_anywhere(restarts, partial(self._restart, piece, restarts), state), piece

    def _step(self, start: Point, stride: Stride, busy: Array) -> Step:
        backend, length = self.backend, stride.length
        h = backend.cast(self.timeline.direction * length, self.tolerance.atol.dtype)
        nodes = backend.constant(length, column, self.method.nodes, start.t.ndim)
        times = backend.choose(busy, self.timeline.times_at(stride, nodes), start.t + 0 * nodes)
        if not self.is_shared:
            h = backend.choose(busy, h, 0 * h)
        if self.timeline.is_fixed or backend.compiles_loops:
            return Step(start, h, times, ~busy, lambda: (None, None))
        return Step(start, h, times, ~busy, partial(self.tolerance.for_actions, start.y))

    def _scale(self, piece: Piece) -> Array:
        """The tolerance of each entry."""
        detach, before, after = self.backend.detach, piece.step.start.y, piece.trial.end.y
        return self.tolerance.scale(
            self.backend.xp.maximum(abs(detach(before)), abs(detach(after)))
        )

    def _judge_fixed(self, state: LoopState, piece: Piece, finite: Array) -> Verdict:
        """A fixed step is repeated only if the method has found a better Jacobian."""
        _, step, trial = piece
        is_due, zero = finite & (state.attempts % _INSPECTION == 0), 0 * state.noise.peak
        error, memory = self.method.verify(step, trial, zero, self._scale(piece), is_due)
        return Verdict(finite & (error <= 1), finite, finite, state.proposal, memory, state.noise)

    def _judge(self, state: LoopState, piece: Piece, later: Cursor, finite: Array) -> Verdict:
        backend, choose, controller = self.backend, self.backend.choose, self.controller
        (stride, step, trial), old, zero = piece, state.proposal, 0 * state.noise.peak
        is_due = finite & (state.attempts % _INSPECTION == _INSPECTION // 2)
        in_noise = finite & state.noise.is_present & (state.attempts % _INSPECTION_IN_NOISE == 0)
        noise = self.inspector.noise(piece, state.noise, is_due | in_noise)
        scale = self._scale(piece) + noise.level

        error = self.tolerance.norm(trial.error, scale) / self.method.order.margin
        finite = finite & (error == error)
        error = choose(finite & (error < _HOPELESS), error, zero + _HOPELESS)
        error, memory = self.method.verify(step, trial, error, scale, is_due)

        fraction = self._until_pulse(state, piece, later, scale, error)
        accepted = (error <= 1) & (fraction == 1)

        length = stride.length
        new = controller.adapt(old, length, backend.cast(error, length.dtype), accepted)
        new = controller.overruled(new, fraction < 1, backend.cast(fraction, length.dtype) * length)
        # A step that a stop has cut short is no reason for the next to be short.
        new = controller.overruled(
            new, accepted & stride.arrives, backend.at_least(new.length, old.length)
        )
        goes_on = state.running & (new.length > self.timeline.shortest(state.now) + self._shortest)
        return Verdict(accepted, finite, goes_on, choose(state.running, new, old), memory, noise)

    def _until_pulse(
        self, state: LoopState, piece: Piece, later: Cursor, scale: Array, error: Array
    ) -> Array:
        """Before a step is accepted, f is looked at between its stages. This much of it is safe."""
        if self.outputs.are_only_ends and not self.method.has_regular_nodes:
            return 0 * error + 1
        wanted = (later.count > state.cursor.count) & (not self.outputs.are_only_ends)
        if self.method.has_regular_nodes:
            is_longest = piece.stride.length >= self.controller.longest
            wanted = wanted | (error < _TOO_GOOD) | is_longest
        outputs = self.outputs.times, state.cursor.count, later.count
        return self.inspector.pulse(piece, scale, outputs, wanted & (error <= 1))

    def _restart(self, piece: Piece, restarts: Array, state: LoopState) -> LoopState:
        """Enter the next segment, in which f may have jumped."""
        backend, choose, timeline = self.backend, self.backend.choose, self.timeline
        time, (t, y, _) = state.now.time, state.point
        segment = choose(time >= state.segment.end, timeline.segment_from(time), state.segment)
        if not self.outputs.is_constant:
            # The lengths are constants, so this is where the derivative in a stop comes in.
            y = choose(
                restarts, backend.with_derivative_of(y, piece.at_end(backend, self.method)), y
            )
        t = choose(restarts, timeline.time_for_f(time, segment), t)
        point = self.equation.point(t, y)
        fails = restarts & ~self.tolerance.is_finite(point.y, point.f)
        return state._replace(
            segment=segment,
            point=choose(restarts & ~fails, point, state.point),
            running=state.running & ~fails,
            met_nan=state.met_nan | fails,
        )
