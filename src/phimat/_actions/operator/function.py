"""A function v ↦ Av, and what its products show of it: its size, its symmetry, its entries.

Nothing about a function is taken on trust, not even that it is linear.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat_backends import NUMPY, Accumulator, Array, Backend, Operator

from .. import costs
from ..problem import NOT_FINITE, norms
from .keeping import Place
from .sparse_matrix import SparseMatrix

_TYPICAL_PASSES = 10  # what a product is assumed to cost, in passes over a vector
_ROUNDOFFS = 2.0**12  # by which an entry of a product may miss, through rounding alone
_NOISE = 1e-3  # a product that misses by a larger share is not merely inexact
NOT_LINEAR = (
    "A(v) is not linear in v, as phi_multiply needs it to be for all vectors, with entries of "
    "either sign and of any size; take out what clips, normalises or branches on v"
)


class Sample(NamedTuple):
    """A vector and its image, on the host."""

    x: Array
    image: Array


class Function(NamedTuple):
    product: Operator  # of one vector
    n: int
    first: Sample | None = None  # the product that was taken to learn its dtype

    def affine(self, place: Place, scale: complex, shift: complex, often: bool) -> Accumulator:
        return lambda X, _: self.product(X[:, 0])[:, None] * scale  # all that Krylov steps ask

    def product_cost(self, columns: int) -> float:
        return columns * costs.passes(_TYPICAL_PASSES, self.n)

    def sample(self, backend: Backend, like: Array, x: Array) -> Sample:
        x = backend.from_host(x, like.dtype, like)
        found = Sample(*(backend.host_array(v) + np.float64(0) for v in (x, self.product(x))))
        if not np.isfinite(found.image).all():
            raise ValueError(NOT_FINITE)
        return found


def noise(n: int, seed: int) -> Array:
    """Random entries of a unit vector, roughly, that single precision holds exactly."""
    return (np.random.default_rng(seed).random(n, np.float32) - 0.5) * 2.0 ** -(n.bit_length() // 2)


def length(x: Array) -> float:
    return float(norms(NUMPY, x[:, None])[0])


def gain_and_symmetry(a: Sample, b: Sample, eps: float) -> tuple[float, bool]:
    """‖Ax‖/‖x‖ for random x, and whether A is a multiple of a Hermitian matrix."""
    gain = max(length(a.image), length(b.image)) / min(length(a.x), length(b.x))
    gap = abs(abs((a.image * b.x).sum()) - abs((b.image * a.x).sum()))
    # An unrelated A would leave a gap near this, over 64·eps.
    return gain, bool(gap <= 64 * eps * gain * length(a.x) * length(b.x) / math.sqrt(len(a.x)))


def miss(found: Sample, expected: Array, sizes: Array, eps: float) -> float:
    """What rounding does not explain of a product's error, for a unit vector; or infinity."""
    error = np.abs(found.image - expected)
    if length(error) > _NOISE * length(sizes):
        return math.inf
    rounding = _ROUNDOFFS * eps * (sizes + np.median(sizes))
    return length(np.where(error > rounding, error, 0)) / (length(found.x) or 1)


def read_entries(backend: Backend, A: Function, like: Array) -> tuple[SparseMatrix, bool]:
    """A's entries, and whether each is right to its own last bits, which after an FFT it is not."""
    places = backend.xp.arange(A.n, device=backend.device(like))

    def column(j: int, scale: float = 1.0) -> Array:
        return backend.host_array(A.product(backend.cast(places == j, like.dtype) * scale)) / scale

    rows, values = [], []
    for j in range(A.n):
        entries = column(j)
        rows.append(np.flatnonzero(entries))
        values.append(entries[rows[-1]] + np.float64(0))
    if not all(np.isfinite(x).all() for x in values):
        raise ValueError(NOT_FINITE)
    counts = [len(x) for x in rows]
    j = int(np.argmax(counts))
    again = column(j, 3.0)[rows[j]]
    exact = np.allclose(again, values[j], rtol=2.0 ** (4 - backend.precision(like)), atol=0)
    triplets = np.concatenate(rows), np.repeat(np.arange(A.n), counts), np.concatenate(values)
    return SparseMatrix.of(NUMPY.compress(A.n, *triplets)), exact
