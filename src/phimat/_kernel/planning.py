"""From the norms of A's powers to a degree and a scaling, for each matrix of a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from phimat._tables.candidates import Candidate, candidates
from phimat._tables.scaling import ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Array, Engine

from . import pade_rule, taylor_rule, triangular
from .norms import norm
from .recover import Care

_RULES: dict[str, Callable[..., tuple[Array, Array, Array | None, Array | None]]] = {
    "auto": taylor_rule.choose,
    "pade": pade_rule.choose,
    "bordered": partial(taylor_rule.choose, bordered=True),  # private, for the dense action
}


class Schedule(NamedTuple):
    """What the kernel will do with a batch."""

    A: Array  # the input, with zero in place of each matrix that is not finite
    finite: Array | None  # which matrices are; None if all are known to be
    extreme: Array | None  # which are so large that their powers may overflow; None likewise
    rank: Array  # each matrix's place in the table of candidates
    scaling: Array  # each matrix's s, as a float
    candidate: Candidate  # the highest that any matrix needs: it serves them all
    most: float  # the largest s; infinite under a tracer
    powers: Array | None  # …, A², A, if planning formed them
    care: Care


def schedule(backend: Engine, A: Array, p: int, method: str, highest: bool = False) -> Schedule:
    """Plan a batch, in two host reads. `highest` asks for the last candidate regardless."""
    xp, bits = backend.xp, backend.precision(A)
    table = candidates(method, p, bits)

    size = norm(backend, A, careful=False)
    largest, maybe_triangular = backend.bounds(size, triangular.hint(backend, A))
    finite = extreme = None
    safe = 2.0 ** (MAX_EXPONENT[bits] / (2 * table[-1].block) - 1)  # even the powers' squares fit
    if not largest <= safe:
        finite = xp.all(xp.isfinite(A), axis=(-2, -1))
        A = xp.where(finite[..., None, None], A, xp.zeros_like(A))
        size, largest = norm(backend, A, careful=True), math.inf
        extreme = size > safe

    rank, scaling, powers, delicate = _RULES[method](backend, A, size, largest, p)
    if extreme is not None:
        # Enough for any finite matrix, so it also stands in where a norm overflowed.
        enough = MAX_EXPONENT[bits] + A.shape[-1].bit_length() + 1.0
        scaling = xp.where(scaling < enough, scaling, enough)

    bands = triangular.find(backend, A) if maybe_triangular else None
    flags = [flag for flag in (bands and bands.found, delicate) if flag is not None]
    most, top, *needed = backend.bounds(scaling, rank, *flags)
    care = Care(
        bands if bands and needed[0] else None,
        delicate if delicate is not None and needed[-1] else None,
    )
    candidate = table[-1] if highest or top >= len(table) else table[int(top)]
    return Schedule(A, finite, extreme, rank, scaling, candidate, most, powers, care)


def scaled_powers(backend: Engine, plan: Schedule) -> Array:
    """X^τ, …, X for X = A/2ˢ, reusing the powers that planning formed."""
    tau, s = plan.candidate.block, plan.scaling[..., None, None]

    def afresh(_: Array = None) -> Array:
        return backend.powers(ldexp(backend, plan.A, -s) if plan.most else plan.A, tau)

    if plan.powers is None or plan.powers.shape[0] < tau:
        return afresh()
    powers = plan.powers[-tau:, ...]
    if plan.most:
        powers *= backend.exp2(backend.constant(s, _minus_exponents, tau, s.ndim) * s)
    return powers if plan.extreme is None else backend.when(plan.extreme, afresh, powers)


def _minus_exponents(tau: int, axes: int) -> Array:
    return np.arange(-tau, 0.0).reshape(-1, *[1] * axes)
