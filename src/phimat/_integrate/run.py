"""A whole call of `integrate`: the loop to its end, the result, and the reason for a failure."""

import math
from typing import Any

import numpy as np

from phimat_backends import Array, Arrays, Backend, Shape

from .arguments import Options, set_up
from .loop import LoopState, Stepper
from .output import Deferred, Ends, Immediate

ROUNDING = (
    "the equation is so stiff, for the precision, that rounding has spoilt its slow modes; "
    "slow the fastest rates down, take an implicit method such as Radau, or leave single precision"
)


def run(f: Any, y0: Any, times: Any, options: Options) -> tuple[Arrays, str]:
    """The fields of a Solution; and what to warn of, if anything."""
    backend, layout, t, stepper, state, dtype = set_up(f, y0, times, options)
    xp, batch = backend.xp, layout.batch
    if stepper is None or state is None:  # there are no entries
        y = xp.zeros((t.shape[0], *batch, *layout.system), dtype=dtype, device=backend.device(t))
        steps = xp.zeros(
            batch, dtype=backend.default_dtype(t, "integral"), device=backend.device(t)
        )
        return (t, y, steps == 0, steps), ""

    bar = ProgressBar() if options.progress else None
    try:
        y, state = _solve(stepper, state, int(min(options.max_steps, 2**31 - 1)), bar)
    finally:
        if bar and not backend.compiles_loops:
            bar.show(None)
    has_come = stepper.outputs.have_come(state.cursor.count, state.reached, state.point.y.ndim)
    y = backend.cast(layout.outward(xp.where(has_come, y, math.nan), t.shape[0]), dtype)
    y = backend.unrecorded("integrate", lambda: y)

    is_finite = xp.all(xp.isfinite(y), axis=(0, *range(1 + len(batch), y.ndim)))
    is_accurate = state.finished & stepper.method.is_accurate(state.memory)
    success, steps = xp.reshape(is_accurate, batch) & is_finite, xp.reshape(state.steps, batch)
    is_traced = backend.compiles_loops and backend.is_tracked(success)
    trouble = "" if is_traced else _trouble(stepper, state, success, batch)
    return (t, y, success, steps), trouble


def _solve(
    stepper: Stepper, state: LoopState, most: int, bar: "ProgressBar | None"
) -> tuple[Array, LoopState]:
    """The solution at the output times, and the state at the end."""
    backend, xp, timeline = stepper.backend, stepper.backend.xp, stepper.timeline
    kind: Any = Deferred if backend.compiles_loops else Immediate
    if stepper.outputs.are_only_ends and stepper.outputs.is_constant:
        kind = Ends
    output = kind(backend, stepper.method, stepper.outputs)

    def with_progress(state: LoopState) -> LoopState:
        slowest = xp.min(xp.where(state.running | state.met_nan, state.reached, timeline.end))
        return state._replace(
            progress=backend.detach(
                timeline.direction * xp.stack([timeline.start, slowest, timeline.end])
            )
        )

    def advance(old: LoopState, mask: Array | None) -> LoopState:
        with backend.context(old.point.y):  # here, for a checkpoint runs it again later
            new, piece = stepper.attempt(old, mask)
            written = output.write(
                old.written, piece, old.memory, old.cursor.count, new.cursor.count
            )
        new = new if written is old.written else new._replace(written=written)
        return with_progress(new) if bar else new

    first = state._replace(written=output.begin(state.cursor.count, state.point, state.memory))
    first = with_progress(first) if bar else first
    last = backend.iterate(advance, first, most, bar.show if bar else None)
    return output.end(last.written, last.cursor.count, first.point, last.point, first.memory), last


class ProgressBar:
    """A bar of the time reached. Compiled code opens a new one each time that it runs."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm; pip install tqdm") from error
        self._open, self._bar = tqdm, None

    def show(self, progress: Any) -> None:
        """Show the first time, the time reached and the last; or close the bar, for None."""
        bar: Any = self._bar
        if progress is None:
            self._bar = bar and bar.close()
            return
        first, reached, last = (float(progress[i]) for i in range(3))
        if bar is None:
            shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            bar = self._bar = self._open(total=1.0, bar_format=shape, miniters=0)
        bar.set_description_str(f"t = {reached:.6g}", refresh=False)
        bar.update(min((reached - first) / (last - first), 1.0) - bar.n)


def failure(stepper: Stepper, state: LoopState, system: int = 0) -> str:
    """When and why a system has stopped."""
    backend = stepper.backend
    fields = (
        backend.detach(stepper.timeline.direction * state.reached),
        state.running,
        state.met_nan,
    )
    t, running, met_nan = (backend.reshape(x, (-1,))[system] for x in fields)
    if running:
        cause = "it has taken max_steps steps; raise that, or loosen the tolerances"
    elif met_nan:
        cause = "f gives NaN or Inf, or the solution blows up"
    else:
        cause = "the step has become too small; the solution may blow up, or f be singular"
    return f"at t = {float(t) + stepper.timeline.origin:.9g}: {cause}"


def _trouble(stepper: Stepper, state: LoopState, success: Array, batch: Shape) -> str:
    backend: Backend = stepper.backend
    if backend.xp.all(success):
        return ""
    (failed,) = backend.xp.nonzero(~backend.reshape(success, (-1,)))
    first, who = int(failed[0]), ""
    if batch:
        index = [int(i) for i in np.unravel_index(first, batch)]
        who = f" for {failed.shape[0]} of {math.prod(batch)} systems, as for {index}"
    if not backend.reshape(state.finished, (-1,))[first]:
        return f"integrate failed{who} {failure(stepper, state, first)}; y is NaN from there on"
    is_accurate = state.finished & stepper.method.is_accurate(state.memory)
    if not backend.reshape(is_accurate, (-1,))[first]:
        return f"integrate has missed the tolerance{who}: {ROUNDING}"
    return f"integrate failed{who}: y overflows at some of the times; choose other units"
