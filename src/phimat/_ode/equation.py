"""The user's f, Jacobian and linear part, checked and put in the form that the methods take."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from phimat import _accept, _prepare
from phimat._integrate import derivatives
from phimat._integrate.layout import Layout
from phimat._integrate.linear import Acting, Dense, Diagonal
from phimat._integrate.methods import Jacobian
from phimat._phi_multiply import phi_multiply
from phimat_backends import NUMPY, Array, Backend, Shape, find

_SMALL = 100  # up to this order, forming the φⱼ beats their actions


def is_formed(A: Any) -> bool:
    """Whether to form the φⱼ of a matrix."""
    if owner := find(A):
        return not owner.is_sparse(A) or A.shape[-1] <= _SMALL
    return not _prepare.is_operator(A)


def action_of(A: Any) -> Callable[..., Array]:
    return partial(phi_multiply, _prepare.prepare(A))


def fits(name: str, shape: Shape, within: Shape, y: Array) -> None:
    pairs = zip(reversed(shape), reversed(within), strict=False)
    if len(shape) > len(within) or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, but for y0 of shape {tuple(y.shape)} it must "
            f"broadcast to {tuple(within)}"
        )


def returned(name: str, backend: Backend, x: Any, y: Array, may_be_complex: bool = False) -> Array:
    """The result of a user's function, in the library and dtype of y."""
    if backend is NUMPY and isinstance(x, (list, tuple, np.generic)):
        x = np.asarray(x)
    if type(x) is type(y) and x.dtype == y.dtype and not backend.is_sparse(x):
        return x
    if isinstance(x, (list, tuple)) and x:
        items = [returned(name, backend, item, y, may_be_complex) for item in x]
        return backend.xp.stack(items)
    label = f"the result of {name}"
    owner, (_, x), _ = _accept.arrays({"y0": y, label: x}, (label,))
    if owner is not backend:
        raise TypeError(f"{name} gave a {owner.name} array; pass y0 as one too")
    if x.dtype != y.dtype and not may_be_complex:
        raise TypeError(f"{name} gave complex numbers for real ones; pass a complex y0")
    return x


@dataclass(frozen=True)
class Equation:
    layout: Layout
    f: Any
    y0: Array  # in the working dtype

    def rates(self, t: Array, u: Array) -> Array:
        layout, y = self.layout, self.y0
        value = self.f(t, u) if layout.is_plain else self.f(layout.time(t), layout.outward(u))
        if type(value) is not type(y) or value.dtype != y.dtype:
            value = returned("f", layout.backend, value, y)
        if value.shape != y.shape:
            raise ValueError(
                f"f gave shape {tuple(value.shape)}, but must give that of y0, {tuple(y.shape)}"
            )
        return value if layout.is_plain else layout.inward(value)

    def diagonal(self, d: Any) -> Diagonal:
        layout, backend = self.layout, self.layout.backend
        # Real φ-functions are cheaper, even for a complex y.
        _, (_, d), _ = _accept.arrays({"y0": backend.real(self.y0), "diagonal": d})
        fits("diagonal", d.shape, self.y0.shape, self.y0)
        d = layout.operator(d, len(layout.system))
        return Diagonal(backend, d if layout.system else d[..., None])

    def dense(self, L: Any) -> Dense:
        layout, y = self.layout, self.y0
        backend, (_, L), _ = _accept.arrays({"y0": y, "linear": L})
        _accept.square("linear", L.shape)
        if L.shape[-1] != y.shape[-1]:
            raise ValueError(f"linear has order {L.shape[-1]}, but y0 has shape {tuple(y.shape)}")
        fits("linear", L.shape, (*y.shape, y.shape[-1]), y)
        is_large = L.ndim == 2 and L.shape[-1] > _SMALL and not layout.batch
        for_output = Acting(backend, partial(phi_multiply, L), L) if is_large else None
        return Dense(backend, layout.operator(L.mT, len(layout.inner)), for_output)

    def jacobian(self, jac: Any, small: Array, rtol: float) -> Jacobian:
        layout, backend = self.layout, self.layout.backend

        def dense(transposed: Array) -> Dense | Acting:
            if transposed.shape[-1] > _SMALL and not (
                layout.batch or backend.is_tracked(transposed)
            ):
                with suppress(ValueError):  # for a NaN, which should only fail the step
                    J = transposed.mT
                    return Acting(backend, action_of(_prepare.by_entries(J)), J)
            return Dense(backend, transposed)

        def found(t: Array, u: Array, F: Array, h: Array) -> Dense | Acting:
            return dense(h * derivatives.jacobian(backend, self.rates, t, u, F, small, rtol))

        def given(t: Array, u: Array, F: Array, h: Array) -> Dense | Acting:
            n, batch = u.shape[-1], layout.batch
            is_function = callable(jac) and not hasattr(jac, "shape")
            J = jac(layout.time(t), layout.outward(u)) if is_function else jac
            if not is_formed(J):
                if batch or (find(J) or NUMPY) is not backend or tuple(J.shape) != (n, n):
                    raise ValueError(
                        f"jac gave a {type(J).__name__} of shape {tuple(J.shape)}; a large sparse "
                        f"Jacobian must be {(n, n)}, in the library of y0, and without batch_axes"
                    )
                return Acting(backend, action_of(J := J * h), J)
            J = returned("jac", backend, J, u)
            if tuple(J.shape) not in ((n, n), (*batch, n, n), (*batch, *layout.system * 2)):
                raise ValueError(f"jac gave shape {tuple(J.shape)}, but must give {(*batch, n, n)}")
            return dense(h * backend.reshape(J, (-1, n, n) if batch else (n, n)).mT)

        return found if jac is None else given
