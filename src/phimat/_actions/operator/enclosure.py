"""A parabola around the field of values, which shows that whatever is fast is also damped.

Let A = H + K be the Hermitian and skew parts, and P = r·M − H be positive definite. Then each z
in the field of values, in M's inner product, has

    (Im z)² ≤ width·(r − Re z),    where width is the largest eigenvalue of P⁻¹KᴴM⁻¹K.

Discs cannot show that: for a flow with diffusion their height grows as the grid is refined.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat_backends import Array, Factors, Operator

from . import elimination
from .arnoldi import Arnoldi
from .keeping import Place, kept
from .mass import Pencil
from .shifts import Resolvent
from .sparse_matrix import SparseMatrix
from .spectrum import VANISHES

_RESOLUTION = 32  # edges are found to about the pole over this, which is 1/|t|
_LANCZOS_STEPS = range(12, 65, 4)  # from the least that reveal a hidden eigenvalue
_MARGIN = 1.3  # by which the largest eigenvalue may exceed what the least steps find
SOLVES = 16  # that an enclosure typically takes


class Enclosure(NamedTuple):
    right: float  # r
    width: float
    reached: float = -math.inf  # some eigenvalue is known to be this far to the right


@kept(16)
def enclosure(A: SparseMatrix, place: Place, direction: complex, pole: float) -> Enclosure | None:
    """That of direction·A, for times near 20/pole; None if none was found that is narrow enough."""
    spectrum, unit = A.spectrum_along(direction), pole / _RESOLUTION
    if spectrum.hermitian:
        # Discs may be far out, as for plates or elements of high order.
        edges = (edge for edge in (unit, 8 * unit, 64 * unit) if edge < spectrum.growth)
        edge = next((e for e in edges if _definite(A, place, direction, e)), spectrum.growth)
        return _top(Resolvent(A, place, direction, beyond(max(edge, 0.0), pole), True), edge, unit)

    pairs, mirror = A.with_mirror() if A.mass is None else A.stiffness.with_mirror()  # type: ignore[attr-defined]
    values, adjoint = direction * pairs.values, (direction * mirror).conj()
    H, K = (SparseMatrix(pairs._replace(values=(values + s * adjoint) / 2)) for s in (1, -1))
    H = SparseMatrix.of(H.entries) if A.mass is None else Pencil(SparseMatrix.of(H.entries), A.mass)
    for edge in unit, 8 * unit:
        if factors := _definite(H, place, 1.0, edge):
            break
    else:
        return None
    skew = K.affine(place, 1 / pole, 0.0, False)
    P = place.backend.assemble(H.shifted(-1 / pole, edge / pole), place.sample())

    def operator(x: Array) -> Array:
        x = skew(x, None)
        return factors.solve(skew(x if A.mass is None else A.mass.solve(x), None)) * -pole

    largest, doubt = _largest(
        _lanczos(place, A.n, _LANCZOS_STEPS.start, operator, P), _LANCZOS_STEPS.start
    )
    return Enclosure(edge, _MARGIN * (largest + doubt) * pole)


def beyond(edge: float, pole: float) -> float:
    """The multiple of `pole` that lies about that far to the right of an edge."""
    return pole * (1 + round(edge / pole))


def _definite(H: SparseMatrix, place: Place, scale: complex, edge: float) -> Factors | None:
    """The factors of edge·M − scale·H, if they show it to be positive definite."""
    P = H.shifted(-scale, edge)
    factors = elimination.plan(H).factorize(place.backend, P, place.sample(), 0.0)
    return factors if factors and factors.is_definite() else None


def _top(resolvent: Resolvent, bound: float, unit: float) -> Enclosure:
    """The largest eigenvalue, by Lanczos's process on the resolvent.

    With it, rounding errors are relative to the slowest mode, and not to the solution's first size.
    """
    A, q = resolvent.A, resolvent.q.real
    basis = _lanczos(
        resolvent.place,
        A.n,
        _LANCZOS_STEPS.stop,
        lambda x: resolvent(x, 1e-8) * q,
        A.mass and A.mass.times,
    )
    for steps in _LANCZOS_STEPS:
        largest, doubt = _largest(basis, steps)
        low, high = q - q / largest, q - q / (largest + doubt)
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


def _largest(basis: Arnoldi, steps: int) -> tuple[float, float]:
    """The largest Ritz value of a self-adjoint operator, and its residual."""
    H = basis.extend(min(steps, basis.most))
    values, vectors = np.linalg.eigh(H[:-1, :-1])
    return float(values[-1]), float(abs(H[-1, -2] * vectors[-1, -1]))
