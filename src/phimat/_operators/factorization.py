"""Sparse LU of the shifts q·M − A: what it will cost, accurate solves, and what its signs show.

M is the mass matrix, or I. The rational methods stand on three things here: an estimate of the
fill before any factor is formed, a `Resolvent` whose solves keep the digits of the slow modes, and
an `Enclosure` of the field of values.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat_backends import CSR, Array, Backend, Factors, Operator, Ordering, host_sparse

from . import costs
from .costs import Budget, MethodFailed
from .sparse import SparseMatrix, cached
from .spectrum import POWER_MARGIN, VANISHES
from .vectors import Arnoldi, Place, norms, peaks, worst

# The ordering and the cost

# Thresholds for pivoting: the diagonal entry is taken if it has this share of its column's largest.
_PIVOTING = 1e-3  # a diagonal pivot keeps large and tiny entries apart, so it is much preferred
_PIVOTING_FOR_WAVES = 1e-7  # their diagonal holds only the shift; refinement mends the growth
_SMALL_BLOCK = 200  # diagonal blocks up to this order may fill in, as they come
_SHARE_IF_REUSED = 0.1  # a matrix that is reused is taken to serve ten calls with one LU


class Permutation(NamedTuple):
    """An order of the states."""

    states: Array
    places: Array  # of each state among those
    pattern: CSR  # A's in that order. Its values say where A has each entry.


class Elimination(NamedTuple):
    """How to factorise. The estimates are fitted to SuperLU on grids of one to three dimensions."""

    order: Permutation | None  # one that makes A block upper triangular
    ordering: Ordering
    fill: float  # the entries of the factors
    cost: float
    pivoting: float = _PIVOTING

    def solve_cost(self, n: int, columns: int) -> float:
        return 25 * costs.CALL + costs.STREAM * (30 * n + 2 * self.fill) * (1 + columns) / 2

    def factorize(
        self, backend: Backend, M: CSR, like: Array, pivoting: float | None = None
    ) -> Factors | None:
        """For a matrix with A's pattern; None if it is singular."""
        pivoting = self.pivoting if pivoting is None else pivoting
        if self.order is None:
            return backend.factorize(M, like, self.ordering, pivoting)
        M = self.order.pattern._replace(values=M.values[self.order.pattern.values])
        there, back = (backend.from_host(x, backend.xp.int64, like) for x in self.order[:2])

        def in_order(solve: Operator) -> Operator:
            return lambda B: backend.xp.take(solve(backend.xp.take(B, there, axis=0)), back, axis=0)

        found = backend.factorize(M, like, self.ordering, pivoting)
        return found and found._replace(
            solve=in_order(found.solve), solve_transposed=in_order(found.solve_transposed)
        )


def without_fill(A: SparseMatrix) -> Elimination:
    """The best that could be hoped for."""
    entries = len(A.csr.values)
    return Elimination(None, "NATURAL", entries, 200 * costs.CALL + 150 * costs.STREAM * entries)


@cached(1)
def elimination(A: SparseMatrix) -> Elimination:
    """Fill is judged by the graph's widest cut, which is as dense in the factors as a separator."""
    n, (starts, rows, columns, values), least = A.n, A.csr, without_fill(A)
    labels = A.strong_components
    if np.bincount(labels).max() <= min(_SMALL_BLOCK, n // 2):
        for rank in labels, -labels:
            if (rank[rows] <= rank[columns]).all():
                place = (states := rank.argsort(kind="stable")).argsort()
                sources = np.arange(len(values))
                pattern = host_sparse.compress(n, place[rows], place[columns], sources)
                return least._replace(order=Permutation(states, place, pattern))

    # A hub would make any cut look wide, but is eliminated last at the cost of one row.
    degrees = np.diff(starts) + np.bincount(columns, minlength=n)
    hubs = degrees > 20 * math.sqrt(n)
    plain = ~(hubs[rows] | hubs[columns])
    i, j = rows[plain], columns[plain]
    graph = host_sparse.compress(n, np.append(i, j), np.append(j, i), np.ones(2 * len(i)))
    place = np.argsort(host_sparse.band_order(graph))
    width = np.abs(place[graph.rows] - place[graph.columns]).max(initial=0)
    # A tree has no fill however wide its band is, so the independent cycles bound the cut too.
    pieces = host_sparse.components(graph, strong=False).max() + 1
    cycles = (len(graph.rows) - n) // 2 - n + pieces
    cut = float(min(width, max(cycles, 0)) + hubs.sum() + 1)
    fill = min(len(values) + n * min(2 * cut, 8 * math.log2(1 + cut)) + 10 * cut**2, n * n)
    cost = least.cost + min(100 * cut * max(n, cut**2), 2.0 * n**3) * costs.MULTIPLY_ADD

    if hubs.any():  # minimum degree is slow with them
        return Elimination(None, "COLAMD", fill, cost)
    # Minimum degree on A + Aᵀ fills least and solves fastest, but counts on diagonal pivots.
    dominant = (np.abs(A.diagonal)[columns] >= 10 * _PIVOTING * np.abs(values)).all()
    pivoting = _PIVOTING if dominant else _PIVOTING_FOR_WAVES
    return Elimination(None, "MMD_AT_PLUS_A", fill, cost, pivoting)


def cached_share(A: SparseMatrix) -> float:
    """What one call is charged of the cost of what is cached, whether that is at hand or not."""
    return _SHARE_IF_REUSED if A.reused else 1.0


# Solves

_CACHED_FACTORS = 4  # for each matrix: enough for step lengths that span a factor of 256
_MOST_REFINEMENTS = 12  # a refinement that has not converged by then hardly contracts
_TRUSTED_SOLVES = 7  # go unchecked after one that needed no refinement; more, if it was far within
# A substitution whose values fade can stay subnormal for good, and is then many times slower.
# Adding this share of the largest entry to every entry prevents that, far below any promise.
_ABOVE_SUBNORMALS = 2.0**-850
_SINGULAR = "its shifted matrix is singular to working precision"


def on_the_grid(rate: float) -> float:
    """A rate rounded up to a power of 4, so that nearby step lengths share what is cached."""
    return 4.0 ** min(max(math.ceil(math.log2(rate) / 2), -500), 500)


class Resolvent:
    """B ↦ (q − t·M⁻¹A)⁻¹B, where q = shift·|t|. All its work counts against a budget.

    Forming q·M − tA rounds q away beside a large diagonal, which costs the slow modes u·‖tA‖ of
    their accuracy. Iterative refinement wins it back, with residuals from `accurate_product`.
    """

    def __init__(
        self,
        A: SparseMatrix,
        place: Place,
        t: complex,
        shift: complex,
        budget: Budget,
        cache: bool = False,
    ) -> None:
        self.A, self.place, self.t, self.q, self.budget = A, place, t, shift * abs(t), budget
        self.shift = shift / (t / abs(t))  # this form needs no rounding of A
        self.plan = elimination(A)
        self.cost_factor = 2.0 if place.backend.is_complex(place.sample()) else 1.0
        budget.spend(self.plan.cost * (cached_share(A) if cache else 1.0) * self.cost_factor)
        self.factors = (_cached_factors if cache else _factors)(A, place, self.shift)
        self.trusted = 0  # how many more solves go unchecked
        self.error = 0.0  # the relative error that the latest solve is thought to have

    def __call__(self, B: Array, accuracy: float, transposed: bool = False) -> Array:
        A, backend = self.A, self.place.backend
        solve = self.factors.solve_transposed if transposed else self.factors.solve
        each = self.cost_factor * self.plan.solve_cost(*B.shape)
        self.budget.spend(each)
        B = B if A.mass is None else A.mass.times(B)
        if (bits := backend.precision(B)) == 53:
            B = B + _ABOVE_SUBNORMALS * peaks(backend, B)
        X, accuracy = solve(B), max(accuracy, 2.0 ** (2 - bits))
        if self.trusted or accuracy == math.inf:
            self.trusted = max(self.trusted - 1, 0)
            return X * (1 / self.t)
        before, contraction = 1.0, 0.0
        for turn in range(_MOST_REFINEMENTS):
            self.budget.spend(each + 4 * A.product_cost(B.shape[1]))
            moved = X * -self.shift  # the residual is B − shift·MX + AX
            moved = moved + B if A.mass is None else A.mass.times(moved) + B
            correction = solve(moved + accurate_product(A, self.place, transposed)(X))
            X += correction
            change = worst(norms(backend, correction), norms(backend, X))
            if not turn and change <= accuracy:
                self.trusted = _TRUSTED_SOLVES * (4 if 100 * change <= accuracy else 1)
            before, contraction = change, max(contraction, change / before)
            if not turn and not change < 0.5:
                raise MethodFailed(_SINGULAR)
            if change * contraction <= accuracy or contraction >= 0.5:
                break
        self.error = change * (1 if self.trusted else min(contraction, 1))
        return X * (1 / self.t)


def _factors(A: SparseMatrix, place: Place, shift: complex) -> Factors:
    factors = elimination(A).factorize(place.backend, A.shifted(-1, shift), place.sample())
    if factors is None:
        raise MethodFailed(_SINGULAR)
    return factors


_cached_factors = cached(_CACHED_FACTORS)(_factors)


@cached(4)
def accurate_product(A: SparseMatrix, place: Place, transposed: bool) -> Operator:
    """X ↦ AX with about half as many bits again, after Ozaki, Ogita, Oishi and Rump (2012).

    The leading bits of A's rows and X's columns lie on grids so coarse that their product is exact.
    """
    backend, like = place.backend, place.sample()
    starts, rows, _, values = csr = (A.transposed if transposed else A).csr
    bits = backend.precision(like)
    leading = (bits - 2 - int(np.diff(starts).max()).bit_length()) // 2
    largest = np.maximum.reduceat(np.abs(values), starts[:-1])
    grid = np.ldexp(1.0, np.maximum(np.frexp(largest)[1] - leading, np.finfo(float).minexp))[rows]
    head = np.round(values / grid) * grid
    high, low = (
        backend.assemble(csr._replace(values=x), like, A.reused) for x in (head, values - head)
    )

    def product(X: Array) -> Array:
        # Adding and taking away a large number rounds to its last place.
        peak = backend.host_array(peaks(backend, X))
        large = np.ldexp(1.5, np.frexp(peak)[1] + bits - 1 - leading)
        large = backend.from_host(large * (1 + 1j if backend.is_complex(X) else 1), X.dtype, X)
        top = (X + large) - large
        return high(top, None) + high(X - top, low(X, None))

    return product


# The field of values

_RESOLUTION = 32  # edges are found to about the pole over this, which is 1/|t|
_LANCZOS_STEPS = range(12, 65, 4)  # from the least that reveal a hidden eigenvalue
ENCLOSURE_SOLVES = 16  # that an enclosure typically takes


class Enclosure(NamedTuple):
    """A parabola around the field of values, which shows that whatever is fast is also damped.

    Let A = H + K be the Hermitian and skew parts, and P = right·M − H be positive definite. Then
    each z in the field of values, in M's inner product, has

        (Im z)² ≤ width·(right − Re z),    where width is the largest eigenvalue of P⁻¹KᴴM⁻¹K.

    Discs cannot show that: for a flow with diffusion their height grows as the grid is refined.
    """

    right: float
    width: float
    reached: float = -math.inf  # some eigenvalue is known to be this far to the right


@cached(16)
def enclosure(A: SparseMatrix, place: Place, direction: complex, pole: float) -> Enclosure | None:
    """The enclosure of direction·A, for times near 20/pole; None if no narrow one was found."""
    spectrum, unit = A.spectrum_along(direction), pole / _RESOLUTION
    if spectrum.hermitian:
        # Discs may be far out, as for plates or elements of high order.
        edges = (edge for edge in (unit, 8 * unit, 64 * unit) if edge < spectrum.growth)
        edge = next((e for e in edges if _definite(A, place, direction, e)), spectrum.growth)
        shift = beyond(max(edge, 0.0), pole)
        resolvent = Resolvent(A, place, direction, shift, Budget(math.inf), cache=True)
        return _right_edge(resolvent, edge, unit)

    H, K = A.hermitian_and_skew(direction)
    for edge in unit, 8 * unit:
        if factors := _definite(H, place, 1.0, edge):
            break
    else:
        return None
    skew = K.product(place, 1 / pole, 0.0, False)
    P = place.backend.assemble(H.shifted(-1 / pole, edge / pole), place.sample(), False)

    def operator(x: Array) -> Array:
        x = skew(x, None)
        return factors.solve(skew(x if A.mass is None else A.mass.solve(x), None)) * -pole

    basis = _lanczos(place, A.n, _LANCZOS_STEPS.start, operator, lambda x: P(x, None))
    largest, residual = _largest_ritz(basis, _LANCZOS_STEPS.start)
    return Enclosure(edge, POWER_MARGIN * (largest + residual) * pole)


def beyond(edge: float, pole: float) -> float:
    """The multiple of `pole` that lies about that far to the right of an edge."""
    return pole * (1 + round(edge / pole))


def _definite(H: SparseMatrix, place: Place, scale: complex, edge: float) -> Factors | None:
    """The factors of edge·M − scale·H, if they show it to be positive definite."""
    factors = elimination(H).factorize(place.backend, H.shifted(-scale, edge), place.sample(), 0.0)
    return factors if factors and factors.is_definite() else None


def _right_edge(resolvent: Resolvent, bound: float, unit: float) -> Enclosure:
    """The largest eigenvalue, by Lanczos's process on the resolvent.

    With it, rounding errors are relative to the slowest mode, and not to the solution's first size.
    """
    A, q = resolvent.A, resolvent.q.real

    def operator(x: Array) -> Array:
        return resolvent(x, 1e-8) * q

    basis = _lanczos(resolvent.place, A.n, _LANCZOS_STEPS.stop, operator, A.mass and A.mass.times)
    for steps in _LANCZOS_STEPS:
        largest, residual = _largest_ritz(basis, steps)
        low, high = q - q / largest, q - q / (largest + residual)
        slack = -low / 10 if low < -8 * VANISHES * unit else unit / 2  # far out, the size will do
        if high - low <= slack or bound - low <= unit:
            break
    return Enclosure(min(bound, high + slack), 0.0, low)


def _lanczos(
    place: Place, n: int, most: int, operator: Operator, inner: Operator | None
) -> Arnoldi:
    x = np.random.default_rng(0).random(n) - 0.25  # slow modes tend to have one sign
    x = place.backend.from_host(x, place.dtype, place.sample())
    weigh = inner and (lambda v: inner(v[:, None])[:, 0])
    basis = Arnoldi(place.backend, x, n, min(most, n), (2, n), weigh)
    basis.start(lambda v: operator(v[:, None])[:, 0], x, 1.0)
    return basis


def _largest_ritz(basis: Arnoldi, steps: int) -> tuple[float, float]:
    """The largest Ritz value of a self-adjoint operator, and its residual."""
    H = basis.extend(min(steps, basis.most))
    values, vectors = np.linalg.eigh(H[:-1, :-1])
    return float(values[-1]), float(abs(H[-1, -2] * vectors[-1, -1]))
