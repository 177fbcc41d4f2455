"""The scaling and recovering algorithm: Algorithm 5.1 of Al-Mohy and Liu, arXiv:2506.01193."""

import math
from functools import partial

from phimat_backends import Array, Arrays, Backend

from ._approximate import Approximant, approximant, descend
from ._planning import Schedule, scaled_powers, schedule
from ._recover import double, restore
from ._scaling import ldexp
from ._series import lift


def evaluate(backend: Backend, A: Array, indices: tuple[int, ...], method: str) -> list[Array]:
    """φⱼ(A) for each j in `indices`, for a batch A of shape (..., n, n)."""
    p = max(indices)
    plan = schedule(backend, A, p, method)
    powers = scaled_powers(backend, plan)
    state = start(backend, plan, approximant(backend, plan, powers, p), powers, p)
    del powers
    P, _, *higher = backend.repeat(
        partial(double, backend), plan.scaling, plan.most, state, plan.bands
    )
    return select(backend, plan, indices, P, *higher)


def start(backend: Backend, plan: Schedule, R: Approximant, powers: Array, p: int) -> Arrays:
    """The state before the first doubling, from the approximant R."""
    P, *rest = descend(backend, R, powers, p)
    if plan.bands:
        P = restore(backend, P, plan.bands, plan.scaling[..., None])
    return (P, *rest)


def select(
    backend: Backend, plan: Schedule, indices: tuple[int, ...], P: Array, Phi: Array = None
) -> list[Array]:
    """The results asked for, at their true size, and all NaN where A was not finite."""
    bits = backend.precision(P)
    results = []
    for j in indices:
        M = Phi[..., j - 1, :, :] if j else P
        if e := lift(j, bits):
            M = ldexp(backend, M, -e)
        results.append(spoil(backend, plan, M))
    return results


def spoil(backend: Backend, plan: Schedule, M: Array) -> Array:
    """M, with NaN throughout where A was not finite."""
    if plan.finite is None:
        return M
    nan = complex(math.nan, math.nan) if backend.is_complex(M) else math.nan
    return backend.xp.where(plan.finite[..., None, None], M, backend.xp.full_like(M, nan))
