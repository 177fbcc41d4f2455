"""Products outside the kernel, which must keep full precision in their derivatives too."""

import math

from phimat_backends import Array, Backend, Product


def multiply(backend: Backend, F: Array, B: Array) -> Array:
    """F @ B. Where one F serves many B, they join as its columns, so that F is not repeated."""
    xp = backend.xp
    axes, (n, m) = max(F.ndim, B.ndim) - 2, B.shape[-2:]
    own, other = ((*[1] * (axes + 2 - X.ndim), *X.shape[:-2]) for X in (F, B))
    batch = [other[i] if own[i] == 1 else own[i] for i in range(axes)]
    B = xp.broadcast_to(B, (*batch, n, m))
    shared = [i for i in range(axes) if own[i] != batch[i]]
    if not shared:
        return backend.apply(Product(), xp.reshape(F, (1, *own, n, n)), B[None, ...])[0, ...]

    kept = [i for i in range(axes) if i not in shared]
    order, rest = (*kept, axes, *shared, axes + 1), [batch[i] for i in kept]
    B = xp.permute_dims(B, order)
    wide = xp.reshape(B, (1, *rest, n, m * math.prod([batch[i] for i in shared])))
    product = backend.apply(Product(), xp.reshape(F, (1, *rest, n, n)), wide)
    inverse = tuple([order.index(i) for i in range(axes + 2)])
    return xp.permute_dims(xp.reshape(product, B.shape), inverse)
