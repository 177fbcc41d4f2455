"""The condition number of φⱼ, from a few of its derivatives."""

import math

from phimat._tables.scaling import exponent, ldexp
from phimat_backends import Array, Backend, estimate_one_norm

from .operations import Phi


def condition(backend: Backend, A: Array, j: int) -> Array:
    xp, n = backend.xp, int(A.shape[-1])  # a tracer must not take it for a variable
    F = backend.apply(Phi((j,)), A[None, ...])[0, ...]
    size = exponent(backend, F, (-2, -1))  # dividing by it keeps sums over K in range

    def derivative(M: Array, rows: Array) -> Array:
        E = xp.reshape(rows, (1, *rows.shape[:-1], n, n))
        L = backend.apply(Phi((j,)), xp.broadcast_to(M[..., None, :, :], E.shape), E)
        return ldexp(backend, xp.reshape(L, rows.shape), -size)

    adjoint = xp.matrix_transpose(xp.conj(A) if backend.is_complex(A) else A)
    estimate = estimate_one_norm(
        backend,
        lambda rows: derivative(A, rows),
        lambda rows: derivative(adjoint, rows),
        xp.reshape(A, (*A.shape[:-2], n * n)),
    )
    norm = backend.one_norm(ldexp(backend, F, -size))
    in_range = (norm > 0) & (norm < math.inf)
    return xp.where(in_range, estimate / norm * backend.one_norm(A), math.nan)
