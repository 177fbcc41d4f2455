"""The loop: attempts, each accepted or rejected for each system, until all have ended."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from phimat_backends import Array, Backend

from .control import Clock, Control
from .methods import Method, Point, RungeKutta, Step
from .output import Output, Piece


class State(NamedTuple):
    clock: Clock
    point: Point  # the last one that was accepted
    kept: Any  # by the method
    written: Any  # by the output
    steps: Array
    finished: Array
    running: Array
    spoiled: Array  # by an infinity or a NaN in the last attempt


@dataclass(frozen=True)
class Stepper:
    backend: Backend
    method: Method
    control: Control
    direction: Array

    @property
    def is_shared(self) -> bool:
        """Whether the systems have one clock, so that equal steps can share their weights."""
        return self.control.is_fixed and isinstance(self.method, RungeKutta)

    def start(self, t: Array, y: Array) -> State:
        backend, xp, control = self.backend, self.backend.xp, self.control
        zero = control.largest(xp.zeros_like(backend.real(y)))
        f = self.method.f(t + zero, y) + 0
        finite = control.is_finite(y, f)
        clock = control.start(self.direction * (t if self.is_shared else t + zero), y, f)
        finished = finite & (clock.time == control.end)
        running = finite & (clock.time < control.end)
        kept = self.method.prepare(clock.length, y)
        steps = xp.zeros_like(zero, dtype=backend.default_dtype(y, "integral"))
        return State(clock, Point(t + zero, y, f), kept, None, steps, finished, running, ~finite)

    def attempt(self, state: State, veto: Array | None) -> tuple[State, Piece]:
        """The state after one more attempt, and the solution along it."""
        backend, control, choose = self.backend, self.control, self.backend.choose
        clock, start, running = state.clock, state.point, state.running
        busy = running if veto is None else running & ~veto
        length, later, last = control.plan(clock)
        h, arrival = self.direction * length, self.direction * later.time
        if not self.is_shared:
            h, arrival = choose(busy, h, 0 * h), choose(busy, arrival, start.t)
        step = Step(start, h, arrival, ~busy, lambda: control.for_actions(start.y))
        trial = self.method.attempt(step, state.kept)

        accepted = finite = busy & control.is_finite(trial.end.y, trial.end.f)
        if control.is_fixed:
            clock = later if self.is_shared else choose(accepted, later, clock)
            goes_on = accepted
        else:
            error = control.measure(trial.error, start.y, trial.end.y)
            finite = finite & backend.xp.isfinite(error)
            accepted = finite & (error <= 1)
            error = choose(finite, error, 0 * length + 1e30)
            adapted = control.adapt(choose(accepted, later, clock), length, error, accepted)
            clock = choose(running, adapted, clock)
            goes_on = running & control.can_go_on(clock)
        piece = Piece(state.clock, length, step, trial)
        state = State(
            clock,
            choose(accepted, trial.end, start),
            trial.kept,
            state.written,
            choose(accepted, state.steps + 1, state.steps),
            state.finished | (accepted & last),
            goes_on & ~(accepted & last),
            choose(running, ~finite, state.spoiled),
        )
        return state, piece


def solve(stepper: Stepper, output: Output, state: State, most: int) -> tuple[Array, State]:
    """The solution at the output's times, and the state at the end."""
    backend = stepper.backend

    def advance(state: State, veto: Array | None) -> State:
        with backend.context(state.point.y):  # here, for a checkpoint runs it again later
            state, piece = stepper.attempt(state, veto)
            written = output.write(state.written, piece, state.clock)
        return state if written is state.written else state._replace(written=written)

    first = state._replace(written=output.begin(state.clock, state.point))
    last = backend.iterate(advance, first, most)
    return output.end(last.written, first.point, last.point), last
