"""The action for a dense A, from operations that can be batched, traced and differentiated."""

import math

from phimat._kernel.operations import Phi
from phimat._kernel.products import multiply
from phimat._tables.scaling import exponent, ldexp
from phimat_backends import Array, Backend, Shape

from .forcing import forcing, monomials

_BORDER_UP_TO = 64  # the border's exponential holds binomials, which must stay in range


def act(backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (times, *batch, n)."""
    xp, n, p = backend.xp, A.shape[-1], max(terms)
    t = xp.reshape(t, (t.shape[0], *[1] * (len(batch) + 1)))
    X = t[..., None] * A
    # If each matrix serves many vectors, its φⱼ are cheaper than an exponential for each.
    shared = math.prod(batch) > (p + 1) * math.prod(A.shape[:-2])
    if shared or n == 0 or not 0 < p <= _BORDER_UP_TO:
        F = backend.apply(Phi(tuple(terms)), X[None, ...])
        products = {j: _times(backend, F[i, ...], v) for i, (j, v) in enumerate(terms.items())}
        total = products[p]
        for j in range(p - 1, -1, -1):
            total = total * t + products[j] if j in products else total * t
        return total

    terms = {j: xp.broadcast_to(v, (*batch, n)) for j, v in terms.items()}
    C, e = forcing(backend, terms, t)
    if 0 in terms:
        # Beside a far larger w[0], C's share of a gradient would underflow. They meet halfway.
        rise = xp.floor(backend.at_least(exponent(backend, terms[0], -1) - e, 0.0) / 2)
        C, e = ldexp(backend, C, -rise[..., None]), e + rise
    leading = C.shape[:-2]
    border = backend.constant(A, monomials, p, n)
    top = xp.concat([xp.broadcast_to(X, (*leading, n, n)), C], axis=-1)
    M = xp.concat([top, xp.broadcast_to(border, (*leading, p, n + p))], axis=-2)
    F = backend.apply(Phi((0,), "bordered"), M[None, ...])[0, ..., :n, :]
    forced = ldexp(backend, F[..., -1], e)
    return forced + _times(backend, F[..., :n], terms[0]) if 0 in terms else forced


def _times(backend: Backend, F: Array, v: Array) -> Array:
    return multiply(backend, F, v[..., None])[..., 0]
