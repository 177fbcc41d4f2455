"""The action for a dense A, from operations that can be batched, traced and differentiated."""

import math
from typing import NamedTuple

from phimat._tables.scaling import exponent, ldexp
from phimat_backends import Array, Backend, Shape

from .forcing import forcing, monomials
from .operations import Phi
from .products import multiply
from .recover import SAFE_INDEX

_BORDER_UP_TO = 64  # the border's exponential holds binomials, which must stay in range
_TOLERATED = 8.0  # of a bound on how far the border's rounding errors have been magnified


def dense_action(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (times, *batch, n).

    One exponential, of tA with the vectors as a border, takes 1/(p + 1) of the products of the
    φⱼ. But squaring it is equation 2.10, which can cancel above `SAFE_INDEX`. There it serves
    only where its result can be looked at, and no derivative is taken.
    """
    xp, n, p = backend.xp, A.shape[-1], max(terms)
    t = xp.reshape(t, (t.shape[0], *[1] * (len(batch) + 1)))
    X = t[..., None] * A
    # If each matrix serves many vectors, its φⱼ are cheaper than an exponential for each.
    shared = math.prod(batch) > (p + 1) * math.prod(A.shape[:-2])
    if shared or n == 0 or not 0 < p <= _BORDER_UP_TO:
        return _by_phis(backend, X, terms, t)
    if p <= SAFE_INDEX:
        return _by_border(backend, X, terms, t, batch).u
    if not backend.on_host(X) or any(backend.is_tracked(x) for x in (X, *terms.values())):
        return _by_phis(backend, X, terms, t)

    u, exponential, size = _by_border(backend, X, terms, t, batch)
    growth = xp.max(xp.linalg.vector_norm(exponential, axis=-1), axis=-1, keepdims=True)
    result = ldexp(backend, xp.max(xp.abs(u), axis=-1, keepdims=True), -size)
    doubtful = (growth > _TOLERATED) & (growth > _TOLERATED * result)
    return xp.where(doubtful, _by_phis(backend, X, terms, t), u) if xp.any(doubtful) else u


def _by_phis(backend: Backend, X: Array, terms: dict[int, Array], t: Array) -> Array:
    F, p = backend.apply(Phi(tuple(terms)), X[None, ...]), max(terms)
    products = {j: _times(backend, F[i, ...], v) for i, (j, v) in enumerate(terms.items())}
    total = products[p]
    for j in range(p - 1, -1, -1):
        total = total * t + products[j] if j in products else total * t
    return total


class _Bordered(NamedTuple):
    u: Array  # the action
    exponential: Array  # of X
    size: Array  # the exponent of the border's largest entry


def _by_border(
    backend: Backend, X: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> _Bordered:
    xp, n, p = backend.xp, X.shape[-1], max(terms)
    terms = {j: xp.broadcast_to(v, (*batch, n)) for j, v in terms.items()}
    C, e = forcing(backend, terms, t)
    size = e - n.bit_length()
    if 0 in terms:
        # Beside a far larger w[0], C's share of a gradient would underflow. They meet halfway.
        rise = xp.floor(backend.at_least(exponent(backend, terms[0], -1) - e, 0.0) / 2)
        C, e = ldexp(backend, C, -rise[..., None]), e + rise
    leading = C.shape[:-2]
    border = backend.constant(X, monomials, p, n)
    top = xp.concat([xp.broadcast_to(X, (*leading, n, n)), C], axis=-1)
    M = xp.concat([top, xp.broadcast_to(border, (*leading, p, n + p))], axis=-2)
    F = backend.apply(Phi((0,), "bordered"), M[None, ...])[0, ..., :n, :]
    forced = ldexp(backend, F[..., -1], e)
    u = forced + _times(backend, F[..., :n], terms[0]) if 0 in terms else forced
    return _Bordered(u, F[..., :n], size)


def _times(backend: Backend, F: Array, v: Array) -> Array:
    return multiply(backend, F, v[..., None])[..., 0]
