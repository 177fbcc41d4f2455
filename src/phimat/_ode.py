"""Stiff equations in one call. Pickles of a `Solution` name this module."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypedDict, Unpack, overload

from phimat._types import Field, Foreign, NumPyArray, T
from phimat_backends import NUMPY, find, warn

Rates: TypeAlias = Callable[[Any, Any], Any]  # f(t, y)


class Solution(NamedTuple, Generic[Field]):
    """What `integrate` returns.

    Attributes
    ----------
    t : (T,) array
        The times, in the precision of y; but in double precision on NumPy, and wherever single
        precision would blur them.
    y : (T, *y0.shape) array
        The solution. It is NaN from where a system failed.
    success : boolean array with the batch's shape
        Whether a system reached the last time with finite values that rounding has not spoilt.
    steps : integer array with the batch's shape
        The steps that were accepted.

    Examples
    --------
    >>> from phimat import integrate
    >>> t, y, success, steps = integrate(lambda t, y: -y, 1.0, [0, 1], step=0.25)
    >>> y.round(4), bool(success), int(steps)
    (array([1.    , 0.3679]), True, 4)
    """

    t: Field
    y: Field
    success: Field
    steps: Field


class _Options(TypedDict, total=False):
    linear: Any
    diagonal: Any
    jac: Any
    rtol: float
    atol: Any
    step: float | None
    batch_axes: int
    max_steps: int
    tstops: Any
    max_step: float
    jac_sparsity: Any
    progress: bool


@overload
def integrate(f: Rates, y0: Foreign[T], times: Any, **options: Unpack[_Options]) -> Solution[T]: ...
@overload
def integrate(
    f: Rates, y0: Any, times: Any, **options: Unpack[_Options]
) -> Solution[NumPyArray]: ...
def integrate(
    f: Rates,
    y0: Any,
    times: Any,
    *,
    linear: Any = None,
    diagonal: Any = None,
    jac: Any = None,
    rtol: float = 1e-6,
    atol: Any = 1e-9,
    step: float | None = None,
    batch_axes: int = 0,
    max_steps: int = 100_000,
    tstops: Any = None,
    max_step: float = math.inf,
    jac_sparsity: Any = None,
    progress: bool = False,
) -> Solution:
    """Solve a stiff equation y′ = f(t, y), or y′ = Ly + f(t, y), by an exponential integrator.

    Without L the method is of Rosenbrock type and order 5. With L it is a Runge–Kutta method of
    order 4, which treats f explicitly, so L must hold all the stiffness.

    Parameters
    ----------
    f : function
        f(t, y) has the shape of y, and must not change y. It is asked only about times from the
        first to the last. In a batch, t has the shape (*batch, 1, …, 1).
    y0 : array_like
        The state at times[0], of any shape, real or complex, in any array API library.
    times : (T,) array_like
        Rising or falling; they may repeat. Those between the ends shorten a step only if f does
        something there that the step would have missed.
    linear : (..., n, n) array_like, or a sparse or prepared matrix, optional
        L, which acts on the last axis. If prepared with a mass matrix, My′ = Ly + f(t, y).
    diagonal : array_like, optional
        The diagonal of L. It broadcasts against y.
    jac : function or matrix, optional
        Without L, jac(t, y) is the dense or sparse Jacobian, (n, n) or (*batch, n, n) for systems
        of n entries. By default it comes from automatic differentiation, or from differences. A
        rough one costs time, not accuracy. For a complex y it means that f is analytic.
    rtol : float
        At least 8 units of roundoff.
    atol : array_like
        Each step's estimated error, in units of atol + rtol·|y|, has a root mean square of at most
        1, and no entry above 3. It broadcasts against y.
    step : float, optional
        A fixed length for all steps but those that end on a stop or on the last time. The error is
        then not controlled.
    batch_axes : int
        So many leading axes hold independent systems, each with its own steps and failure.
    max_steps : int
        The most steps, rejected ones included.
    tstops : (k,) or (*batch, k) array_like, optional
        Times at which f may jump, in any order; those outside the interval are ignored. Steps end
        on them, each side sees only its own branch of f, and gradients reach them.
    max_step : float
        The longest step. No controlled step is longer than a tenth of the interval in any case.
    jac_sparsity : (n, n) array_like or sparse matrix, optional
        Where the Jacobian may have entries. It is then found from few evaluations of f, and is
        sparse. It is ignored beside `jac`.
    progress : bool
        Whether to show a bar of the time reached. That needs tqdm.

    Returns
    -------
    Solution
        `t`, `y` of shape (T, *y0.shape), and each system's `success` and `steps`.

    Warns
    -----
    RuntimeWarning
        With the cause, if a system fails or rounding spoils it; under a JAX transformation only
        `success` tells. Also before a dense Jacobian of order 2000 or more is formed.

    Raises
    ------
    ValueError
        For unordered times, a tolerance beyond the precision, or shapes that do not fit.
    TypeError
        For Dask arrays, and under PyTorch's `vmap`, tracing or export.

    Examples
    --------
    >>> import numpy as np
    >>> from phimat import integrate
    >>> def f(t, y):
    ...     return -1e6 * (y - np.cos(t)) - np.sin(t)
    >>> integrate(f, 2.0, [0, np.pi / 3, np.pi]).y.round(5)
    array([ 2. ,  0.5, -1. ])
    >>> integrate(lambda t, y: 4.0 * (7 < t < 7.25), 0.0, [0, 100], tstops=[7, 7.25]).y.round(5)
    array([0., 1.])
    """
    # These are slow to import, which other work need not pay.
    from ._integrate.arguments import Options
    from ._integrate.run import run

    options = Options(
        linear=linear,
        diagonal=diagonal,
        jac=jac,
        jac_sparsity=jac_sparsity,
        rtol=rtol,
        atol=atol,
        step=step,
        max_step=max_step,
        tstops=tstops,
        batch_axes=batch_axes,
        max_steps=max_steps,
        progress=progress,
    )
    arrays = y0, times, diagonal, linear, tstops
    like = next((x for x in arrays if find(x) not in (None, NUMPY)), None)
    owner = find(like) or NUMPY
    fields, trouble = owner.run_loops(partial(run, f, y0, times, options), like)
    if trouble:
        warn(trouble)
    return Solution(*fields)
