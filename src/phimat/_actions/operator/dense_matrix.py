"""A dense matrix as an operator, for the routes that do without an exponential for each time."""

import math
from typing import NamedTuple

import numpy as np

from phimat_backends import Accumulator, Array, Backend

from .. import costs
from ..problem import Problem, Refusal, norms
from .keeping import Place
from .spectrum import Spectrum

_POWER_STEPS, _MARGIN = 4, 1.3  # so few steps find about three quarters of the spectral radius


class DenseMatrix(NamedTuple):
    backend: Backend
    A: Array
    mass: None = None

    @property
    def n(self) -> int:
        return self.A.shape[0]

    def dense(self, place: Place) -> Array:
        return self.A

    def affine(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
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

    def spectrum(self, problem: Problem, positive: bool) -> Spectrum:
        """A guess from a few products, since the discs of a dense matrix are far too wide."""
        backend, xp, A, n = self.backend, self.backend.xp, self.A, self.n
        diagonal = problem.t * backend.host_array(backend.diagonal(A))
        centre = diagonal.mean().item()
        B = self.affine(Place.of(backend, A), problem.t, -centre, False)
        iterates, gains = [problem.upload(np.random.default_rng(0).standard_normal((n, 1)))], []
        for _ in range(_POWER_STEPS):
            x = B(iterates[-1], None)
            gains.append(float(norms(backend, x)[0]))
            iterates.append(x * (1 / gains[-1]) if gains[-1] else x)
        # Two steps at once see through the units of a second-order system.
        radius = _MARGIN * math.sqrt(gains[-1]) * math.sqrt(gains[-2])
        if not math.isfinite(radius):
            raise Refusal("tA is not finite")
        turn = float(backend.real(xp.sum(xp.conj(iterates[-3]) * iterates[-1])))
        right = centre.real + radius
        if positive:  # Taylor's series needs a true bound
            sums = (float(xp.max(problem.t * xp.sum(A, axis=axis))) for axis in (0, 1))
            right = min(sums)
        return Spectrum(
            left=centre.real - radius,
            right=right,
            low=centre.imag - radius,
            high=centre.imag + radius,
            damping=centre.real,
            skew=radius * math.sqrt(max(1 - turn**2, 0)),
            growth=max(right, 0.0),
            least_diagonal=float(diagonal.real.min()),
            waves=turn < 0,
        )
