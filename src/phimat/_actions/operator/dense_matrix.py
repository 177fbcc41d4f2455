"""A dense matrix as an operator, for the routes that do without an exponential for each time."""

import math
from typing import NamedTuple

import numpy as np

from phimat_backends import Array, Backend, Operator

from .. import costs
from ..problem import Problem, Refusal, norms
from .spectrum import Spectrum

_POWER_STEPS, _MARGIN = 4, 1.3  # so few steps find about three quarters of the spectral radius


class DenseMatrix(NamedTuple):
    A: Array

    def affine(self, backend: Backend, like: Array, scale: complex, shift: complex) -> Operator:
        def apply(X: Array) -> Array:
            Y = (self.A @ X) * scale
            Y += shift * X
            return Y

        return apply

    def product_cost(self, columns: int) -> float:
        return costs.dense_product(self.A.shape[0], columns) + 3 * costs.CALL

    @property
    def n(self) -> int:
        return self.A.shape[0]

    def dense(self, problem: Problem) -> Array:
        return self.A

    def spectrum(self, problem: Problem) -> tuple[Spectrum, bool]:
        """It, and whether A is a matrix of rates."""
        rates = not problem.backend.is_complex(self.A) and _is_rates(problem.backend, self.A)
        return _spectrum(problem, self.A, rates), rates


def _is_rates(backend: Backend, A: Array) -> bool:
    xp = backend.xp
    if bool(xp.any(A[0, 1:] < 0)):  # most matrices show it at once
        return False
    return int(xp.count_nonzero(A < 0)) == int(xp.count_nonzero(backend.diagonal(A) < 0))


def _spectrum(problem: Problem, A: Array, rates: bool) -> Spectrum:
    """A guess from a few products, since the discs of a dense matrix are far too wide."""
    backend, xp, n = problem.backend, problem.backend.xp, A.shape[0]
    diagonal = problem.t * backend.host_array(backend.diagonal(A))
    centre = diagonal.mean().item()
    B = DenseMatrix(A).affine(backend, A, problem.t, -centre)
    iterates, gains = [problem.upload(np.random.default_rng(0).standard_normal((n, 1)))], []
    for _ in range(_POWER_STEPS):
        x = B(iterates[-1])
        gains.append(float(norms(backend, x)[0]))
        iterates.append(x * (1 / gains[-1]) if gains[-1] else x)
    # Two steps at once see through the units of a second-order system.
    radius = _MARGIN * math.sqrt(gains[-1]) * math.sqrt(gains[-2])
    if not math.isfinite(radius):
        raise Refusal("tA is not finite")
    turn = float(backend.real(xp.sum(xp.conj(iterates[-3]) * iterates[-1])))
    right = centre.real + radius
    if rates and problem.t.real > 0:  # Taylor's series needs a true bound
        sums = (float(xp.max(xp.sum(A, axis=axis))) for axis in (0, 1))
        right = problem.t.real * min(sums)
    return Spectrum(
        left=centre.real - radius,
        right=right,
        low=centre.imag - radius,
        high=centre.imag + radius,
        waves=turn < 0,
        damping=centre.real,
        on_segment=False,
        hermitian=False,
        skew=radius * math.sqrt(max(1 - turn**2, 0)),
        growth=max(right, 0.0),
        least_diagonal=float(diagonal.real.min()),
    )
