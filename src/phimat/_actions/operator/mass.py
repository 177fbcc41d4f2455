"""M·u′ = Au. The routes see the operator M⁻¹A, which only a dense exponential forms."""

from functools import cached_property
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Accumulator, Array, Entries

from . import elimination
from .arnoldi import Arnoldi
from .equilibration import Equilibration
from .keeping import Place, kept
from .sparse_matrix import SparseMatrix, align
from .spectrum import Spectrum, highest

_SINGULAR = "the mass matrix is singular; eliminate the constraints, so that it has an inverse"
_POWER_STEPS, _MARGIN = 10, 1.3  # so few steps find most of the spectral radius
_WORST_SPREAD = 2.0**47  # a solve would leave under two digits
_REFINED_ABOVE = 64.0  # a larger spread may come of units, which mislead the pivoting
_LEAST_DIAGONAL = 0.2  # the share of its row's sum that finite elements give a diagonal entry
_RITZ_VALUES = 20  # which show the outline of a spectrum


class Mass:
    """A matrix M with its factors, beside the diagonal D of its rows' sums of sizes.

    If the user's equation was rewritten to get M, `change` says how.
    """

    def __init__(self, matrix: SparseMatrix, change: Equilibration | None = None) -> None:
        self.matrix, self.change, self.plan = matrix, change, elimination.plan(matrix)
        self.lumped = matrix.row_sums
        hermitian, like = matrix.spectrum_along(1.0).hermitian, matrix.entries.values
        factors = self.plan.factorize(NUMPY, matrix.entries, like, 0.0) if hermitian else None
        self.definite = factors is not None and factors.is_definite()
        if not self.definite:
            factors = self.plan.factorize(NUMPY, matrix.entries, like, 1.0)
        if factors is None:
            raise ValueError(_SINGULAR)
        self._solve, self._refines = factors.solve, False

        x = np.random.default_rng(0).standard_normal((matrix.n, 1))
        for _ in range(_POWER_STEPS):
            x = self.solve(self.lumped[:, None] * x / self._length(x))
        self.spread = _MARGIN * self._length(x)  # ‖M⁻¹D‖
        if not self.spread < _WORST_SPREAD:
            raise ValueError(_SINGULAR)
        self._refines = not self.definite and self.spread > _REFINED_ABOVE
        # Whether D⁻¹A shows where the spectrum of M⁻¹A lies
        diagonal = matrix.entries.values[matrix.diagonal]
        is_positive = (diagonal.real >= _LEAST_DIAGONAL * self.lumped).all()
        self.like_lumped = self.definite or bool(is_positive and not hermitian)

    def _length(self, x: Array) -> float:
        return float(np.sqrt((self.lumped / self.lumped.max() * np.abs(x[:, 0]) ** 2).sum()))

    def solve(self, B: Array) -> Array:
        X = self._substitute(B)
        if not self._refines:
            return X
        return X + self._substitute(B - self.times(np.ascontiguousarray(X)))

    def _substitute(self, B: Array) -> Array:
        if np.iscomplexobj(self.matrix.entries.values) or np.isrealobj(B):
            return self._solve(B)
        return self._solve(B.real) + 1j * self._solve(B.imag)

    def times(self, X: Array) -> Array:
        return self._product(X.dtype)(X, None)

    @kept(2)
    def _product(self, dtype: Any) -> Accumulator:
        return NUMPY.accumulator(self.matrix.entries, np.empty(0, dtype), True)


class Pencil(SparseMatrix):
    """Its entries are A's, on a pattern that holds M's too. It lives on the host."""

    mass: Mass

    def __init__(self, A: SparseMatrix, mass: Mass) -> None:
        entries, self._mass_values = align(A.entries, mass.matrix.entries)
        super().__init__(entries, A.shared)
        self.stiffness, self.mass = A, mass
        lumped, M = mass.lumped, mass.matrix
        if np.iscomplexobj(diagonal := M.entries.values[M.diagonal]):
            lumped = lumped * np.exp(1j * np.angle(diagonal))
        rows, values = A.entries.rows, A.entries.values
        self._lumped = SparseMatrix(A.entries._replace(values=values / lumped[rows]))

    @cached_property
    def transposed(self) -> "Pencil":
        return Pencil(self.stiffness.transposed, Mass(self.mass.matrix.transposed))

    def shifted(self, scale: complex, shift: complex, dtype: Any = float) -> Entries:
        """scale·A + shift·M."""
        return self.entries._replace(values=scale * self.entries.values + shift * self._mass_values)

    def affine(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        product = self.stiffness.affine(place, scale, 0.0, often)

        def apply(X: Array, onto: Array) -> Array:
            Y = np.zeros_like(X) if onto is None else onto
            Y += self.mass.solve(product(X, None)) + shift * X
            return Y

        return apply

    def product_cost(self, columns: int) -> float:
        return super().product_cost(columns) + self.mass.plan.solve_cost(self.n, columns)

    @cached_property
    def norm(self) -> float:
        return self.mass.spread * self._lumped.norm

    def spectrum(self, t: complex) -> Spectrum:
        return self.spectrum_along(t / abs(t)).scaled(abs(t))

    @kept(2)
    def spectrum_along(self, direction: complex) -> Spectrum:
        """The box is a guess, from D⁻¹A. If M is definite, A's own discs bound the rest."""
        mass, (discs, waves) = self.mass, self.stiffness.discs(direction)
        lumped = self._lumped.spectrum_along(direction)
        guess = lumped.scaled(mass.spread)  # M⁻¹D stretches by anything from 1 to that
        guess = guess._replace(
            left=min(guess.left, lumped.left),
            right=max(guess.right, lumped.right),
            low=min(guess.low, lumped.low),
            high=max(guess.high, lumped.high),
        )
        guess = guess._replace(growth=guess.norm, on_segment=False, hermitian=False, heights=None)
        if not mass.like_lumped:
            return _around(direction * self._ritz_values, guess)
        if not mass.definite:
            return guess
        own, weights = discs.spectrum(waves), mass.spread / mass.lumped
        growth = max(highest(weights * discs.centres.real, weights * discs.hermitian_part), 0.0)
        skew = highest(weights * np.abs(discs.centres.imag), weights * discs.skew_part)
        return guess._replace(
            right=min(max(guess.right, 0.0), growth),
            skew=min(guess.skew, skew),
            growth=growth,
            hermitian=own.hermitian,
        )

    @cached_property
    def _ritz_values(self) -> Array:
        dtype = np.result_type(self.entries.values, self._mass_values)
        x = np.random.default_rng(0).standard_normal(self.n).astype(dtype)
        product = self.affine(Place.of(NUMPY, x), 1 / (self.norm or 1), 0.0, False)
        basis = Arnoldi(NUMPY, x, self.n, min(_RITZ_VALUES, self.n), (2, self.n))
        basis.start(lambda v: product(v[:, None], None)[:, 0], x, 1.0)
        return self.norm * np.linalg.eigvals(basis.extend(basis.most)[:-1, :-1])

    def is_rates(self, sign: float) -> bool:
        return False

    @kept(2)
    def within(self, mask: bytes) -> "Pencil":
        return Pencil(self.stiffness.within(mask), Mass(self.mass.matrix.within(mask)))

    @kept(1)
    def in_units(self, exponents: bytes) -> "Pencil":
        M = self.mass.matrix.in_units(exponents)
        return Pencil(self.stiffness.in_units(exponents), Mass(M))

    def balancing(self, rate: float, bits: int) -> Array | None:
        """A symmetric problem needs none, and would lose its symmetry."""
        return None if self.spectrum_along(1.0).hermitian else self._lumped.balancing(rate, bits)


def _around(ritz: Array, guess: Spectrum) -> Spectrum:
    """The guess, with a box around 0 and some Ritz values."""
    z, mean = _MARGIN * np.append(ritz, 0), ritz.mean()
    return guess._replace(
        left=float(z.real.min()),
        right=float(z.real.max()),
        low=float(z.imag.min()),
        high=float(z.imag.max()),
        damping=float(mean.real),
        skew=float(np.abs(z.imag).max()),
        waves=bool(((ritz - mean) ** 2).sum().real < 0),
    )
