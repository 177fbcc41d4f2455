"""The exponential Rosenbrock method for `scipy.integrate.solve_ivp`. This module needs SciPy."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver, solve_ivp

from ._integrate.arguments import Options, set_up
from ._integrate.linear import Dense
from ._integrate.rosenbrock import Rosenbrock
from ._integrate.run import ROUNDING, failure
from ._phi_multiply import phi_multiply
from ._prepare import holding

__all__ = ["ExpRB54"]

# From values at a step's start and nodes to the fourth difference of their quartic, by quarters.
_FOURTH_DIFFERENCE = 24 / 4**4 * np.linalg.inv(np.vander([0, *Rosenbrock.nodes]))[0]
_TIGHTEST = 100 * np.finfo(float).eps  # as for SciPy's own methods


class ExpRB54(OdeSolver):
    """The method of `phimat.integrate` without a linear part, as a `method` of `solve_ivp`.

    Pass the class as `method`, and these options as keywords of `solve_ivp`, which supplies the
    other arguments. The result's `nlu` stays 0.

    Parameters
    ----------
    rtol : float
        The relative tolerance of each step.
    atol : array_like
        The absolute tolerance, for all entries or for each.
    first_step : float, optional
        The length to try first. By default it is estimated.
    max_step : float, optional
        The longest step. By default it is a tenth of the interval.
    jac : function or matrix, optional
        The Jacobian, dense or sparse. By default it comes from differences.
    jac_sparsity : (n, n) array_like or sparse matrix, optional
        Where the Jacobian may have entries.
    tstops : (k,) array_like, optional
        Times at which `fun` may jump, as in `integrate`.

    Warns
    -----
    RuntimeWarning
        If rounding has spoilt the slow modes, so that the tolerance is missed.

    Raises
    ------
    ValueError
        If `max_step` or `first_step` is not positive.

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
        jac_sparsity: Any = None,
        tstops: Any = None,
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

        end = np.clip(t_bound, -1e300, 1e300)  # an event may end an endless interval
        inner = np.sort(self.direction * np.asarray(_times_of_the_caller())) * self.direction
        options = Options(jac=jac, jac_sparsity=jac_sparsity, rtol=rtol, atol=atol, tstops=tstops)
        with np.errstate(all="ignore"):
            problem = set_up(rates, self.y, [t0, *inner, end], options)
        assert problem.stepper and problem.state
        self._layout, self._stepper, self._state = problem.layout, problem.stepper, problem.state
        length = self._state.proposal.length
        length = first_step or (length if np.isfinite(t_bound) else min(length, 1e-6))
        if max_step is not None:
            controller = replace(self._stepper.controller, longest=np.float64(min(max_step, 1e300)))
            self._stepper = replace(self._stepper, controller=controller)
        self._propose(min(length, max_step or np.inf))
        self._has_warned = False

    def _propose(self, length: float) -> None:
        proposal = self._state.proposal._replace(length=np.float64(length))
        self._state = self._state._replace(proposal=proposal)

    @np.errstate(all="ignore")
    def _step_impl(self) -> tuple[bool, str | None]:
        stepper, state, start = self._stepper, self._state, self._state.now.time
        # SciPy needs t to move, which a step below the spacing of floats does not do.
        while state.running and state.now.time == start:
            state, piece = stepper.attempt(state, None)
            self.njev += 1
        if state.now.time == start:
            return False, f"ExpRB54 failed {failure(stepper, state)}"
        if not (stepper.method.is_accurate(state.memory) or self._has_warned):
            self._has_warned = True
            warnings.warn(f"ExpRB54 has missed the tolerance: {ROUNDING}", RuntimeWarning, 3)
        self._y_old, self._state, self._piece = self.y, state, piece
        self._propose(min(state.proposal.length, self._resolving_length()))
        self.t = float(self.direction * state.now.time)
        self.y = self._layout.outward(state.point.y)
        return True, None

    def _resolving_length(self) -> float:
        """How long a step may be, for its ends to follow the solution as it has just run.

        The method itself would cross many periods of a linear oscillation at once. But SciPy looks
        for events only between the ends of steps, and its users plot those.
        """
        stride, step, trial = self._piece
        if stride.length < 1e3 * np.spacing(abs(stride.start.time)):
            return np.inf
        y = np.concatenate([[step.start.y], trial.stages.values])
        swing, size = abs(y - y[3]).max(axis=0), abs(y).max(axis=0)
        wiggle = abs(np.tensordot(_FOURTH_DIFFERENCE, y, 1))
        wiggle /= swing / 10 + 10 * self._stepper.tolerance.scale(size)
        length = stride.length * np.clip(wiggle.max() ** -0.25, 0.5, 4)
        # A step that a stop has cut short says nothing against the length before it.
        return np.inf if stride.arrives and length > 2 * stride.length else length

    def _dense_output_impl(self) -> DenseOutput:
        stride, step, trial = self._piece
        linear = trial.stages.linear
        hJ = linear.operator.T if isinstance(linear, Dense) else holding(linear.actions[0].args[1])
        terms = [v if v is None else v[0] for v in self._stepper.method.terms(trial)]
        start = self.direction * stride.start.time, self.direction * stride.start.lag
        ends = (self.t_old, self._y_old), (self.t, self.y)
        return _StepSolution(ends, start, step.h, step.start.y[0], hJ, terms)


def _times_of_the_caller() -> Any:
    """The `t_eval` of `solve_ivp`, at which pulses are looked for. It hands them to no method."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not solve_ivp.__code__:
        frame = frame.f_back
    times = frame.f_locals.get("t_eval") if frame else None
    return () if times is None else times


class _StepSolution(DenseOutput):
    """One step's exact solution of its linearised equation, with the polynomial remainder.

    It holds only arrays, so that it can be pickled.
    """

    def __init__(self, ends: Any, start: Any, h: float, y: Any, hJ: Any, terms: Any) -> None:
        super().__init__(ends[0][0], ends[1][0])
        self._ends, self._start, self._h = ends, start, h
        self._y, self._hJ, self._terms = y, hJ, terms

    def _call_impl(self, t: Any) -> Any:
        (time, lag), like = self._start, self._ends[0][1]
        y = self._y + phi_multiply(self._hJ, self._terms, ((t.ravel() - time) - lag) / self._h)
        if y.shape[-1] > like.size:  # the real parts, and then the imaginary
            y = y[:, : like.size] + 1j * y[:, like.size :]
        # The ends are the steps' own values, on which the search for an event relies.
        for end, value in self._ends:
            y[t.ravel() == end] = value
        return y.T.reshape(like.size, *t.shape)
