"""A Jacobian with a known pattern, from few derivatives of f.

Columns that share no row form a group, and one derivative along the sum of their unit vectors
gives them all (Curtis, Powell and Reid, IMA J. Appl. Math. 13, 1974). The `slopes` here hold that
derivative for each group, as the rows of a matrix.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from phimat._operators import Triplets, from_triplets
from phimat_backends import Array, Backend, host_sparse

from .linear import FORMED_UP_TO, Dense, MatrixFree, action_of

_FORMED_IN_A_BATCH = 500  # actions take one system at a time, so forming the φⱼ pays for longer


def group_columns(n: int, rows: Array, columns: Array) -> Array:
    """Each column's group: the first that has none of its rows yet."""
    starts, _, rows, _ = host_sparse.compress(n, columns, rows, np.ones(len(rows)))
    starts, rows = starts.tolist(), rows.tolist()
    taken, groups = [0] * n, []  # for each row, a bit for each group that is there
    for j in range(n):
        own, barred = rows[starts[j] : starts[j + 1]], 0
        for i in own:
            barred |= taken[i]
        first_free = ~barred & (barred + 1)
        for i in own:
            taken[i] |= first_free
        groups.append(first_free.bit_length() - 1)
    return np.array(groups)


@dataclass(frozen=True)
class Pattern:
    """Arrays of indices, on the state's device."""

    backend: Backend
    groups: Array  # of each column
    owners: Array  # the column to which each of the slopes belongs, or −1
    rows: Array  # of each entry
    columns: Array
    places: Array  # of each entry among the slopes

    @classmethod
    def of(cls, backend: Backend, rows: Array, columns: Array, groups: Array, like: Array) -> Self:
        owners = np.full((groups.max() + 1, len(groups)), -1)
        owners[groups[columns], rows] = columns
        places = np.flatnonzero(owners >= 0)
        arrays = groups, owners, places % len(groups), owners.ravel()[places], places
        dtype = backend.default_dtype(like, "integral")
        return cls(backend, *[backend.from_host(x, dtype, like) for x in arrays])

    def directions(self) -> Array:
        """A mask of the columns in each group."""
        return self.groups == self._range(self.owners.shape[0])[:, None]

    def spread(self, v: Array) -> Array:
        """For each of the slopes, the entry of the row vector v that it multiplies."""
        backend, owners = self.backend, self.owners
        columns = backend.reshape(backend.xp.where(owners < 0, 0, owners), (-1,))
        entries = backend.xp.take(v, columns, axis=v.ndim - 1)
        return backend.reshape(entries, (*v.shape[:-2], *owners.shape))

    def linear_part(self, slopes: Array) -> Dense | MatrixFree:
        backend, xp, n = self.backend, self.backend.xp, slopes.shape[-1]
        if n <= (FORMED_UP_TO if slopes.ndim == 2 else _FORMED_IN_A_BATCH):
            is_entry = xp.take(self.owners, self.groups, axis=0) == self._range(n)[:, None]
            transposed = xp.take(slopes, self.groups, axis=slopes.ndim - 2)
            return Dense(backend, xp.where(is_entry, transposed, 0.0))

        slopes = xp.where(self.owners < 0, 0.0, slopes)

        def product(v: Array) -> Array:
            return xp.sum(slopes * self.spread(v), axis=-2, keepdims=True)

        flat = backend.reshape(slopes, (-1, slopes.shape[-2] * n))
        actions = [
            action_of(backend, from_triplets(backend, Triplets(n, self.rows, self.columns, values)))
            for values in backend.unstack(xp.take(flat, self.places, axis=1))
        ]
        return MatrixFree(backend, actions, product)

    def _range(self, n: int) -> Array:
        groups = self.groups
        return self.backend.xp.arange(n, dtype=groups.dtype, device=self.backend.device(groups))
