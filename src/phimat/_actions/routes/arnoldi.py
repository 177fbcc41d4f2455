"""Arnoldi's process: a basis V with M·V[k] = Σᵢ H[i, k]·V[i], on the device, and H on the host."""

import numpy as np

from phimat_backends import Array, Backend, Operator

from ..problem import NOT_FINITE


class Arnoldi:
    """One basis's storage, used again for each starting vector.

    With `short`, a vector is orthogonalised against its last two neighbours only. The relation
    above still holds, so the residual still tells the error.
    """

    def __init__(self, backend: Backend, like: Array, length: int, most: int, short: bool) -> None:
        self.backend, self.most, self.short = backend, most, short
        self.V = backend.xp.zeros((most + 1, length), dtype=like.dtype, device=backend.device(like))
        self.limits = np.finfo(np.float32 if backend.precision(like) == 24 else np.float64)

    def start(self, M: Operator, v: Array, gain: float) -> None:
        """Begin with the unit vector v. M multiplies lengths by roughly `gain`."""
        self.unit = (
            gain if gain > float(self.limits.max) ** 0.25 else 0
        )  # lest the squares overflow
        self.M, self.last, self.size, self.closed = M, v, 0, False
        self.V = self.backend.set_row(self.V, 0, v)
        self.H = np.zeros((self.most + 1,) * 2, complex if self.backend.is_complex(v) else float)

    def extend(self, size: int) -> Array:
        """Grow to `size` products, in one host read, or until the space is invariant.

        Returns H with its extra row and a zero column, so that it is square.
        """
        if not self.closed and size > self.size:
            columns = [self._step(k) for k in range(self.size, size)]
            values = self.backend.to_host(self.backend.xp.concat([x for c in columns for x in c]))
            if not np.isfinite(values).all():
                raise ValueError(NOT_FINITE)
            for weights, _ in columns:
                count = weights.shape[0]
                self._record(values[:count], values[count].real)
                values = values[count + 1 :]
                if self.closed:
                    break
        return self.H[: self.size + 1, : self.size + 1]

    def combine(self, Y: Array) -> Array:
        """Σₖ Y[..., k]·V[k], for coefficients on the host."""
        rows = self.backend.rows(self.V, 0, Y.shape[-1])
        padded = np.zeros((*Y.shape[:-1], rows.shape[0]), Y.dtype)
        padded[..., : Y.shape[-1]] = Y
        return self.backend.from_host(padded, rows.dtype, rows) @ rows

    def _step(self, k: int) -> tuple[Array, Array]:
        """Add vector k + 1. Returns its weights on the earlier vectors, and its length."""
        backend, z = self.backend, self.M(self.last)
        rows = backend.rows(self.V, max(k - 1, 0) if self.short else 0, k + 1)
        weights = self._project(rows, z)
        z = z - weights @ rows
        if not self.short:  # classical Gram–Schmidt needs a second pass
            again = self._project(rows, z)
            z, weights = z - again @ rows, weights + again
        if self.unit:
            length = backend.frobenius_norm(z[None, :] / self.unit) * self.unit
        else:
            length = backend.frobenius_norm(z[None, :])
        self.last = z * (1 / backend.at_least(length, float(self.limits.tiny)))
        self.V = backend.set_row(self.V, k + 1, self.last)
        return weights, backend.cast(length, z.dtype)[None]

    def _project(self, rows: Array, z: Array) -> Array:
        conj = self.backend.xp.conj
        return conj(rows @ conj(z)) if self.backend.is_complex(z) else rows @ z

    def _record(self, weights: Array, length: float) -> None:
        k = self.size
        low = max(k - 1, 0) if self.short else 0
        self.H[low : k + 1, k] = weights[: k + 1 - low]
        # Beside one huge weight any length looks small, so the space closes only when exhausted.
        self.closed = float(length) <= float(self.limits.tiny) or (
            k + 1 == self.V.shape[1] and not self.short
        )
        self.H[k + 1, k] = 0 if self.closed else length
        self.size += 1
