"""The exponential Rosenbrock method for `scipy.integrate.solve_ivp`. This module needs SciPy."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from ._integrate.output import Piece, along
from ._ode.pose import Problem, pose
from ._ode.run import failure

__all__ = ["ExpRB54"]

_QUARTERS = np.array([0.25, 0.5, 0.75])
_TIGHTEST = 100 * np.finfo(float).eps  # as for SciPy's own methods


class ExpRB54(OdeSolver):
    """The method of `phimat.integrate` without a linear part, as a `method` of `solve_ivp`.

    It takes `jac` (a function or a constant; dense or sparse), `rtol`, `atol`, `first_step` and
    `max_step` as Radau does. By default no step is longer than a tenth of the interval.
    `nlu` stays 0.

    Examples
    --------
    >>> import phimat
    >>> from scipy.integrate import solve_ivp
    >>> def f(t, y):
    ...     return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]
    >>> solve_ivp(f, (0, 2000), [2, 0], method=phimat.ivp.ExpRB54, rtol=1e-6).y[0, -1].round(3)
    np.float64(1.706)
    """

    y: Any

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Any,
        t_bound: float,
        max_step: float | None = None,
        rtol: Any = 1e-3,
        atol: Any = 1e-6,
        jac: Any = None,
        vectorized: bool = False,
        first_step: float | None = None,
        **extraneous: Any,
    ) -> None:
        if unused := [name for name, value in extraneous.items() if value is not None]:
            warnings.warn(f"these have no effect on ExpRB54: {', '.join(unused)}", stacklevel=3)
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        for name, length in (("max_step", max_step), ("first_step", first_step)):
            if length is not None and not length > 0:
                raise ValueError(f"{name} is {length!r}, but must be positive")
        if (rtol := float(np.min(rtol))) < _TIGHTEST:
            rtol = _TIGHTEST
            warnings.warn(f"rtol is too small for the precision; using {rtol:.1e}", stacklevel=3)
        if not self.n:
            return

        def rates(t: float, y: Any) -> Any:
            return np.broadcast_to(value, y.shape) if (value := self.fun(t, y)).ndim == 0 else value

        span = [t0, np.clip(t_bound, -1e300, 1e300)]  # an event may end an endless interval
        with np.errstate(all="ignore"):
            problem = pose(rates, self.y, span, None, None, jac, rtol, atol, None, 0)
        stepper, state = problem.stepper, problem.state
        length = state.clock.length if np.isfinite(t_bound) else min(state.clock.length, 1e-6)
        length = np.float64(first_step or length)
        if max_step is not None:
            control = replace(stepper.control, longest=np.float64(max_step))
            stepper, length = replace(stepper, control=control), min(length, control.longest)
        self._problem = problem._replace(stepper=stepper)
        self._state = state._replace(clock=state.clock._replace(length=length))

    @np.errstate(all="ignore")
    def _step_impl(self) -> tuple[bool, str | None]:
        stepper, state = self._problem.stepper, self._state
        while state.running and state.steps == self._state.steps:
            state, self._piece = stepper.attempt(state, None)
            self.njev += 1
        if state.steps == self._state.steps:
            return False, f"ExpRB54 failed {failure(stepper.backend, state)}"
        length = min(state.clock.length, self._resolving_length())
        self._state = state._replace(clock=state.clock._replace(length=length))
        self.t, self.y = float(state.point.t), self._problem.layout.outward(state.point.y)
        return True, None

    def _resolving_length(self) -> float:
        """How long a step may be, for its ends to follow the solution as it has just run.

        The method itself would cross many periods of a linear oscillation at once. But SciPy looks
        for events only between the ends of steps, and its users plot those.
        """
        stepper, (clock, length, step, trial) = self._problem.stepper, self._piece
        if length < 1e3 * np.spacing(abs(clock.time)):
            return np.inf
        inside = along(stepper.method, self._piece, clock.time + length * _QUARTERS)
        y = np.concatenate([[step.start.y], inside, [trial.end.y]])
        swing, size = abs(y - y[2]).max(axis=0), abs(y).max(axis=0)
        wiggle = abs(np.diff(y, 4, axis=0)) / (swing / 10 + 10 * stepper.control.scale(size))
        return length * np.clip(wiggle.max() ** -0.25, 0.5, 4)

    def _dense_output_impl(self) -> DenseOutput:
        return _Along(self.t_old, self.t, self._problem, self._piece)


class _Along(DenseOutput):
    """One step's exact solution of its linearised equation, with the polynomial remainder."""

    def __init__(self, t_old: float, t: float, problem: Problem, piece: Piece) -> None:
        super().__init__(t_old, t)
        self._problem, self._piece = problem, piece

    def _call_impl(self, t: Any) -> Any:
        stepper, layout = self._problem.stepper, self._problem.layout
        # The ends are the steps' own values, on which the search for an event relies.
        for point in (self._piece.step.start, self._piece.trial.end):
            if not t.ndim and t == point.t:
                return layout.outward(point.y).copy()
        if not t.size:
            return np.empty((*layout.system, 0))
        with np.errstate(all="ignore"):
            y = along(stepper.method, self._piece, stepper.direction * t.reshape(-1))
        return layout.outward(y, *t.shape).T
