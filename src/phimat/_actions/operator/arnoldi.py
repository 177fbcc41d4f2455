"""Arnoldi's process: a basis V with M·V[k] = Σᵢ H[i, k]·V[i], on the device, and H on the host."""

import numpy as np

from phimat_backends import Array, Backend, Operator

from ..problem import NOT_FINITE, norms


class Arnoldi:
    """One basis's storage, used again for each starting vector.

    Each of the `passes` makes a new vector orthogonal to so many of the latest. However few they
    are, the relation above holds, so the residual still tells the error. `weigh` is the matrix of
    the inner product.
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
        self.limits = np.finfo(np.float32 if backend.precision(like) == 24 else np.float64)

    def start(self, M: Operator, v: Array, gain: float) -> float:
        """Begin with v, and return its length. M multiplies lengths by roughly `gain`."""
        backend, length = self.backend, float(norms(self.backend, v[:, None])[0])
        self.unit = 0.0
        if self.weigh:
            length *= float(self._length(v / length))
        self.unit = gain if gain > float(self.limits.max) ** 0.25 else 0  # lest squares overflow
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
            values = self.backend.to_host(self.backend.xp.concat([x for c in columns for x in c]))
            if not np.isfinite(values).all():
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
        length = self._length(z / self.unit) * self.unit if self.unit else self._length(z)
        self.last = z * (1 / backend.at_least(length, float(self.limits.tiny)))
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
        self.closed = whole or length <= float(self.limits.tiny)
        self.H[k + 1, k], self.size = 0 if self.closed else length, k + 1
        return values[1:]
