"""The Jacobian of f: the user's, or by forward mode or by differences.

Differences are one-sided, so that f is never asked about an amount on the other side of zero. A
state's last two axes are (1, n), and `slopes` are derivatives of f as the rows of a matrix: without
a pattern, that is the transposed Jacobian.

With a pattern, columns that share no row form a group, and one derivative along the sum of their
unit vectors gives them all (Curtis, Powell and Reid, IMA J. Appl. Math. 13, 1974). The slopes then
have a row for each group.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from phimat._operators import HasOperator, Triplets, from_dense, from_triplets
from phimat_backends import NUMPY, Array, Backend, find, host_sparse, real_part

from .control import Tolerance
from .equation import Equation, returned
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
class Sparsity:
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


_FINE = 0.7  # the power of roundoff for differences that must not reach across a nearby kink


def scatter(n: int, size: float = 1.0) -> Array:
    """n numbers from size/2 to size, in no pattern that a model's symmetry could cancel."""
    return size * (1 - np.arange(n) * (math.sqrt(5) - 1) / 2 % 1 / 2)


def nearby(backend: Backend, atol: Array, y: Array) -> Array:
    """A point far within the tolerance of y, with no entry zero and no two equal.

    Those are the places where √y, ‖y‖ and their like have no finite derivative.
    """
    fixed, is_single = backend.detach(y), backend.precision(y) == 24
    u, least = (2.0**-24, 1e-16) if is_single else (2.0**-53, 1e-150)  # its square is in range
    offset = backend.xp.where(fixed == 0, 1e-3 * atol + least, -16 * u * fixed)
    return y + backend.constant(y, scatter, y.shape[-1]) * offset


def is_function(jac: Any) -> bool:
    return callable(jac) and not hasattr(jac, "shape")


@dataclass(frozen=True)
class Jacobian:
    """A function of (t, y, f, h, mismatches) that gives hJ.

    Once a system's Jacobian has failed to match f, it takes differences; and then finer ones. If
    those fail too, the Jacobian was not at fault, and the round begins again.
    """

    backend: Backend
    equation: Equation
    tolerance: Tolerance
    given: Any  # the user's `jac`, or None
    pattern: Sparsity | None
    directions: Array  # of the derivatives, on a first axis; None for a large sparse `jac`

    @property
    def rests_on_user(self) -> bool:
        return self.given is not None or self.pattern is not None

    @property
    def fallbacks(self) -> int:
        """How many other ways to a Jacobian there are."""
        return 0 if self.directions is None else 2

    def __call__(
        self, t: Array, y: Array, F: Array, h: Array, mismatches: Array
    ) -> Dense | MatrixFree:
        backend, xp = self.backend, self.backend.xp
        if self.directions is None:
            return self._given_sparse(t, y, h)

        mismatches = mismatches % 3

        def replaced(slopes: Array) -> Array:
            return backend.choose(mismatches > 0, self._differences(t, y, F, mismatches), slopes)

        slopes = self._forward(t, y) if self.given is None else self._given_dense(t, y)
        if slopes is None:
            slopes = self._differences(t, y, F, mismatches)
        else:
            slopes = backend.if_anywhere(mismatches > 0, replaced, slopes)
        # Any matrix gives a method that converges, so an entry that is not finite may as well be 0.
        slopes = slopes * h
        slopes = xp.where(xp.isfinite(slopes), slopes, 0.0)

        if self.pattern:
            return self.pattern.linear_part(slopes)
        if slopes.shape[-1] <= FORMED_UP_TO or slopes.ndim > 2 or backend.is_tracked(slopes):
            return Dense(backend, slopes)
        action = action_of(backend, from_dense(backend, slopes.mT))
        return MatrixFree(backend, [action], lambda v: v @ slopes)

    def _forward(self, t: Array, y: Array) -> Array | None:
        def f(x: Array) -> Array:
            return self.equation.rates(t, nearby(self.backend, self.tolerance.atol, x))

        slopes = self.backend.derivatives(f, y, self.directions)
        return None if slopes is None else self._as_rows(slopes)

    def _differences(self, t: Array, y: Array, F: Array, mismatches: Array) -> Array:
        backend, xp, tolerance = self.backend, self.backend.xp, self.tolerance
        u, fixed = 2.0 ** -backend.precision(y), backend.detach(y)
        # An entry near zero has the size that the tolerances call small, if any entry is as large.
        size, small = abs(fixed), tolerance.atol / tolerance.rtol
        largest = tolerance.largest(size)
        floor = backend.choose(largest > 0, xp.minimum(largest, small), small)
        size = xp.copysign(xp.maximum(size, floor), real_part(backend, fixed) + 0.0)
        times = t + backend.constant(t, _zeros, self.directions.shape[0], t.ndim)

        def quotient(by: Array) -> Array:
            shift = (fixed + by * size) - fixed
            change = self.equation.rates_of_each(times, y + self.directions * shift) - F
            return self._as_rows(change) / (
                self.pattern.spread(shift) if self.pattern else shift.mT
            )

        if backend.precision(y) == 53:
            return quotient(
                backend.choose(mismatches > 1, 0 * mismatches + u**_FINE, 0 * mismatches + u**0.5)
            )
        # In single precision the first order would leave three digits, and finer shifts none.
        return 2 * quotient(u ** (1 / 3)) - quotient(2 * u ** (1 / 3))

    def _as_rows(self, stack: Array) -> Array:
        if stack.ndim == 3:
            return stack[:, 0, :]
        return self.backend.xp.moveaxis(stack[..., 0, :], 0, -2)

    def _call_given(self, t: Array, y: Array) -> Any:
        if not is_function(self.given):
            return self.given
        layout, y = self.equation.layout, nearby(self.backend, self.tolerance.atol, y)
        return self.given(layout.time(t), layout.outward(y))

    def _given_dense(self, t: Array, y: Array) -> Array:
        backend, layout, n = self.backend, self.equation.layout, y.shape[-1]
        J, batch = returned("jac", backend, self._call_given(t, y), y), layout.batch
        if tuple(J.shape) not in ((n, n), (*batch, n, n), (*batch, *layout.system * 2)):
            raise ValueError(f"jac gave shape {tuple(J.shape)}, but must give {(*batch, n, n)}")
        if not batch:
            return backend.reshape(J, (n, n)).mT
        return backend.xp.broadcast_to(backend.reshape(J, (-1, n, n)).mT, (y.shape[0], n, n))

    def _given_sparse(self, t: Array, y: Array, h: Array) -> MatrixFree:
        backend, J, n = self.backend, self._call_given(t, y), y.shape[-1]
        shape = tuple(getattr(J, "shape", ()))
        if y.ndim > 2 or (find(J) or NUMPY) is not backend or shape != (n, n):
            raise ValueError(
                f"jac gave a {type(J).__name__} of shape {shape}; a large sparse Jacobian must be "
                f"{(n, n)}, in the library of y0, and without batch_axes"
            )
        if isinstance(J, HasOperator):
            raise TypeError("jac gave a Prepared; pass the plain matrix, or this one as `linear`")
        hJ = J * h
        if hasattr(hJ, "tocsr"):  # SciPy's and CuPy's, whose entries can be mended in place
            hJ = hJ.tocsr()
            hJ.data[~backend.xp.isfinite(hJ.data)] = 0

        def product(v: Array) -> Array:
            columns = backend.cast(hJ @ backend.reshape(v, (-1, n)).mT, v.dtype)
            return backend.reshape(columns.mT, v.shape)

        return MatrixFree(backend, [action_of(backend, hJ)], product)


def _zeros(count: int, axes: int) -> Array:
    return np.zeros((count, *[1] * axes))
