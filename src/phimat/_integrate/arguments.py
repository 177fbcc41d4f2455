"""The arguments of `integrate`, checked and made into the parts of the loop."""

import math
import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phimat import _accept
from phimat._operators import as_operator, unwrapped
from phimat._prepare import accept_operator
from phimat_backends import NUMPY, Array, Backend, Shape, eye, find, real_part, warn

from .control import Controller, Tolerance
from .equation import Equation, EquationWithKinks, StateLayout, returned
from .inspection import Inspector
from .jacobian import Jacobian, Sparsity, group_columns, is_function, nearby
from .linear import FORMED_UP_TO, Dense, Diagonal, Linear, MatrixFree, action_of, is_formed
from .loop import LoopState, Stepper
from .output import OutputTimes
from .rosenbrock import Rosenbrock
from .runge_kutta import RungeKutta
from .step import StepMethod
from .timeline import Timeline, Times, real_beside

_LARGE = 2000  # unknowns, from which a dense Jacobian takes a good part of a second in each step


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `integrate`, as the user gave them."""

    linear: Any = None
    diagonal: Any = None
    jac: Any = None
    jac_sparsity: Any = None
    rtol: Any
    atol: Any
    step: Any = None
    max_step: Any = math.inf
    tstops: Any = None
    batch_axes: Any = 0
    max_steps: Any = math.inf
    progress: Any = False


class Problem(NamedTuple):
    backend: Backend
    layout: StateLayout
    times: Array  # for the result
    stepper: Stepper | None  # None if there are no entries
    state: LoopState | None
    dtype: Any  # the result's


def set_up(f: Any, y0: Any, times: Any, options: Options) -> Problem:
    options = _checked(f, options)
    backend, y, dtype, action = _state(y0, times, options)
    axes = options.batch_axes
    batch, system = tuple(y.shape[:axes]), tuple(y.shape[axes:])
    grid = Times.of(backend, times, options.tstops, y, batch, may_widen=True)
    if 0 in y.shape:
        return Problem(
            backend, StateLayout(backend, batch, system, system), grid.given, None, None, dtype
        )

    try:
        first = grid.first_value(f, y, batch, options.rtol)
    except (TypeError, RuntimeError):
        if backend.precision(grid.times) == backend.precision(y):
            raise
        # f takes no double t, as when t and y go into one layer of a network.
        grid = Times.of(backend, times, options.tstops, y, batch, may_widen=False)
        first = grid.first_value(f, y, batch, options.rtol)
    f, options = (
        grid.counted_from_origin(f),
        replace(options, jac=grid.counted_from_origin(options.jac)),
    )
    if isinstance(first, (list, tuple)) and batch and y.ndim == 2 and y.shape[0] == y.shape[1] > 1:
        warn(
            "f gave a list, whose items are taken as the systems of the batch. If they are the "
            "entries of the state, stack them on the last axis; and else on the first",
            UserWarning,
        )
    first = returned("f", backend, first, y, may_be_complex=True)
    if first.dtype != y.dtype:
        y, dtype = backend.cast(y, first.dtype), first.dtype
    layout = _layout(backend, batch, system, y, options, is_formed=action is None)
    equation, tolerance = Equation(layout, f, y), _tolerance(layout, options, y)

    method: StepMethod
    is_fixed = options.step is not None
    if options.linear is None and options.diagonal is None:
        jacobian = _jacobian(equation, tolerance, options, grid)
        equation = _with_finite_derivatives(equation, tolerance, grid, first)
        method = Rosenbrock(backend, equation, jacobian, tolerance, is_fixed)
    else:
        method = RungeKutta(backend, equation, _linear(layout, y, options, action))

    is_shared = is_fixed and isinstance(method, RungeKutta) and not grid.has_own_stops
    timeline, is_valid = grid.timeline(
        options.step and min(options.step, options.max_step),
        0 if is_shared or not batch else len(layout.shape),
    )
    outputs = OutputTimes(
        backend, timeline.direction * grid.times, timeline.slack, grid.is_constant
    )
    controller = Controller(backend, method.order, _longest(timeline, options))
    inspector = Inspector(backend, equation, method, timeline, tolerance)
    stepper = Stepper(
        backend, equation, method, timeline, tolerance, controller, inspector, outputs, is_shared
    )
    return Problem(
        backend, layout, grid.given, stepper, stepper.start(layout.inward(y), is_valid), dtype
    )


def _checked(f: Any, options: Options) -> Options:
    """The options that do not depend on y, with numbers as Python's."""
    if not callable(f):
        raise TypeError(f"f is {type(f).__name__}; pass a function f(t, y), or L as `linear`")
    if sum(x is not None for x in (options.linear, options.diagonal, options.jac)) > 1:
        raise ValueError("pass only one of linear, diagonal and jac: each chooses a method")
    if options.jac_sparsity is not None and not (options.linear is None is options.diagonal):
        raise ValueError(
            "jac_sparsity has no use beside linear or diagonal, which need no Jacobian"
        )
    most = options.max_steps
    if isinstance(most, bool) or not isinstance(most, numbers.Real) or not float(most) >= 1:
        raise ValueError(f"max_steps is {most!r}; pass a positive integer")
    if not isinstance(options.progress, (bool, np.bool_)):
        raise TypeError(f"progress is {options.progress!r}; pass True or False")
    step = None if options.step is None else abs(_number("step", options.step))
    if step is not None and not 0 < step < math.inf:
        raise ValueError(f"step is {options.step!r}; pass a length such as 0.01, or None")
    max_step = math.inf if options.max_step is None else _number("max_step", options.max_step)
    if not max_step > 0:
        raise ValueError(f"max_step is {options.max_step!r}, but must be positive")
    return replace(
        options,
        linear=unwrapped(options.linear),
        jac=unwrapped(options.jac),
        rtol=_number("rtol", options.rtol),
        step=step,
        max_step=max_step,
        batch_axes=_accept.index("batch_axes", options.batch_axes),
    )


def _number(name: str, x: Any) -> float:
    message = f"{name} is {x!r}, but must be one real number that is not traced"
    if isinstance(x, bool):
        raise ValueError(message)
    try:
        return float(_accept.from_file(x))
    except TypeError as error:
        raise TypeError(message) from error
    except (ValueError, RuntimeError) as error:
        raise ValueError(message) from error


def _fits(name: str, shape: Shape, within: Shape, y: Array) -> None:
    pairs = zip(reversed(shape), reversed(within), strict=False)
    if len(shape) > len(within) or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, but for y0 of shape {tuple(y.shape)} it must "
            f"broadcast to {tuple(within)}"
        )


def _state(
    y0: Any, times: Any, options: Options
) -> tuple[Backend, Array, Any, partial[Array] | None]:
    """The adapter, y0 promoted with L, the result's dtype, and the action of a sparse L."""
    linear = options.linear
    formed = {} if options.diagonal is None else {"diagonal": options.diagonal}
    if linear is not None and is_formed(linear):
        formed = {"linear": linear}
    weak = {"times": times} | (
        {"tstops": options.tstops} if find(options.tstops) not in (None, NUMPY) else {}
    )
    backend, (y, *_), dtype = _accept.arrays({"y0": y0, **weak, **formed}, tuple(weak))
    if options.batch_axes > y.ndim - (linear is not None):
        raise ValueError(
            f"y0 has shape {tuple(y.shape)}; it needs {options.batch_axes} batch axes, "
            "and one more axis if `linear` is to act on it"
        )
    if linear is None or formed:
        return backend, y, dtype, None
    _fits("linear", getattr(linear, "shape", ()), (y.shape[-1],) * 2, y)
    operator = as_operator(linear, reused=True)
    operator, (backend, (y, _), dtype) = accept_operator(operator, {"y0": y, "t": 0.0})
    return backend, y, dtype, action_of(backend, operator)


def _layout(
    backend: Backend, batch: Shape, system: Shape, y: Array, options: Options, is_formed: bool
) -> StateLayout:
    if options.diagonal is not None:
        return StateLayout(backend, batch, system, system or (1,))
    if options.linear is None:
        is_split = backend.is_complex(y) and options.jac is None  # for f need not be analytic
        return StateLayout(backend, batch, system, (1, math.prod(system)), is_split)
    if is_formed and np.ndim(options.linear) > 2:
        return StateLayout(backend, batch, system, (*system[:-1], 1, system[-1]))
    return StateLayout(backend, batch, system, (math.prod(system[:-1]), system[-1]))


def _tolerance(layout: StateLayout, options: Options, y: Array) -> Tolerance:
    backend, xp, rtol, atol = layout.backend, layout.backend.xp, options.rtol, options.atol
    least = 2.0 ** (3 - backend.precision(y))
    if not least <= rtol < 1:
        advice = ", or use double precision" if backend.precision(y) == 24 else ""
        raise ValueError(
            f"rtol is {rtol!r}, but the precision of {y.dtype} allows tolerances from "
            f"{least:.1e} to below 1; choose one of those{advice}"
        )
    size = backend.detach(real_beside(backend, "atol", atol, y))
    _fits("atol", size.shape, y.shape, y)
    if find(atol) in (None, NUMPY):
        is_valid = bool(np.all(np.asarray(atol) >= 0))
    else:
        is_valid = backend.is_tracked(size) or xp.all(size >= 0)
    if not is_valid:
        raise ValueError(f"atol is {atol!r}; it must not be negative or NaN")
    size = size + 64 * float(xp.finfo(size.dtype).smallest_normal)
    size = layout.inward(xp.broadcast_to(size, y.shape)) if size.ndim else size
    return Tolerance(
        backend, rtol, size, layout.axes, math.prod(layout.inner) * (1 + layout.is_split)
    )


def _longest(timeline: Timeline, options: Options) -> Array:
    span = timeline.backend.detach(timeline.end - timeline.start)
    if options.step is not None:
        return 0 * span + min(options.step, options.max_step)
    # A linear equation would be crossed in a few steps, which could miss all of a pulse.
    return timeline.backend.at_most(
        span / 10, min(options.max_step, float(timeline.backend.xp.finfo(span.dtype).max))
    )


def _linear(
    layout: StateLayout, y: Array, options: Options, action: partial[Array] | None
) -> Linear:
    backend = layout.backend
    if action:
        return MatrixFree(backend, [action])
    if options.diagonal is not None:
        # Real φ-functions are cheaper, even for a complex y.
        _, (_, d), _ = _accept.arrays({"y0": real_part(backend, y), "diagonal": options.diagonal})
        _fits("diagonal", d.shape, y.shape, y)
        d = layout.operator(d, len(layout.system))
        return Diagonal(backend, d if layout.system else d[..., None])

    _, (_, L), _ = _accept.arrays({"y0": y, "linear": options.linear})
    if L.ndim < 2:
        raise ValueError(
            f"linear has shape {tuple(L.shape)}, but must be a matrix; pass a number or the "
            "entries of a diagonal as diagonal="
        )
    _accept.square("linear", L.shape)
    if L.shape[-1] != y.shape[-1]:
        raise ValueError(f"linear has order {L.shape[-1]}, but y0 has shape {tuple(y.shape)}")
    _fits("linear", L.shape, (*y.shape, y.shape[-1]), y)
    is_large = L.ndim == 2 and L.shape[-1] > FORMED_UP_TO and not layout.batch
    for_output = MatrixFree(backend, [action_of(backend, L)]) if is_large else None
    return Dense(backend, layout.operator(L.mT, len(layout.inner)), for_output)


def _jacobian(equation: Equation, tolerance: Tolerance, options: Options, grid: Times) -> Jacobian:
    layout, y, jac = equation.layout, equation.y0, options.jac
    backend, u, pattern = layout.backend, layout.inward(y), None
    if jac is not None:  # it takes precedence over a pattern, as in SciPy
        if not is_formed(jac(grid.first(y, layout.batch), y) if is_function(jac) else jac):
            return Jacobian(backend, equation, tolerance, jac, None, None)
    elif options.jac_sparsity is None:
        _warn_if_large(u.shape[-1], u.shape[-1], "is dense")
    else:
        rows, columns = _entries(options.jac_sparsity, math.prod(layout.system), layout.is_split)
        groups = group_columns(u.shape[-1], rows, columns)
        _warn_if_large(u.shape[-1], int(groups.max()) + 1, "has a row that is nearly full")
        pattern = Sparsity.of(backend, rows, columns, groups, u)
    directions = backend.cast(pattern.directions(), u.dtype) if pattern else eye(backend, u)
    directions = backend.reshape(directions, (-1, *[1] * (u.ndim - 1), u.shape[-1]))
    return Jacobian(backend, equation, tolerance, jac, pattern, directions)


def _warn_if_large(n: int, derivatives: int, cause: str) -> None:
    if derivatives >= _LARGE:
        warn(
            f"the Jacobian of these {n} unknowns {cause}, so each step takes {derivatives} "
            f"derivatives of f and some {4e-8 * derivatives * n:.2g} GB. Pass a sparse "
            "jac_sparsity or jac, or give the stiff part as linear or diagonal"
        )


def _entries(given: Any, n: int, is_split: bool) -> tuple[Array, Array]:
    """The rows and columns of `jac_sparsity`, on the host."""
    owner = find(given) or NUMPY
    if not owner.is_sparse(given):
        given = _accept.dense("jac_sparsity", given)
    if tuple(given.shape) != (n, n):
        raise ValueError(f"jac_sparsity has shape {tuple(given.shape)}, but must be {(n, n)}")
    if any(map(owner.is_tracked, owner.triplets(given)[:2] if owner.is_sparse(given) else [given])):
        if owner.compiles_loops:
            raise TypeError("jac_sparsity is traced; pass it as a NumPy or SciPy matrix")
        given = owner.detach(given)
    if owner.is_sparse(given):  # an entry that is stored counts, even if it is zero at present
        rows, columns = map(owner.host_array, owner.triplets(given)[:2])
        inside = (rows < n) & (columns < n)
        rows, columns = rows[inside], columns[inside]
    else:
        rows, columns = owner.host_array(given).nonzero()
    # The diagonal is easily forgotten, and costs at most a group.
    rows, columns = (np.concatenate([x.astype(np.int64), np.arange(n)]) for x in (rows, columns))
    if is_split:
        rows = np.concatenate([rows, rows, rows + n, rows + n])
        columns = np.concatenate([columns, columns + n, columns, columns + n])
    return rows, columns


def _with_finite_derivatives(
    equation: Equation, tolerance: Tolerance, grid: Times, first: Array
) -> Equation:
    """The equation, with its gradient taken nearby if it may start where f has no derivative."""
    layout, backend, xp = equation.layout, equation.layout.backend, equation.layout.backend.xp
    if not backend.compiles_loops:
        if not (backend.is_tracked(first) or backend.is_tracked(equation.y0)):
            return equation
        y = backend.detach(layout.inward(equation.y0))
        rates = partial(
            equation.rates, backend.detach(grid.first(y, layout.shape[:1] if layout.batch else ()))
        )
        slope = backend.derivatives(rates, y, xp.ones_like(y)[None, ...])
        if slope is None or xp.all(xp.isfinite(slope)):
            return equation
    return EquationWithKinks(
        layout, equation.f, equation.y0, partial(nearby, backend, tolerance.atol)
    )
