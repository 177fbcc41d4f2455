"""Operators that are known by their products: a function v ↦ Av, and a large dense matrix.

A dense matrix has entries, but its discs are far too wide, so its spectrum is guessed by the power
method. Of a function nothing is taken on trust: a few products with random vectors show whether it
is linear, how large it is, and whether it is Hermitian.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import CSR, Accumulator, Array, Backend, Operator, find, host_sparse, real_part

from . import LinearMap, costs
from .spectrum import POWER_MARGIN, Spectrum
from .vectors import NOT_FINITE, Place, in_double, length, norms

_POWER_STEPS = 4  # each reads the whole matrix, as a term of the series does
_TYPICAL_PASSES = 10  # what a function's product is assumed to cost, in passes over a vector
_ROUNDOFFS = 2.0**12  # by which an entry of a product may miss, through rounding alone
_NOISE = 1e-3  # a product that misses by a larger share is not merely inexact
_NOT_LINEAR = (
    "A(v) is not linear in v, as phi_multiply needs it to be for all vectors, with entries of "
    "either sign and of any size; take out what clips, normalises or branches on v"
)
_AFFINE = (
    "A(0) is not 0, so A(v) is not linear; if it is v ↦ Av + b, let it return Av alone, and pass "
    "b as w[1]"
)


class DenseMatrix(NamedTuple):
    backend: Backend
    A: Array
    mass: None = None

    @property
    def n(self) -> int:
        return self.A.shape[0]

    def dense(self, place: Place) -> Array:
        return self.A

    def product(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        def apply(X: Array, onto: Array) -> Array:
            Y = shift * X if onto is None else onto
            Y += (self.A @ X) * scale + (0 if onto is None else shift * X)
            return Y

        return apply

    def product_cost(self, columns: int) -> float:
        return costs.dense_product(self.n, columns) + 3 * costs.CALL

    def is_rates(self, sign: float) -> bool:
        backend, xp, A = self.backend, self.backend.xp, self.A
        if backend.is_complex(A) or xp.any(sign * A[0, 1:] < 0):  # most matrices show it at once
            return False
        negative = A < 0 if sign > 0 else A > 0
        return int(xp.count_nonzero(negative)) == int(xp.count_nonzero(backend.diagonal(negative)))

    def spectrum(self, t: complex, of_rates: bool) -> Spectrum:
        """A guess: a disc around the mean eigenvalue."""
        backend, xp, A = self.backend, self.backend.xp, self.A
        diagonal = t * backend.host_array(backend.diagonal(A))
        centre = diagonal.mean().item()
        B = self.product(Place.of(backend, A), t, -centre, False)
        x = backend.from_host(np.random.default_rng(0).standard_normal((self.n, 1)), A.dtype, A)
        iterates, gains = [x], []
        for _ in range(_POWER_STEPS):
            x = B(iterates[-1], None)
            gains.append(float(norms(backend, x)[0]))
            iterates.append(x * (1 / gains[-1]) if gains[-1] else x)
        # Two steps at once see through the scaling of a second-order system.
        radius = POWER_MARGIN * math.sqrt(gains[-1]) * math.sqrt(gains[-2])
        if not math.isfinite(radius):
            raise costs.MethodFailed("tA is not finite")
        # Two steps leave a real mode as it was, and turn a wave round.
        cosine = float(real_part(backend, xp.sum(xp.conj(iterates[-3]) * iterates[-1])))
        right = centre.real + radius
        if of_rates:  # Taylor's series needs a true bound
            right = min(float(xp.max(t * xp.sum(A, axis=axis))) for axis in (0, 1))
        return Spectrum(
            left=centre.real - radius,
            right=right,
            low=centre.imag - radius,
            high=centre.imag + radius,
            damping=centre.real,
            skew=radius * math.sqrt(max(1 - cosine**2, 0)),
            growth=max(right, 0.0),
            least_diagonal=float(diagonal.real.min()),
            waves=cosine < 0,
        )


class Sample(NamedTuple):
    """A vector and its image, on the host in double precision."""

    x: Array
    image: Array


class OnlyRealLinear(Exception):
    """A function on complex vectors is linear over the real numbers only, as ρ ↦ X + Xᴴ is."""

    def __init__(self, *images: Array) -> None:
        self.images = images  # of two random complex vectors


class LinearFunction:
    """A function v ↦ Av on vectors like the column `like`. Making one tests that it is linear.

    The test is on a combination of two random vectors, as long as vectors with entries of `size`.
    `image` is the product with the first of those, if `first_image` has found it already.
    """

    def __init__(
        self, backend: Backend, apply: Operator, like: Array, size: float, mass: Any, image: Array
    ) -> None:
        self.backend, self.apply, self.like, self.mass = backend, apply, like, mass
        self.n = n = like.shape[0]
        self.eps = eps = 2.0 ** -backend.precision(like)
        size = min(max(size, eps**4), eps**-2) * 2 * math.sqrt(n)  # as far as is safe
        a = self._sample(_random(n, 0)) if image is None else Sample(_random(n, 0), _finite(image))
        self._second = b = self._sample(_random(n, 1))
        # How far it misses being linear, on a unit vector, beyond rounding
        is_complex = backend.is_complex(like)
        self.inexact = self._miss_on_mixture(a, b, 0.9 + 0.6j if is_complex else 0.9, size)
        if self.inexact == math.inf and is_complex:
            a, b = (self._sample(_random(n, seed) + 1j * _random(n, seed + 1)) for seed in (2, 4))
            if self._miss_on_mixture(a, b, 0.9, size) < math.inf:
                raise OnlyRealLinear(a.image, b.image)
        if self.inexact == math.inf:
            raise ValueError(_NOT_LINEAR)

        images = [mass.solve(s.image[:, None])[:, 0] if mass else s.image for s in (a, b)]
        self.gain = max(map(length, images)) / min(length(a.x), length(b.x))  # ‖M⁻¹Ax‖/‖x‖
        # Whether M⁻¹A is a multiple of a Hermitian matrix. Without symmetry the gap would be near
        # this bound, over 64·eps.
        gap = abs(abs((images[0] * b.x).sum()) - abs((images[1] * a.x).sum()))
        bound = 64 * eps * self.gain * length(a.x) * length(b.x) / math.sqrt(n)
        self.hermitian = bool(gap <= bound)

    def product(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        def apply(X: Array, onto: None) -> Array:  # Krylov steps need no shift and no sum
            Y = self.apply(X[:, 0])[:, None] * scale
            return self.mass.solve(Y).astype(X.dtype) if self.mass else Y

        return apply

    def product_cost(self, columns: int) -> float:
        return columns * costs.passes(_TYPICAL_PASSES, self.n)

    def entries(self) -> tuple[CSR, bool]:
        """From n products; and whether each is right to its last bits, unlike those of an FFT."""
        backend, n = self.backend, self.n
        places = backend.xp.arange(n, device=backend.device(self.like))

        def column(j: int, scale: float = 1.0) -> Array:
            image = self.apply(backend.cast(places == j, self.like.dtype) * scale)
            return backend.host_array(image) / np.float64(scale)

        found = [(np.flatnonzero(x), x[x != 0]) for x in map(column, range(n))]
        rows, values = map(np.concatenate, zip(*found, strict=True))
        counts = [len(x) for x, _ in found]
        csr = host_sparse.compress(n, rows, np.repeat(np.arange(n), counts), _finite(values))
        j = int(np.argmax(counts))
        return csr, np.allclose(column(j, 3.0)[found[j][0]], found[j][1], 16 * self.eps, 0)

    def miss_of_entries(self, csr: CSR, start: Array) -> float:
        """As `inexact`, for the entries: unit vectors may take another branch than the rest."""
        start, misses = _finite(in_double(self.backend, start)), []
        for found in self._second, self._sample(start / (length(start) or 1)):
            expected = np.zeros(self.n, complex)
            np.add.at(expected, csr.rows, csr.values * found.x[csr.columns])
            sizes = np.bincount(csr.rows, np.abs(csr.values), self.n) * np.abs(found.x).max()
            misses.append(self._miss(found, expected, sizes))
        if max(misses) == math.inf:
            raise ValueError(_NOT_LINEAR)
        return max(misses)

    def _sample(self, x: Array) -> Sample:
        x = self.backend.from_host(x, self.like.dtype, self.like)
        return Sample(*(_finite(in_double(self.backend, v)) for v in (x, self.apply(x))))

    def _miss_on_mixture(self, a: Sample, b: Sample, weight: complex, size: float) -> float:
        x, image = (size * (weight * u - 1.3 * v) for u, v in zip(a, b, strict=True))
        return self._miss(self._sample(x), image, size * (np.abs(a.image) + np.abs(b.image)))

    def _miss(self, found: Sample, expected: Array, sizes: Array) -> float:
        """What rounding does not explain of a product's error, for a unit vector; or infinity."""
        error = np.abs(found.image - expected)
        if length(error) > _NOISE * length(sizes):
            return math.inf
        rounding = _ROUNDOFFS * self.eps * (sizes + np.median(sizes))
        return length(np.where(error > rounding, error, 0)) / (length(found.x) or 1)


def as_called(operator: LinearMap) -> Callable[[Array], Array]:
    """The user's function, under the NumPy error settings that hold now.

    Of an adapter's context only full precision stays, without which no tol could be met.
    """
    errors, function = np.geterr(), getattr(operator.A, "matvec", operator.A)

    def call(v: Array) -> Array:
        with np.errstate(**errors):
            return function(v)

    return call


def first_image(backend: Backend, operator: LinearMap, n: int, like: Array) -> Array:
    """A function's first product. Only that tells its dtype, and whether it is being traced."""
    function = as_called(operator)
    with backend.context(like):
        image = function(backend.from_host(_random(n, 0), like.dtype, like))
    if (shape := tuple(getattr(image, "shape", ()))) != (n,):
        raise ValueError(
            f"A(v) gave a {type(image).__name__} of shape {shape} "
            f"for v of shape ({n},); return an array of v's shape"
        )
    if (owner := find(image) or backend) is not backend:
        raise TypeError(
            f"A(v) is a {owner.name} array but w or t is a {backend.name} array; "
            "convert them to one library"
        )
    refuse_tracing(backend, image)
    return image


def refuse_affine(backend: Backend, operator: LinearMap, like: Array) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):  # it may divide by ‖v‖
        function = as_called(operator)
    is_affine = False
    with backend.context(like), suppress(ArithmeticError, ValueError):
        zero = backend.xp.zeros(like.shape[-1], dtype=like.dtype, device=backend.device(like))
        is_affine = bool(backend.xp.any(abs(function(zero)) > 0))
    if is_affine:
        raise ValueError(_AFFINE)


def refuse_tracing(backend: Backend, *arrays: Array) -> None:
    if any(backend.is_tracked(x) for x in arrays):
        raise TypeError(
            "phi_multiply with a function or a LinearOperator cannot be traced or differentiated; "
            "pass A as a dense or sparse matrix, or call it on concrete arrays outside jit, vmap "
            "and gradient tracking"
        )


def _random(n: int, seed: int) -> Array:
    """Roughly a unit vector, whose entries single precision holds exactly."""
    x = np.random.default_rng(seed).random(n, np.float32).astype(float)
    return (x - 0.5) * 2.0 ** -(n.bit_length() // 2)


def _finite(x: Array) -> Array:
    if not np.isfinite(x).all():
        raise ValueError(NOT_FINITE)
    return x
