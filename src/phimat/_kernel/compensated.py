"""Compensated products, for matrices so far from normal that XY is far smaller than its terms.

A plain product has errors of u‖X‖‖Y‖, which the doublings magnify beyond what the condition
number explains. A compensated one has errors of about u‖XY‖.
"""

from phimat_backends import Array, Engine


def product(backend: Engine, X: Array, Y: Array, needs_compensation: Array | None) -> Array:
    """XY, with three more products for the members of the batch that need compensation."""
    Z = backend.matmul(X, Y)
    if needs_compensation is None:
        return Z

    def refine(Z: Array) -> Array:
        left, right = _head(backend, X, -1), _head(backend, Y, -2)
        rest = backend.add_product(backend.matmul(left, Y - right), X - left, Y)
        refined = rest + backend.matmul(left, right)
        # Splitting overflows before the product does.
        usable = needs_compensation[(..., *[None] * (Z.ndim - needs_compensation.ndim))] & (
            refined - refined == 0
        )
        return backend.xp.where(usable, refined, Z)

    return backend.when(needs_compensation, refine, Z)


def add_product(
    backend: Engine, Z: Array, X: Array, Y: Array, needs_compensation: Array | None
) -> Array:
    """Z plus `product`. Z may be overwritten."""
    if needs_compensation is None:
        return backend.add_product(Z, X, Y)
    return Z + product(backend, X, Y, needs_compensation)


def _head(backend: Engine, X: Array, axis: int) -> Array:
    """X on a grid along `axis` that is so coarse that two heads multiply without rounding.

    This is the splitting of Ozaki, Ogita, Oishi and Rump, Numer. Algorithms 59 (2012).
    """
    xp, spare = backend.xp, (backend.precision(X) + X.shape[axis].bit_length()) // 2 + 2
    shift = backend.cast(xp.max(xp.abs(X), axis=axis, keepdims=True), X.dtype)
    shift = shift * (2.0**spare * (1 + 1j if backend.is_complex(X) else 1))
    return (X + shift) - shift
