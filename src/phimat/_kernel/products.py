"""Products of stacks of matrices: compensated ones, and those outside a kernel.

Where a matrix is so far from normal that XY is far smaller than its terms, a plain product has
errors of u‖X‖‖Y‖, which the doublings magnify beyond what the condition number explains. A
compensated one has errors of about u‖XY‖.

Outside a kernel, products are operations, so that their derivatives keep full precision too.
"""

import math

from phimat_backends import Array, Backend, Engine, Product


def conjugate(backend: Engine, X: Array) -> Array:
    return backend.xp.conj(X) if backend.is_complex(X) else X


def multiply_each(backend: Engine, stack: Array, Y: Array) -> Array:
    """Each matrix on axis −3 of `stack` times Y, as one tall product inside a kernel."""
    tall = backend.reshape(stack, (*stack.shape[:-3], -1, stack.shape[-1]))
    return backend.reshape(backend.matmul(tall, Y), stack.shape)


def in_one_batch(backend: Backend, *stacks: Array) -> list[Array]:
    """Stacks with as many axes, broadcast to the one batch shape that an operation needs."""
    batch = list(stacks[0].shape[1:-2])
    for x in stacks[1:]:
        batch = [
            length if old == 1 else old for old, length in zip(batch, x.shape[1:-2], strict=True)
        ]
    return [
        x
        if list(x.shape[1:-2]) == batch
        else backend.xp.broadcast_to(x, (x.shape[0], *batch, *x.shape[-2:]))
        for x in stacks
    ]


def multiply(backend: Backend, F: Array, B: Array) -> Array:
    """F[i] @ B[i] for two stacks with as many axes, whose batch shapes broadcast.

    Where one F serves many B, they join as its columns, so that F is not repeated.
    """
    xp, own, (n, m) = backend.xp, tuple(F.shape[:-2]), B.shape[-2:]
    if own == tuple(B.shape[:-2]):
        return backend.apply(Product(), F, B)
    axes = len(own)
    batch = [B.shape[i] if own[i] == 1 else own[i] for i in range(axes)]
    B = xp.broadcast_to(B, (*batch, n, m))
    shared = [i for i in range(axes) if own[i] != batch[i]]
    if not shared:
        return backend.apply(Product(), F, B)

    kept = [i for i in range(axes) if i not in shared]
    order, rest = (*kept, axes, *shared, axes + 1), [batch[i] for i in kept]
    B = xp.permute_dims(B, order)
    wide = xp.reshape(B, (*rest, n, m * math.prod([batch[i] for i in shared])))
    product = backend.apply(Product(), xp.reshape(F, (*rest, n, n)), wide)
    inverse = tuple([order.index(i) for i in range(axes + 2)])
    return xp.permute_dims(xp.reshape(product, B.shape), inverse)


def members(backend: Backend, stack: Array) -> list[Array]:
    """Each member of a stack, as a stack of one. An index would have a gradient full of zeros."""
    if stack.shape[0] == 1:
        return [stack]
    return [x[None, ...] for x in backend.unstack(stack)]


def product(backend: Engine, X: Array, Y: Array, needs_compensation: Array | None) -> Array:
    """XY, with three more products for the members of the batch that need compensation."""
    Z = backend.matmul(X, Y)
    if needs_compensation is None:
        return Z

    def refine(Z: Array) -> Array:
        left, right = _head(backend, X, -1), _head(backend, Y, -2)
        rest = backend.add_product(backend.matmul(left, Y - right), X - left, Y)
        refined = rest + backend.matmul(left, right)
        wanted = needs_compensation[(..., *[None] * (Z.ndim - needs_compensation.ndim))]
        is_finite = refined - refined == 0  # splitting overflows before the product does
        return backend.xp.where(wanted & is_finite, refined, Z)

    return backend.when(needs_compensation, refine, Z)


def add_product(
    backend: Engine, Z: Array, X: Array, Y: Array, needs_compensation: Array | None
) -> Array:
    """Z plus `product`. Z may be overwritten."""
    if needs_compensation is None:
        return backend.add_product(Z, X, Y)
    return Z + product(backend, X, Y, needs_compensation)


def _head(backend: Engine, X: Array, axis: int) -> Array:
    """The leading bits of X along `axis`: so few that two such heads multiply without rounding.

    This is the splitting of Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59 (2012).
    """
    xp, spare = backend.xp, (backend.precision(X) + X.shape[axis].bit_length()) // 2 + 2
    shift = backend.cast(xp.max(xp.abs(X), axis=axis, keepdims=True), X.dtype)
    shift = shift * (2.0**spare * (1 + 1j if backend.is_complex(X) else 1))
    return (X + shift) - shift
