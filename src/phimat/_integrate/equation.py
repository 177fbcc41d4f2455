"""The user's f, as the methods call it: on states in their own layout, and checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from phimat import _accept
from phimat_backends import NUMPY, Array, Backend, Shape

from .step import Point


@dataclass(frozen=True)
class StateLayout:
    """Between the user's shapes and the methods': one axis of systems, and then a system's own."""

    backend: Backend
    batch: Shape
    system: Shape
    inner: Shape  # a system as the method wants it
    is_split: bool = False  # into real and imaginary parts, side by side on the last axis

    @cached_property
    def shape(self) -> Shape:
        return (math.prod(self.batch), *self.inner) if self.batch else self.inner

    @cached_property
    def is_plain(self) -> bool:
        """Whether there is nothing to convert."""
        return not (self.batch or self.is_split) and self.inner == self.system

    @cached_property
    def axes(self) -> tuple[int, ...] | None:
        """Those of one system in a batch."""
        return tuple(range(-len(self.inner), 0)) if self.batch else None

    def inward(self, y: Array, *leading: int) -> Array:
        y = self.backend.reshape(y, leading + self.shape)
        if not self.is_split:
            return y
        backend, xp = self.backend, self.backend.xp
        return xp.concat([xp.real(y), xp.imag(y)] if backend.is_complex(y) else [y, y], axis=-1)

    def outward(self, u: Array, *leading: int) -> Array:
        if self.is_split:
            backend, n = self.backend, self.inner[-1]
            dtype = backend.xp.complex64 if backend.precision(u) == 24 else backend.xp.complex128
            u = backend.cast(u[..., :n], dtype) + 1j * backend.cast(u[..., n:], dtype)
        return self.backend.reshape(u, leading + self.batch + self.system)

    def time(self, t: Array, *leading: int) -> Array:
        """Each system's time, so that it broadcasts against the user's y."""
        if not self.batch:
            return t
        return self.backend.reshape(t, (*leading, *self.batch, *[1] * len(self.system)))

    def operator(self, x: Array, axes: int) -> Array:
        """x, which broadcasts against the batch and this many axes more, with one for the batch."""
        backend = self.backend
        shape = (*[1] * (len(self.batch) + axes - x.ndim), *x.shape)
        own, rest = shape[: len(self.batch)], shape[len(self.batch) :]
        if math.prod(own) > 1:
            x = backend.xp.broadcast_to(x, (*self.batch, *rest))
        return backend.reshape(x, (-1, *rest) if self.batch else rest)


@dataclass(frozen=True)
class Equation:
    layout: StateLayout
    f: Callable[[Array, Array], Any]
    y0: Array  # as the user shapes it, in the working dtype

    def rates(self, t: Array, u: Array) -> Array:
        """f(t, u). Whoever keeps it must copy it, for f may fill the same array again."""
        layout, y0 = self.layout, self.y0
        value = self.f(t, u) if layout.is_plain else self.f(layout.time(t), layout.outward(u))
        value = np.array(value) if type(value) is list and layout.backend is NUMPY else value
        if type(value) is not type(y0) or value.dtype != y0.dtype:
            value = returned("f", layout.backend, value, y0)
        if value.shape != y0.shape:
            raise ValueError(
                f"f gave shape {tuple(value.shape)}, but must give that of y0, {tuple(y0.shape)}"
                + "; in a batch, stack a state's entries on the last axis" * bool(layout.batch)
            )
        return value if layout.is_plain else layout.inward(value)

    def point(self, t: Array, u: Array) -> Point:
        return Point(t, u, self.rates(t, u) + 0)

    def rates_of_each(self, times: Array, states: Array) -> Array:
        """`rates` for each time and state on the first axes."""
        layout, f, count = self.layout, self.f, states.shape[0]
        if layout.backend is not NUMPY:
            return layout.backend.scan(
                lambda _, row: (None, self.point(*row).f), None, [times, states]
            )
        # A small system spends its time here. Each step ends with `rates`, which has the checks.
        times, states = layout.time(times, count), layout.outward(states, count)
        values = np.empty(states.shape, states.dtype)
        for i in range(count):
            values[i] = f(times[i], states[i])
        return layout.inward(values, count)


@dataclass(frozen=True)
class EquationWithKinks(Equation):
    """Its derivatives come from a point nearby, for f may have none where the solution rests."""

    nearby: Callable[[Array], Array]

    def rates(self, t: Array, u: Array) -> Array:
        value = super().rates(t, u) + 0
        return self.layout.backend.with_derivative_of(value, super().rates(t, self.nearby(u)))


def returned(name: str, backend: Backend, x: Any, y: Array, may_be_complex: bool = False) -> Array:
    """The result of a user's function, in the library and dtype of y."""
    if backend is NUMPY and isinstance(x, (list, tuple, float, np.generic)):
        x = np.asarray(x)
    if type(x) is type(y) and not backend.is_sparse(x):
        if x.dtype == y.dtype:
            return x
        if backend.kind(x.dtype) in ("real", backend.kind(y.dtype)):
            return backend.cast(x, y.dtype)
    if isinstance(x, (list, tuple)) and x:
        items = [returned(name, backend, item, y, may_be_complex) for item in x]
        return backend.xp.stack(items)
    label = f"the result of {name}"
    owner, (_, x), _ = _accept.arrays({"y0": y, label: x}, (label,))
    if owner is not backend:
        raise TypeError(f"{name} gave a {owner.name} array; pass y0 as one too")
    if x.dtype != y.dtype and not may_be_complex:
        raise TypeError(f"{name} gave complex numbers for real ones; pass a complex y0")
    return x
