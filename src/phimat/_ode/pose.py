"""The arguments of `integrate`, checked and made into a method, its control and a first state."""

import math
from typing import Any, NamedTuple

import numpy as np

from phimat import _accept, _prepare
from phimat._integrate.control import Control
from phimat._integrate.layout import Layout
from phimat._integrate.linear import Acting
from phimat._integrate.loop import State, Stepper
from phimat._integrate.methods import Method, Rosenbrock, RungeKutta
from phimat_backends import NUMPY, Array, Backend, find

from .equation import Equation, action_of, fits, is_formed, returned


class Problem(NamedTuple):
    stepper: Stepper
    state: State
    layout: Layout
    times: Array
    dtype: Any  # the result's


def pose(
    f: Any,
    y0: Any,
    times: Any,
    linear: Any,
    diagonal: Any,
    jac: Any,
    rtol: float,
    atol: Any,
    step: float | None,
    batch_axes: int,
) -> Problem:
    linear = _prepare.unwrapped(linear)
    formed = {} if diagonal is None else {"diagonal": diagonal}
    if linear is not None and is_formed(linear):
        formed = {"linear": linear}
    backend, (y, *_), dtype = _accept.arrays({"y0": y0, "times": times, **formed}, ("times",))
    if 0 in y.shape or _accept.index("batch_axes", batch_axes) > y.ndim - (linear is not None):
        raise ValueError(
            f"y0 has shape {tuple(y.shape)}; it needs some entries, {batch_axes} batch axes, "
            "and one more axis if `linear` is to act on it"
        )
    batch, system = tuple(y.shape[:batch_axes]), tuple(y.shape[batch_axes:])
    action = None
    if linear is not None and not formed:
        fits("linear", getattr(linear, "shape", ()), (y.shape[-1],) * 2, y)
        action = action_of(linear)
        probe = action([backend.xp.zeros_like(y)], 0.0)  # for its library and dtype
        backend, (y, _), dtype = _accept.arrays({"y0": y, "linear": probe})
    t = _times(backend, times, y)
    t0 = backend.xp.broadcast_to(t[0], (*batch, *[1] * len(system))) if batch else t[0]
    first = returned("f", backend, f(t0, y), y, may_be_complex=True)
    if first.dtype != y.dtype:
        y, dtype = backend.cast(y, first.dtype), first.dtype

    if diagonal is not None:
        layout = Layout(backend, batch, system, system or (1,))
    elif linear is None:
        is_split = backend.is_complex(y) and jac is None  # for f need not be analytic
        layout = Layout(backend, batch, system, (1, math.prod(system)), is_split)
    elif formed and np.ndim(linear) > 2:
        layout = Layout(backend, batch, system, (*system[:-1], 1, system[-1]))
    else:
        layout = Layout(backend, batch, system, (math.prod(system[:-1]), system[-1]))
    equation, atol = Equation(layout, f, y), _tolerances(layout, rtol, atol, y)
    if step is not None and (isinstance(step, bool) or not 0 < abs(float(step)) < math.inf):
        raise ValueError(f"step is {step!r}; pass a length such as 0.01, or None")

    method: Method
    if linear is None and diagonal is None:
        jacobian = equation.jacobian(jac, atol / float(rtol), 0.0 if step else float(rtol))
        method = Rosenbrock(backend, equation.rates, jacobian)
    elif diagonal is not None:
        method = RungeKutta(backend, equation.rates, equation.diagonal(diagonal))
    else:
        part = Acting(backend, action, linear) if action else equation.dense(linear)
        method = RungeKutta(backend, equation.rates, part)

    xp, one = backend.xp, backend.xp.ones_like(t[0])
    direction = backend.choose(t[-1] < t[0], -one, +one)
    # Traced times cannot raise for being out of order. With no end, nothing runs or succeeds.
    is_ordered = xp.all(direction * t[1:] >= direction * t[:-1]) & xp.isfinite(t[-1] - t[0])
    span = direction * t[0], backend.choose(is_ordered, direction * t[-1], one * math.nan)
    control = Control.over(backend, span, float(rtol), atol, step, layout.axes, method.pace)
    stepper = Stepper(backend, method, control, direction)
    return Problem(stepper, stepper.start(t[0], layout.inward(y)), layout, t, dtype)


def _beside(backend: Backend, name: str, x: Any, y: Array) -> Array:
    """A real argument in the library and precision of y."""
    owner, (_, x), _ = _accept.arrays({"y0": backend.real(y), name: x}, (name,))
    if owner is not backend or backend.is_complex(x):
        raise TypeError(f"{name} must be real, and in NumPy or in the library of y0")
    return x


def _times(backend: Backend, times: Any, y: Array) -> Array:
    t = _beside(backend, "times", times := _accept.from_file(times), y)
    if t.ndim != 1 or not t.shape[0]:
        raise ValueError(
            f"times has shape {tuple(t.shape)}; pass a sequence such as [start, end], "
            "which begins with the time of y0"
        )
    if find(times) in (None, NUMPY):
        given = np.asarray(times, float)
    elif backend.is_tracked(plain := times if backend.compiles_loops else backend.detach(times)):
        return t
    else:
        given = backend.host_array(plain).astype(float)
    if not np.isfinite(given).all() or (np.any((gaps := np.diff(given)) > 0) and np.any(gaps < 0)):
        raise ValueError("times must be finite, and in rising or falling order")
    if backend.precision(t) == 24 and np.any(np.diff(given.astype(np.float32))[gaps != 0] == 0):
        raise ValueError("single precision cannot tell the times apart; count them from the first")
    return t


def _tolerances(layout: Layout, rtol: Any, atol: Any, y: Array) -> Array:
    """atol, positive and laid out as the state is."""
    backend, xp = layout.backend, layout.backend.xp
    least = 2.0 ** (3 - backend.precision(y))
    if not least <= float(rtol) < 1:
        advice = ", or use double precision" if backend.precision(y) == 24 else ""
        raise ValueError(
            f"rtol is {rtol!r}, but the precision of {y.dtype} allows tolerances from "
            f"{least:.1e} to below 1; choose one of those{advice}"
        )
    size = backend.detach(_beside(backend, "atol", atol, y))
    fits("atol", size.shape, y.shape, y)
    if find(atol) in (None, NUMPY):
        is_valid = bool(np.all(np.asarray(atol) >= 0))
    else:
        is_valid = backend.is_tracked(size) or xp.all(size >= 0)
    if not is_valid:
        raise ValueError(f"atol is {atol!r}; it must not be negative or NaN")
    size = size + 64 * float(xp.finfo(size.dtype).smallest_normal)
    return layout.inward(xp.broadcast_to(size, y.shape)) if size.ndim else size
