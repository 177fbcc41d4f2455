"""A sparse matrix on the host: its products, Gershgorin discs, graph and balancing."""

import itertools
from collections.abc import Callable, Hashable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from phimat_backends import CSR, Accumulator, Array, host_sparse

from . import costs
from .spectrum import Discs, Spectrum
from .vectors import Place

MILD = 4.5  # up to this ‖tA‖, errors cannot grow much, and a closer look at A would save nothing
_BALANCING_SWEEPS, _STAGNANT = 40, 0.9  # they end once two leave this share of the norm
_WORTH_BALANCING = 4.0  # balancing loosens the bounds on errors, so the norm must promise this fall
_WIDEST_BALANCING = {24: 40, 53: 300}  # by bits: exponents that leave the data most of the range

Finder = TypeVar("Finder", bound=Callable[..., Any])
_uses = itertools.count()


def cached(count: int) -> Callable[[Finder], Finder]:
    """Cache the values that were last used, in the first argument, so that they go when it goes.

    The function must depend on its arguments alone, so that a result does not depend on earlier
    calls. Then threads need no lock: at worst two of them find the same thing.
    """

    def decorate(find: Finder) -> Finder:
        @wraps(find)
        def recall(owner: Any, *key: Hashable) -> Any:
            cache = owner.__dict__.setdefault("caches", {}).setdefault(find, {})
            if (entry := cache.get(key)) is None:
                by_age = sorted(cache.copy().items(), key=lambda item: -item[1][0])
                while len(by_age) >= count:  # room is made first, since factors are large
                    cache.pop(by_age.pop()[0], None)
                entry = cache[key] = [0, find(owner, *key)]
            entry[0] = next(_uses)
            return entry[1]

        return cast(Finder, recall)

    return decorate


class SparseMatrix:
    """The entries hold the whole diagonal and no other zeros, in double precision.

    A matrix that is `reused` expects many calls, which will share the cost of what is cached.
    """

    mass: Any = None  # see mass.py

    def __init__(self, csr: CSR, reused: bool = False) -> None:
        self.csr, self.n, self.reused = csr, csr.n, reused

    @staticmethod
    def of(csr: CSR, reused: bool = False, name: str = "A") -> "SparseMatrix":
        """From any entries. Those of a traced matrix are first seen here."""
        A, (_, rows, columns, values) = SparseMatrix(csr, reused), csr
        if not np.isfinite(values).all():
            raise ValueError(f"{name} holds NaN or an infinity; make it finite")
        needed = values != 0
        needed[A.on_diagonal] = True
        if len(A.on_diagonal) == A.n and needed.all():
            return A
        every = np.arange(A.n, dtype=rows.dtype)
        parts = zip((rows, columns, values), (every, every, np.zeros(A.n)), strict=True)
        triplets = [np.concatenate([x[needed], more]) for x, more in parts]
        return SparseMatrix(host_sparse.compress(A.n, *triplets), reused)

    def with_values(self, values: Array) -> "SparseMatrix":
        return SparseMatrix(self.csr._replace(values=values), self.reused)

    @cached_property
    def on_diagonal(self) -> Array:
        """Where the entries hold the diagonal."""
        return np.flatnonzero(self.csr.rows == self.csr.columns)

    @cached_property
    def diagonal(self) -> Array:
        return self.csr.values[self.on_diagonal]

    @cached_property
    def _by_columns(self) -> CSR:
        return host_sparse.transpose(self.csr)

    @cached_property
    def transposed(self) -> "SparseMatrix":
        return SparseMatrix(self._by_columns, self.reused)

    def dense(self, place: Place) -> Array:
        return place.backend.from_host(host_sparse.to_dense(self.csr), place.dtype, place.sample())

    # Products

    def shifted(self, scale: complex, shift: complex, dtype: Any = float) -> CSR:
        """scale·A + shift·I."""
        values = self.csr.values * np.result_type(scale, shift, dtype).type(scale)
        values[self.on_diagonal] += shift
        return self.csr._replace(values=values)

    @cached(4)
    def product(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        """The product with scale·A + shift·I, formed in long double for long double vectors."""
        backend, like = place.backend, place.sample()
        dtype = place.dtype if backend.capabilities(like).is_host else float
        return backend.assemble(self.shifted(scale, shift, dtype), like, often or self.reused)

    def product_cost(self, columns: int) -> float:
        # Several columns share the reading of the entries.
        return costs.CALL + costs.STREAM * len(self.csr.values) * (1 + columns) / 2

    # Norms and discs

    @cached_property
    def radii(self) -> tuple[Array, Array]:
        """The sizes of the entries off the diagonal, summed by rows and by columns."""
        sizes = np.abs(self.csr.values)
        sizes[self.on_diagonal] = 0
        return host_sparse.line_sums(self.csr._replace(values=sizes))

    @property
    def row_sums(self) -> Array:
        """Of the entries' sizes."""
        return self.radii[0] + np.abs(self.diagonal)

    @cached_property
    def norm(self) -> float:
        """The larger of the 1-norm and the ∞-norm, which the 2-norm is not above."""
        return float((np.maximum(*self.radii) + np.abs(self.diagonal)).max())

    @cached_property
    def least_norm(self) -> float:
        """The longest row, which the 2-norm is not below."""
        squares = np.abs(self.csr.values / (self.norm or 1)) ** 2
        return self.norm * float(np.add.reduceat(squares, self.csr.starts[:-1]).max()) ** 0.5

    def spectrum(self, t: complex) -> Spectrum:
        size = abs(t)
        find = self._spectrum_by_rows if size * self.norm <= MILD else self.spectrum_along
        return find(t / size).scaled(size)

    @cached(2)
    def _spectrum_by_rows(self, direction: complex) -> Spectrum:
        """The spectrum of direction·A from its rows' discs alone, which need no transpose."""
        centres, radii = direction * self.diagonal, self.radii[0]
        turned = direction * self.csr.values if np.iscomplexobj(centres) else None
        real, imaginary = centres.real, centres.imag
        left, right = float((real - radii).min()), float((real + radii).max())
        low, high = float((imaginary - radii).min()), float((imaginary + radii).max())
        waves = turned is not None and bool(np.abs(turned.imag).sum() > np.abs(turned.real).sum())
        return Spectrum(left, right, low, high, real.mean(), 0.0, right, real.min(), waves)

    @cached(2)
    def spectrum_along(self, direction: complex) -> Spectrum:
        """The spectrum of direction·A, from all its discs."""
        discs, waves = self.discs(direction)
        return discs.spectrum(waves)

    def _with_transpose(self) -> tuple[CSR, Array]:
        """The entries on a symmetric pattern, and those of the transpose beside them."""
        own, other = self.csr, self._by_columns
        if np.array_equal(own.columns, other.columns):
            return own, other.values
        return align(own, other)

    def hermitian_and_skew(self, direction: complex) -> tuple["SparseMatrix", "SparseMatrix"]:
        """(B + Bᴴ)/2 and (B − Bᴴ)/2, for B = direction·A."""
        pairs, mirror = self._with_transpose()
        values, adjoint = direction * pairs.values, (direction * mirror).conj()
        H, K = (pairs._replace(values=(values + sign * adjoint) / 2) for sign in (1, -1))
        return SparseMatrix.of(H), SparseMatrix(K)

    def discs(self, direction: complex) -> tuple[Discs, bool]:
        """The discs of direction·A, and whether its eigenvalues spread like those of waves."""
        pairs, mirror = self._with_transpose()
        values, mirror = direction * pairs.values, direction * mirror
        centres = values[diagonal := pairs.rows == pairs.columns]
        values[diagonal] = mirror[diagonal] = 0
        # Re Σ (λ − mean)², from the trace of the square
        spread = (((centres - centres.mean()) ** 2).sum() + (values * mirror).sum()).real
        parts = (np.abs(values + sign * mirror.conj()) / 2 for sign in (1, -1))
        radii = (np.add.reduceat(x, pairs.starts[:-1]) for x in parts)
        return Discs(centres, *self.radii, *radii), bool(spread < 0)

    @cached(2)
    def is_rates(self, sign: float) -> bool:
        """Whether sign·A is real, with no negative entry off its diagonal: a Metzler matrix."""
        values = self.csr.values
        negative = values.real < 0 if sign > 0 else values.real > 0
        negative[self.on_diagonal] = False
        return not negative.any() and not (np.iscomplexobj(values) and values.imag.any())

    # The graph

    @cached_property
    def strong_components(self) -> Array:
        return host_sparse.components(self.csr, strong=True)

    def reached_from(self, seeds: Array) -> Array | None:
        """A mask of the states that can become nonzero from the masked seeds; None if all can."""
        has_components = host_sparse.host_capabilities().lu  # both come with SciPy
        if seeds.all() or (has_components and not self.strong_components.any()):
            return None
        reached = host_sparse.reachable(self._by_columns, seeds)
        return None if reached.all() else reached

    @cached(2)
    def restricted(self, mask: bytes) -> "SparseMatrix":
        """The rows and columns that a mask keeps."""
        states, (_, rows, columns, values) = np.frombuffer(mask, bool), self.csr
        inside, place = states[rows] & states[columns], np.cumsum(states) - 1
        triplets = place[rows[inside]], place[columns[inside]], values[inside]
        return SparseMatrix(host_sparse.compress(int(place[-1]) + 1, *triplets), self.reused)

    # Balancing

    @cached(1)
    def balanced(self, exponents: bytes) -> "SparseMatrix":
        """D⁻¹AD, where D holds 2 to these powers."""
        D, (_, rows, columns, values) = np.exp2(np.frombuffer(exponents)), self.csr
        return self.with_values(values * (D[columns] / D[rows]))

    @cached(4)
    def balancing(self, rate: float, bits: int) -> Array | None:
        """The exponents of a D that shrinks the norm of D⁻¹AD; None if it would gain little.

        This is Osborne's iteration (J. ACM 7, 1960), on all states at once and so with half steps.
        Counting the diagonal, and the `rate` 1/|t| below which nothing matters, stops it where it
        cannot help.
        """
        _, rows, columns, values = self.csr
        exponents, floor = np.zeros(self.n), np.abs(self.diagonal) + rate
        by_rows, by_columns = (radii + floor for radii in self.radii)
        history = [max(by_rows.max(), by_columns.max())]
        if history[0] < _WORTH_BALANCING * (np.sqrt(by_rows) * np.sqrt(by_columns)).max():
            return None
        while len(history) < 3 or history[-1] < _STAGNANT * history[-3]:
            exponents += np.log2(by_rows / by_columns) / 4
            D = np.exp2(exponents)
            scaled = self.csr._replace(values=np.abs(values) * (D[columns] / D[rows]))
            by_rows, by_columns = (sums + rate for sums in host_sparse.line_sums(scaled))
            history.append(max(by_rows.max(), by_columns.max()))
            if len(history) == _BALANCING_SWEEPS:
                break
        exponents -= exponents[np.argmax(by_rows)]  # so that like states round alike
        exponents = np.round(exponents) - np.round((exponents.max() + exponents.min()) / 2)
        if not 2 * history[-1] < history[0]:
            return None
        return np.clip(exponents, -_WIDEST_BALANCING[bits], _WIDEST_BALANCING[bits])


def align(first: CSR, second: CSR) -> tuple[CSR, Array]:
    """The first on the union of two patterns, and the second's values there."""
    places = [np.concatenate(pair) for pair in zip(first[1:3], second[1:3], strict=True)]
    ours = np.concatenate([first.values, np.zeros_like(second.values)])
    theirs = np.concatenate([np.zeros_like(first.values), second.values])
    first, second = (host_sparse.compress(first.n, places[0], places[1], x) for x in (ours, theirs))
    return first, second.values
