"""Each kind of device kernel, as an operation with operands."""

import numpy as np

from cases import awkward, like
from phimat._kernel.bordered import Action
from phimat._kernel.flow import Flow
from phimat._kernel.gramian import Gramian, GramianSlope
from phimat._kernel.hold import Hold
from phimat._kernel.operations import Phi, Planning
from phimat._kernel.scalar import Entrywise
from phimat_backends import Product

# Each has the operands that follow A: so many matrices (M) or vectors (v), or a time (t).
KINDS = {
    "value": (Phi((0, 1)), ""),
    "tangent": (Phi((0, 1)), "1M"),
    "gradient": (Phi((0,), summed=True), "1M"),
    "gradients": (Phi((0, 3), summed=True), "2M"),
    "curvature": (Phi((1,)), "1M 1M"),
    "plan": (Planning(1, "auto"), ""),
    "flow": (Flow(1, "auto"), "1t"),
    "action": (Action((0, 1, 3)), "3v 1t"),
    "hold": (Hold(1), "1v 1t"),
    "gramian": (Gramian(), "1M 1t"),
    "gramian_tangent": (GramianSlope(), "1M 1M"),
    "gramian_gradient": (GramianSlope(transposed=True), "1M 1M"),
    "product": (Product(), "1v"),
    "entrywise": (Entrywise((0, 1, 14)), ""),
    "entrywise_gradient": (Entrywise((1, 2), 1, summed=True), "2M"),
}


def matrices(n, dtype):
    """A batch that takes every branch: triangular, damped, huge, far from normal and NaN."""
    rng, eye = np.random.default_rng(n), np.eye(n)
    A = like(np.zeros((6, n, n), dtype), rng) / n**0.5
    A[1] = 9 * A[1] - 60 * np.diag(np.linspace(0, 1, n))
    A[2] = -1e15 * (eye + A[2] / 8)
    A[3] = 12 * np.outer(np.ones(n), np.linspace(-1, 1, n)) + A[3] / 64
    A[4, 0, -1] = np.nan
    small, k = awkward(dtype)[[0, 6, 7, 10]], min(n, 3)
    padded = np.zeros((4, n, n), dtype)
    padded[:, :k, :k] = small[:, :k, :k]
    return np.concatenate([A, padded])


def case(kind, n, dtype):
    """An operation and its operands."""
    (operation, rest), rng = KINDS[kind], np.random.default_rng(0)
    A = matrices(1 if operation.entrywise else n, dtype)
    shapes = {"M": A, "v": A[..., :1], "t": A[..., :1, :1]}
    others = [
        np.full_like(shapes["t"], 0.75)[None] if x == "t" else like(shapes[x], rng, int(stack))
        for stack, x in rest.split()
    ]
    return operation, [A[None], *others]


def assert_close(found, expected, units=300):
    """Each matrix to within so many units of roundoff in its largest entry, and NaN alike."""
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    info, finite = np.finfo(expected.dtype), np.isfinite(expected)
    assert (np.isfinite(found) == finite).all()
    found, expected = np.where(finite, found, 0), np.where(finite, expected, 0)
    size = abs(expected).max((-2, -1), keepdims=True)
    assert (abs(found - expected) <= units * (info.eps * size + info.tiny)).all()
