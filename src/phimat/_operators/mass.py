"""M·u′ = Au + b. The methods see the operator M⁻¹A, which only a dense exponential forms.

First the equation is equilibrated. With u = Cy for a diagonal C, each equation times its entry of
a diagonal R, and |c| = 1, it is

    (RMC/c)·dy/dτ = RAC·y + Rb,    τ = t/c.

R and C hold powers of two, and R also powers of i, so nothing of A is rounded. They make RMC/c
about doubly stochastic in size (Sinkhorn and Knopp, Pacific J. Math. 21, 1967), with a positive
diagonal if they can. So a negative or imaginary multiple of a definite matrix becomes definite,
and the lumped mass, the diagonal D of its rows' sums of sizes, says where the spectrum lies.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import CSR, NUMPY, Accumulator, Array, host_sparse

from .factorization import elimination
from .sparse import SparseMatrix, align, cached
from .spectrum import POWER_MARGIN, ROUNDING, Spectrum, highest
from .vectors import Arnoldi, Place

_SINGULAR = "the mass matrix is singular; eliminate the constraints, so that it has an inverse"
_POWER_STEPS = 10  # for ‖M⁻¹D‖, of which only the size matters
_WORST_SPREAD = 2.0**47  # a solve would leave under two digits
_REFINED_ABOVE = 64.0  # a larger spread may come of bad scaling, which misleads the pivoting
_LEAST_DIAGONAL = 0.2  # the share of its row's sum that finite elements give a diagonal entry
_RITZ_VALUES = 20  # which show the outline of a spectrum
_SWEEPS, _SETTLED = 100, 1.1  # of Sinkhorn's iteration; powers of two need it no closer
_WORTH_SCALING = 16.0  # scaling loosens the bounds on errors, and so must gain this factor
_POWERS_OF_I = np.array([1, 1j, -1, -1j])


def with_mass(A: Any, M: SparseMatrix) -> tuple[Any, "Mass | None"]:
    """A matrix takes the mass in, as a `Pencil`. A function keeps it beside."""
    if not M.n:
        return A, None
    with np.errstate(all="ignore"):
        is_matrix = isinstance(A, SparseMatrix)
        change = _equilibration(M, A if is_matrix else None)
        mass = Mass(change.mass(M) if change else M, change)
        return (Pencil(change.scaled(A) if change else A, mass), None) if is_matrix else (A, mass)


class Mass:
    """A matrix M with its factors. If the user's was equilibrated to get it, `change` says how."""

    def __init__(self, matrix: SparseMatrix, change: "Equilibration | None" = None) -> None:
        self.matrix, self.change, self.plan = matrix, change, elimination(matrix)
        self.lumped = matrix.row_sums
        hermitian, like = matrix.spectrum_along(1.0).hermitian, matrix.csr.values
        factors = self.plan.factorize(NUMPY, matrix.csr, like, 0.0) if hermitian else None
        self.definite = factors is not None and factors.is_definite()
        if not self.definite:
            factors = self.plan.factorize(NUMPY, matrix.csr, like, 1.0)
        if factors is None:
            raise ValueError(_SINGULAR)
        self._solve, self._refines = factors.solve, False

        x = np.random.default_rng(0).standard_normal((matrix.n, 1))
        for _ in range(_POWER_STEPS):
            x = self.solve(self.lumped[:, None] * x / self._length(x))
        self.spread = POWER_MARGIN * self._length(x)  # ‖M⁻¹D‖
        if not self.spread < _WORST_SPREAD:
            raise ValueError(_SINGULAR)
        self._refines = not self.definite and self.spread > _REFINED_ABOVE
        # Whether D⁻¹A shows where the spectrum of M⁻¹A lies
        is_positive = (matrix.diagonal.real >= _LEAST_DIAGONAL * self.lumped).all()
        self.like_lumped = self.definite or bool(is_positive and not hermitian)

    def _length(self, x: Array) -> float:
        return float(np.sqrt((self.lumped / self.lumped.max() * np.abs(x[:, 0]) ** 2).sum()))

    def solve(self, B: Array) -> Array:
        X = self._substitute(B)
        if not self._refines:
            return X
        return X + self._substitute(B - self.times(np.ascontiguousarray(X)))

    def _substitute(self, B: Array) -> Array:
        if np.iscomplexobj(self.matrix.csr.values) or np.isrealobj(B):
            return self._solve(B)
        return self._solve(B.real) + 1j * self._solve(B.imag)

    def times(self, X: Array) -> Array:
        return self._product(X.dtype)(X, None)

    @cached(2)
    def _product(self, dtype: Any) -> Accumulator:
        return NUMPY.assemble(self.matrix.csr, np.empty(0, dtype), True)


class Pencil(SparseMatrix):
    """M⁻¹A, on the host. Its entries are A's, on a pattern that holds M's too."""

    mass: Mass

    def __init__(self, A: SparseMatrix, mass: Mass) -> None:
        csr, self._mass_values = align(A.csr, mass.matrix.csr)
        super().__init__(csr, A.reused)
        self.stiffness, self.mass, lumped = A, mass, mass.lumped
        if np.iscomplexobj(diagonal := mass.matrix.diagonal):
            lumped = lumped * np.exp(1j * np.angle(diagonal))
        self._lumped = A.with_values(A.csr.values / lumped[A.csr.rows])  # D⁻¹A

    @cached_property
    def transposed(self) -> "Pencil":
        return Pencil(self.stiffness.transposed, Mass(self.mass.matrix.transposed))

    def shifted(self, scale: complex, shift: complex, dtype: Any = float) -> CSR:
        """scale·A + shift·M."""
        return self.csr._replace(values=scale * self.csr.values + shift * self._mass_values)

    def product(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        by_stiffness = self.stiffness.product(place, scale, 0.0, often)

        def apply(X: Array, onto: Array) -> Array:
            Y = np.zeros_like(X) if onto is None else onto
            Y += self.mass.solve(by_stiffness(X, None)) + shift * X
            return Y

        return apply

    def product_cost(self, columns: int) -> float:
        return super().product_cost(columns) + self.mass.plan.solve_cost(self.n, columns)

    @cached_property
    def norm(self) -> float:
        return self.mass.spread * self._lumped.norm

    def hermitian_and_skew(self, direction: complex) -> tuple[SparseMatrix, SparseMatrix]:
        H, K = self.stiffness.hermitian_and_skew(direction)
        return Pencil(H, self.mass), K

    def spectrum(self, t: complex) -> Spectrum:
        return self.spectrum_along(t / abs(t)).scaled(abs(t))

    @cached(2)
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
        dtype = np.result_type(self.csr.values, self._mass_values)
        x = np.random.default_rng(0).standard_normal(self.n).astype(dtype)
        product = self.product(Place.of(NUMPY, x), 1 / (self.norm or 1), 0.0, False)
        basis = Arnoldi(NUMPY, x, self.n, min(_RITZ_VALUES, self.n), (2, self.n))
        basis.start(lambda v: product(v[:, None], None)[:, 0], x, 1.0)
        return self.norm * np.linalg.eigvals(basis.extend(basis.most)[:-1, :-1])

    def is_rates(self, sign: float) -> bool:
        return False

    @cached(2)
    def restricted(self, mask: bytes) -> "Pencil":
        return Pencil(self.stiffness.restricted(mask), Mass(self.mass.matrix.restricted(mask)))

    @cached(1)
    def balanced(self, exponents: bytes) -> "Pencil":
        M = self.mass.matrix.balanced(exponents)
        return Pencil(self.stiffness.balanced(exponents), Mass(M))

    def balancing(self, rate: float, bits: int) -> Array | None:
        """A symmetric problem needs none, and would lose its symmetry."""
        return None if self.spectrum_along(1.0).hermitian else self._lumped.balancing(rate, bits)


def _around(ritz: Array, guess: Spectrum) -> Spectrum:
    """The guess, with a box around 0 and some Ritz values."""
    z, mean = POWER_MARGIN * np.append(ritz, 0), ritz.mean()
    return guess._replace(
        left=float(z.real.min()),
        right=float(z.real.max()),
        low=float(z.imag.min()),
        high=float(z.imag.max()),
        damping=float(mean.real),
        skew=float(np.abs(z.imag).max()),
        waves=bool(((ritz - mean) ** 2).sum().real < 0),
    )


class Equilibration(NamedTuple):
    rows: Array  # R, as a column
    columns: Array  # C likewise
    phase: complex  # c

    def scaled(self, A: SparseMatrix) -> SparseMatrix:
        """RAC."""
        _, i, j, values = A.csr
        return A.with_values(values * self.rows[i, 0] * self.columns[j, 0])

    def mass(self, M: SparseMatrix) -> SparseMatrix:
        """RMC/c, less the imaginary parts that only rounding has left."""
        values = self.scaled(M).csr.values / self.phase
        values = np.where(abs(values.imag) <= ROUNDING * abs(values.real), values.real, values)
        return M.with_values(values if values.imag.any() else values.real.copy())

    def of_term(self, j: int) -> Array:
        """The factors that take w[j] along. The derivatives of b are in τ now."""
        return self.rows * self.phase ** (j - 1) if j else 1 / self.columns


def _equilibration(M: SparseMatrix, A: SparseMatrix | None) -> Equilibration | None:
    """None if the equation is well written as it is. A is None for a function."""
    turns, phase = _turns(M.diagonal)
    rows, columns = _sinkhorn(M)
    found = Equilibration((turns * rows)[:, None], columns[:, None], phase)
    if np.isfinite(rows * columns).all() and _gain(found, M, A) > _WORTH_SCALING:
        return found
    if phase == 1 and (turns == 1).all():
        return None
    return Equilibration(turns[:, None], np.ones((M.n, 1)), phase)


def _turns(diagonal: Array) -> tuple[Array, complex]:
    """The powers of i that bring a diagonal nearest to one phase, and that phase."""

    def nearest(z: Array) -> Array:
        return _POWERS_OF_I[np.round(np.angle(z) * (-2 / np.pi)).astype(int) % 4]

    if np.isrealobj(diagonal):
        return np.where(diagonal < 0, -1.0, 1.0), 1.0
    largest = diagonal[np.abs(diagonal).argmax()]
    phase = complex(largest * nearest(largest) / abs(largest)) if largest else 1.0
    turns = nearest(diagonal / phase)
    if phase.imag and np.abs(np.angle(diagonal * turns / phase + 0.0)).max() <= ROUNDING:
        return turns, phase
    return nearest(diagonal), 1.0


def _sinkhorn(M: SparseMatrix) -> tuple[Array, Array]:
    """R and C in size. Both sides move at once, which keeps a symmetric matrix symmetric."""
    _, i, j, values = M.csr
    sizes = np.abs(values)

    def line_sums(rows: Array, columns: Array) -> tuple[Array, Array]:
        return host_sparse.line_sums(M.csr._replace(values=sizes * rows[i] * columns[j]))

    def potential(scales: tuple[Array, Array]) -> float:
        """What the iteration minimises."""
        return M.n * np.log(line_sums(*scales)[0].sum()) - np.log(scales).sum()

    rows = columns = np.where(sizes[M.on_diagonal] > 0, sizes[M.on_diagonal], sizes.max()) ** -0.5
    if not np.allclose(*line_sums(rows, columns), 1e-8, 0):
        # A change of scale spreads by only one link in a sweep, so a one-sided one is guessed.
        ones = np.ones(M.n)
        by_rows, by_columns = line_sums(ones, ones)
        starts = (rows, columns), (1 / by_rows, ones), (ones, 1 / by_columns)
        rows, columns = min(starts, key=potential)
    for _ in range(_SWEEPS):
        sums = line_sums(rows, columns)
        rows, columns = rows / np.sqrt(sums[0]), columns / np.sqrt(sums[1])
        if not max(np.abs(np.log(x)).max() for x in sums) > np.log(_SETTLED):
            break
    rows = columns if np.allclose(rows, columns, 1e-8, 0) else rows  # lest they round apart
    rows, columns = np.round(np.log2(rows)), np.round(np.log2(columns))
    middle = np.round((columns.max() + columns.min()) / 2)
    return np.exp2(rows + middle), np.exp2(columns - middle)


def _gain(change: Equilibration, M: SparseMatrix, A: SparseMatrix | None) -> float:
    """How far the user's scaling inflates the lumped mass or A over it, or sets M's rows apart."""
    if A is None:  # Krylov steps have no discs to lose, and like a nearly normal operator
        return float(change.columns.max() / change.columns.min())
    before, after = M.row_sums, change.scaled(M).row_sums
    excess = before * np.abs(change.rows * change.columns)[:, 0] / after
    rates = (A.row_sums / before).max() / (change.scaled(A).row_sums / after).max()
    lopsided = np.abs(change.rows / change.columns)
    return float(np.nanmax([excess.max(), rates, np.sqrt(lopsided.max() / lopsided.min())]))
