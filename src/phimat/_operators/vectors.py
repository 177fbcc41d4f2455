"""Vectors that live on a device, and what the host learns of them: norms, and Arnoldi's process.

The long vectors stay in their library. All decisions are taken on the host, from a few numbers
that are read together.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Operator

NOT_FINITE = (
    "a product with t·A gave NaN or an infinity; check that A is finite and t·A not too large"
)
# By the bits of the significand: the least normal number, and the least norm whose square keeps
# all its digits.
TINY = {24: 2.0**-126, 53: 2.0**-1022}
_LEAST_NORM = {24: 2.0**-40, 53: 2.0**-459}
_UNDERFLOW = 2.0**-970  # below it, a result's own rounding is more than a roundoff


class Place(NamedTuple):
    """Where arrays live, as the key of a cache."""

    backend: Backend
    dtype: Any
    device: Any

    @classmethod
    def of(cls, backend: Backend, x: Array) -> "Place":
        return cls(backend, x.dtype, backend.device(x))

    def sample(self) -> Array:
        return self.backend.xp.zeros(1, dtype=self.dtype, device=self.device)


def norms(backend: Backend, X: Array) -> Array:
    """The 2-norms over axis −2, on the host, with no overflow or underflow on the way."""
    xp, bits = backend.xp, backend.precision(X)
    sizes = np.sqrt(backend.host_array(backend.column_squares(X)), dtype=float)
    low, high = extremes(sizes)
    if _LEAST_NORM[bits] < low and high < math.inf:
        return sizes
    peak = backend.at_least(xp.max(X := xp.abs(X), axis=-2, keepdims=True), TINY[bits])
    sizes = np.sqrt(backend.host_array(backend.column_squares(X / peak)), dtype=float)
    return sizes * backend.host_array(peak)[..., 0, :].astype(float)


def peaks(backend: Backend, X: Array) -> Array:
    """The size of each column's largest entry, or NaN; beside X."""
    sizes = backend.xp.abs(X)
    if X.shape[1] == 1 and type(sizes) is np.ndarray:  # a third of the time of `max`
        return sizes[sizes.argmax()]
    return backend.xp.max(sizes, axis=0)


def length(x: Array) -> float:
    """The 2-norm of all the entries of an array on the host."""
    return float(norms(NUMPY, x.reshape(-1, 1))[0]) if x.size else 0.0


def extremes(x: Array) -> tuple[float, float]:
    """The least and the largest of some numbers on the host, or NaN. Most often there is one."""
    if x.size == 1:
        return (value := x.item()), value
    return float(x.flat[x.argmin()]), float(x.flat[x.argmax()])  # quicker to start than `max`


def worst(errors: Array, sizes: Array) -> float:
    """The largest ratio, where 0/0 is 0 and NaN is infinite. Underflow is no error."""
    if errors.size == 1 == sizes.size:
        ratio = errors.item() / max(sizes.item(), _UNDERFLOW)
    else:
        _, ratio = extremes(errors / np.maximum(sizes, _UNDERFLOW))
    return math.inf if math.isnan(ratio) else ratio


def is_finite(backend: Backend, x: Array) -> bool:
    return bool(backend.xp.count_nonzero(backend.xp.isfinite(x)) == math.prod(x.shape))


def in_double(backend: Backend, x: Array) -> Array:
    """A copy on the host, in double precision."""
    return backend.host_array(x).astype(complex if backend.is_complex(x) else float)


class Arnoldi:
    """A basis V with M·V[k] = Σᵢ H[i, k]·V[i]. V is on the device, and H on the host.

    Each of the `passes` of classical Gram–Schmidt makes a new vector orthogonal to so many of the
    latest: (2,) is Lanczos's process. However few they are, the relation above holds, so the
    residual still tells the error. `weigh` is the matrix of the inner product. The storage is used
    again for each starting vector.
    """

    def __init__(
        self,
        backend: Backend,
        like: Array,
        length: int,
        most: int,
        passes: tuple[int, ...],
        weigh: Operator | None = None,
    ) -> None:
        self.backend, self.most, self.passes, self.weigh = backend, most, passes, weigh
        self.V = backend.xp.zeros((most + 1, length), dtype=like.dtype, device=backend.device(like))
        self.tiny = TINY[backend.precision(like)]

    def start(self, M: Operator, v: Array, gain: float) -> float:
        """Begin with v, and return its length. M multiplies lengths by roughly `gain`."""
        backend, length = self.backend, float(norms(self.backend, v[:, None])[0])
        if self.weigh:
            length *= float(self._length(v / length))
        self.large = gain if gain > self.tiny**-0.25 else 0  # divided out, lest squares overflow
        self.M, self.last, self.size, self.closed = M, v / length, 0, False
        self.V = backend.set_row(self.V, 0, self.last)
        self.H = np.zeros((self.most + 1,) * 2, complex if backend.is_complex(v) else float)
        return length

    def extend(self, size: int) -> Array:
        """Grow to `size` products, in one host read, or until the space is invariant.

        Returns H with its extra row and a zero column, so that it is square.
        """
        if not self.closed and size > self.size:
            columns = [self._step(k) for k in range(self.size, size)]
            together = self.backend.xp.concat([x for column in columns for x in column])
            if not np.isfinite(values := in_double(self.backend, together)).all():
                raise ValueError(NOT_FINITE)
            for column in columns:
                if not self.closed:
                    values = self._record(column, values)
        return self.H[: self.size + 1, : self.size + 1]

    def combine(self, Y: Array) -> Array:
        """Σₖ Y[i, k]·V[k], for coefficients on the host."""
        rows = self.backend.rows(self.V, 0, Y.shape[-1])
        padded = np.zeros((len(Y), rows.shape[0]), Y.dtype)
        padded[:, : Y.shape[-1]] = Y
        return self.backend.combine(self.backend.from_host(padded, rows.dtype, rows), rows)

    def _step(self, k: int) -> list[Array]:
        """Add vector k + 1. Returns its weights on the earlier vectors by pass, and its length."""
        backend, z, column = self.backend, self.M(self.last), []
        for count in self.passes:
            rows = backend.rows(self.V, max(k + 1 - count, 0), k + 1)
            column.append(backend.overlaps(rows, self.weigh(z) if self.weigh else z))
            z = z - backend.combine(column[-1][None, :], rows)[0, :]
        length = self._length(z / self.large) * self.large if self.large else self._length(z)
        self.last = z * (1 / backend.at_least(length, self.tiny))
        self.V = backend.set_row(self.V, k + 1, self.last)
        return [*column, backend.cast(length, z.dtype)[None]]

    def _length(self, z: Array) -> Array:
        square = self.backend.overlaps(z[None, :], self.weigh(z) if self.weigh else z)
        return self.backend.xp.sqrt(self.backend.xp.abs(square[0]))

    def _record(self, column: list[Array], values: Array) -> Array:
        """Take a column of H from the front of its values on the host, and return the rest."""
        k = self.size
        for count, weights in zip(self.passes, column, strict=False):
            low = max(k + 1 - count, 0)
            self.H[low : k + 1, k] += values[: k + 1 - low]
            values = values[weights.shape[0] :]
        # Beside one huge weight any length looks small, so the space closes only when exhausted.
        length, whole = float(values[0].real), k + 1 == self.V.shape[1] <= max(self.passes)
        self.closed = whole or length <= self.tiny
        self.H[k + 1, k], self.size = 0 if self.closed else length, k + 1
        return values[1:]
