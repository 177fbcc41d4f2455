"""The scaling and recovering algorithm: Algorithm 5.1 of Al-Mohy and Liu, arXiv:2506.01193.

With X = A/2ˢ, one approximant gives φₚ(X), a recurrence the lower φⱼ(X), and s doublings of the
argument the φⱼ(A). The method "pade" is the paper's; "auto" takes Taylor's polynomial instead.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from phimat._tables.scaling import ldexp
from phimat._tables.series import lift
from phimat_backends import Array, Engine

from . import triangular
from .approximate import approximant, descend
from .planning import Schedule, scaled_powers, schedule
from .recover import Phis, Safeguards, double

Doubled = TypeVar("Doubled")  # a Phis, or a named tuple with one as its `values`


def evaluate(
    backend: Engine, A: Array, indices: tuple[int, ...], method: str, lifted: bool = False
) -> list[Array]:
    """φⱼ(A) for each j in `indices`, and a batch A (..., n, n); times 2^`lift` if `lifted`."""
    p = max(indices)
    plan = schedule(backend, A, p, method)
    powers = scaled_powers(backend, plan)
    state = descend(backend, approximant(backend, plan, powers, p), powers, p)
    del powers
    state = recover(backend, plan, partial(double, backend, even=method != "pade"), state)
    return select(backend, plan, indices, state.P, state.Phi, lifted)


def recover(
    backend: Engine, plan: Schedule, step: Callable[..., Doubled], state: Doubled
) -> Doubled:
    """The state after s doublings by `step`, with the `triangular` step before each and last.

    That step takes half of the time to compile. So it is written once, in a loop of s + 1 turns.
    """
    if not plan.safeguards.bands:
        return backend.repeat(step, plan.scaling, plan.most, state, plan.safeguards)

    def turn(count: Array | int, state: Doubled, safeguards: Safeguards) -> Doubled:
        level = count - 1
        state = _restored(backend, state, safeguards.bands, level)
        return backend.when(level > 0, lambda state: step(level, state, safeguards), state)

    return backend.repeat(turn, plan.scaling + 1, plan.most + 1, state, plan.safeguards)


def _restored(backend: Engine, state: Any, bands: Any, level: Array | int) -> Any:
    if not isinstance(state, Phis):
        return state._replace(values=_restored(backend, state.values, bands, level))
    restore = partial(triangular.restore, backend, bands=bands, level=level)
    return state._replace(P=backend.when(bands.found, restore, state.P))


def select(
    backend: Engine, plan: Schedule, indices: tuple[int, ...], P: Array, Phi: Array, lifted: bool
) -> list[Array]:
    """The results asked for, at their true size unless `lifted`; all NaN where A was not finite."""
    bits = backend.precision(P)
    results = []
    for j in indices:
        M = Phi[..., j - 1, :, :] if j else P
        if not lifted and (e := lift(j, bits)):
            M = ldexp(backend, M, -e)
        results.append(propagate_nan(backend, plan, M))
    return results


def propagate_nan(backend: Engine, plan: Schedule, M: Array) -> Array:
    """M, with NaN throughout where A was not finite."""
    if plan.finite is None:
        return M
    nan = complex(math.nan, math.nan) if backend.is_complex(M) else math.nan
    return backend.xp.where(plan.finite[..., None, None], M, backend.xp.full_like(M, nan))
