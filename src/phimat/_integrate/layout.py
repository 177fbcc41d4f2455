"""Between the user's shapes and the methods': one axis of systems, and then a system's own."""

import math
from dataclasses import dataclass
from functools import cached_property

from phimat_backends import Array, Backend, Shape


@dataclass(frozen=True)
class Layout:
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

    @property
    def axes(self) -> tuple[int, ...] | None:
        return tuple(range(1, len(self.shape))) if self.batch else None

    def inward(self, y: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        y = backend.reshape(y, self.shape)
        if not self.is_split:
            return y
        return xp.concat([xp.real(y), xp.imag(y)] if backend.is_complex(y) else [y, y], axis=-1)

    def outward(self, u: Array, *times: int) -> Array:
        if self.is_split:
            backend, n = self.backend, self.inner[-1]
            dtype = backend.xp.complex64 if backend.precision(u) == 24 else backend.xp.complex128
            u = backend.cast(u[..., :n], dtype) + 1j * backend.cast(u[..., n:], dtype)
        return self.backend.reshape(u, (*times, *self.batch, *self.system))

    def time(self, t: Array) -> Array:
        """Each system's time, so that it broadcasts against the user's y."""
        return self.backend.reshape(t, (*self.batch, *[1] * len(self.system))) if self.batch else t

    def operator(self, x: Array, axes: int) -> Array:
        """x, which broadcasts against the batch and this many axes more, with one for the batch."""
        backend = self.backend
        shape = (*[1] * (len(self.batch) + axes - x.ndim), *x.shape)
        own, rest = shape[: len(self.batch)], shape[len(self.batch) :]
        if math.prod(own) > 1:
            x = backend.xp.broadcast_to(x, (*self.batch, *rest))
        return backend.reshape(x, (-1, *rest) if self.batch else rest)
