"""Derivatives of f(t, y), for states whose last two axes are (1, n).

Differences are one-sided. So f is never asked about a time outside the
step, or about an amount on the other side of zero.
"""

from collections.abc import Callable
from typing import TypeAlias

from phimat_backends import Array, Backend

Rates: TypeAlias = Callable[[Array, Array], Array]  # f(t, y)


def time_derivative(backend: Backend, f: Rates, t: Array, y: Array, F: Array, h: Array) -> Array:
    """∂f/∂t, by differences in any library: f may take t apart, or have no slope at the start."""
    # The shift grows with the rounding of t, up to nearly half the step.
    u, late, length = 2.0 ** -backend.precision(t), abs(backend.detach(t)), abs(h)
    shift = h * (u * (length + late) / (length + 20 * u * late + 1e-37)) ** 0.25
    near, far = t + shift, t + 2 * shift
    first = f(near, y) - F
    # Most f ignore t. But one that is differentiated may only have a coefficient that is zero.
    if backend.on_host(F) and not backend.is_tracked(F) and not backend.anywhere(first != 0):
        return first
    a, b = backend.detach(near - t), backend.detach(far - t)
    apart = (a != 0) & (a != b)  # or else h is too short for the slope to matter
    one = backend.xp.ones_like(a)
    slope = _slope(
        first, f(far, y) - F, *(backend.choose(apart, x, k * one) for x, k in [(a, 1), (b, 2)])
    )
    return backend.choose(apart, slope, 0 * slope)


def jacobian(
    backend: Backend, f: Rates, t: Array, y: Array, F: Array, small: Array, rtol: float
) -> Array:
    """The transposed Jacobian of a real f, fit for `rtol`. Entries below `small` count as zero."""
    xp, n = backend.xp, y.shape[-1]
    axes = backend.reshape(backend.eye(y), (n, *[1] * (y.ndim - 1), n))
    slopes = backend.derivatives(lambda x: f(t, x), y, axes)
    if slopes is not None:
        J = xp.moveaxis(slopes[..., 0, :], 0, -2)
    else:
        u, fixed = 2.0 ** -backend.precision(y), backend.detach(y)
        size = xp.abs(fixed)
        largest = xp.max(size, axis=-1, keepdims=True)
        size = xp.maximum(size, xp.where((largest < small) & (largest > 0), largest, small))
        size = xp.where(fixed < 0, -size, size)

        def change(by: float) -> tuple[Array, Array]:
            shift = (fixed + by * size) - fixed
            values = [f(t, x) - F for x in backend.unstack(y + axes * shift)]
            return xp.concat(values, axis=-2), shift.mT

        if rtol > 50 * u**0.5:  # the first order is enough, at half the cost
            near, a = change(u**0.5)
            J = near / a
        else:
            (near, a), (far, b) = change(u ** (1 / 3)), change(2 * u ** (1 / 3))
            J = _slope(near, far, a, b)
    # As for √y at 0. Any matrix gives a method that converges, and the error estimate holds.
    return xp.where(xp.isfinite(J), J, 0.0)


def _slope(near: Array, far: Array, a: Array, b: Array) -> Array:
    """The slope at 0 of the parabola through 0, and these values at a and b."""
    return (near * (b / a) - far * (a / b)) / (b - a)
