"""The scaling and recovering algorithm: Algorithm 5.1 of Al-Mohy and Liu, arXiv:2506.01193."""

import math
from functools import partial

from phimat._tables.scaling import ldexp
from phimat._tables.series import lift
from phimat_backends import Array, Engine

from .approximate import Approximant, approximant, descend
from .planning import Schedule, scaled_powers, schedule
from .recover import State, double, restore


def evaluate(backend: Engine, A: Array, indices: tuple[int, ...], method: str) -> list[Array]:
    """φⱼ(A) for each j in `indices`, for a batch A of shape (..., n, n)."""
    p = max(indices)
    plan = schedule(backend, A, p, method)
    powers = scaled_powers(backend, plan)
    state = start(backend, plan, approximant(backend, plan, powers, p), powers, p)
    del powers
    step = partial(double, backend, even=method != "pade")
    state = backend.repeat(step, plan.scaling, plan.most, state, plan.care)
    return select(backend, plan, indices, state.P, state.Phi)


def start(backend: Engine, plan: Schedule, R: Approximant, powers: Array, p: int) -> State:
    """The state before the first doubling, from the approximant R."""
    state = descend(backend, R, powers, p)
    if not (bands := plan.care.bands):
        return state
    return state._replace(P=restore(backend, state.P, bands, plan.scaling[..., None]))


def select(
    backend: Engine, plan: Schedule, indices: tuple[int, ...], P: Array, Phi: Array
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


def spoil(backend: Engine, plan: Schedule, M: Array) -> Array:
    """M, with NaN throughout where A was not finite."""
    if plan.finite is None:
        return M
    nan = complex(math.nan, math.nan) if backend.is_complex(M) else math.nan
    return backend.xp.where(plan.finite[..., None, None], M, backend.xp.full_like(M, nan))
