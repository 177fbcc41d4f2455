"""From the arguments of `integrate` to its result, and to the reason for a failure."""

import math
from typing import Any

import numpy as np

from phimat._integrate.loop import State, solve
from phimat._integrate.output import Deferred, Immediate
from phimat_backends import Arrays, Backend, Shape, find

from .pose import pose


def run(f: Any, y0: Any, times: Any, *options: Any, max_steps: int) -> tuple[Arrays, str]:
    """The fields of a Solution, for the arguments of `pose`; and what to warn of, if anything."""
    stepper, state, layout, t, dtype = pose(f, y0, times, *options)
    backend, direction = stepper.backend, stepper.direction
    is_constant = not (find(times) is backend and backend.is_tracked(times))
    output = (Deferred if backend.compiles_loops else Immediate)(
        backend, stepper.method, direction * t, direction, stepper.control.slack, is_constant
    )
    y, state = solve(stepper, output, state, int(min(max_steps, 2**31 - 1)))
    y = backend.unrecorded("integrate", lambda: y)
    y = backend.cast(layout.outward(y, t.shape[0]), dtype)
    success, steps = (backend.xp.reshape(x, layout.batch) for x in (state.finished, state.steps))
    is_traced = backend.compiles_loops and backend.is_tracked(success)
    return (t, y, success, steps), "" if is_traced else _trouble(backend, state, layout.batch)


def failure(backend: Backend, state: State, system: int = 0) -> str:
    """When and why a system has stopped."""
    fields = backend.detach(state.point.t), state.running, state.spoiled
    t, running, spoiled = (backend.reshape(x, (-1,))[system] for x in fields)
    if running:
        cause = "it has taken max_steps steps; raise that, or loosen the tolerances"
    elif spoiled:
        cause = "f gives NaN or Inf, or the solution blows up"
    else:
        cause = "the step has become too small; the solution may blow up, or f be singular"
    return f"at t = {float(t):.9g}: {cause}"


def _trouble(backend: Backend, state: State, batch: Shape) -> str:
    if not backend.anywhere(~state.finished):
        return ""
    (failed,) = backend.xp.nonzero(~backend.reshape(state.finished, (-1,)))
    first, who = int(failed[0]), ""
    if batch:
        index = [int(i) for i in np.unravel_index(first, batch)]
        who = f" for {failed.shape[0]} of {math.prod(batch)} systems, as for {index}"
    return f"integrate failed{who} {failure(backend, state, first)}; y is NaN from there on"
