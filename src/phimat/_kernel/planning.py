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

from . import triangular
from .norms import norm
from .recover import Safeguards
from .rules import Choice, for_pade, for_taylor

_RULES: dict[str, Callable[..., Choice]] = {
    "auto": for_taylor,
    "pade": for_pade,
    "bordered": partial(for_taylor, bordered=True),  # private, for the matrix of bordered.py
}
# On a device, finding the degree takes a dozen launches. Once the powers are formed, a lower one
# saves a product or two, which we reckon to take longer only above this order.
_LAUNCH_BOUND = 512
_NESTED_ABOVE = 32  # up to this order, the extra sums of `NESTED` undo its saving in products


class Schedule(NamedTuple):
    """What the kernel will do with a batch."""

    A: Array  # the input, with zero in place of each matrix that is not finite
    finite: Array | None  # which matrices are; None if all are known to be
    extreme: Array | None  # which are so large that their powers may overflow; None likewise
    rank: Array  # each matrix's place in the table of candidates; None if it was not needed
    scaling: Array  # each matrix's s, as a float
    candidates: tuple[Candidate, ...]  # one for all matrices; or the table, if each takes its own
    most: float  # the largest s; infinite under a tracer
    powers: Array | None  # …, A², A, if planning formed them
    safeguards: Safeguards

    @property
    def candidate(self) -> Candidate:
        return self.candidates[-1]


class Screened(NamedTuple):
    """A batch after a first look. `Schedule` explains the fields that it shares."""

    A: Array
    size: Array  # each matrix's norm
    largest: float  # a bound on those; infinite if some matrix may be extreme or not finite
    finite: Array | None
    extreme: Array | None
    hinted: list[float]  # for each hint, whether it may hold of some matrix


def schedule(
    backend: Engine, A: Array, p: int, method: str, highest: bool | None = None
) -> Schedule:
    """Plan a batch. Only twice is a value read on the host, which makes a device wait.

    `highest` is whether to take the last candidate unranked; by default, if that is faster.
    """
    # The derivatives, which ask for the `highest`, follow Horner's rule.
    name = method if highest else table_name(method, p, A.shape[-1])
    table = candidates(name, p, backend.precision(A))
    A, size, largest, finite, extreme, (maybe_triangular,) = screen(
        backend, A, table[-1].block, triangular.hint(backend, A)
    )
    find_rank, scaling, powers, needs_compensation = _RULES[method](
        backend, A, size, largest, p, name
    )
    scaling = scaling if extreme is None else capped(backend, A, scaling)
    is_pade = method == "pade"  # whose degree is part of its definition
    if not is_pade and highest is None:
        highest = powers is not None and not backend.on_host(A) and A.shape[-1] <= _LAUNCH_BOUND
    rank = None if highest else find_rank()

    pattern = triangular.find(backend, A) if maybe_triangular else None
    found, blocks = (pattern.found, pattern.has_blocks) if pattern else (None, None)
    most, top, any_found, any_blocks, any_cancel = _read(
        backend, scaling, rank, found, blocks, needs_compensation
    )
    safeguards = Safeguards(
        triangular.bands(backend, A, pattern, any_blocks > 0) if pattern and any_found else None,
        needs_compensation if any_cancel else None,
    )
    if rank is not None and top < len(table):
        table = (table[int(top)],)
    elif not (is_pade and backend.on_host(A)):  # else the tape branches, which costs nothing
        table = table[-1:]
    return Schedule(A, finite, extreme, rank, scaling, table, most, powers, safeguards)


def table_name(method: str, p: int, n: int) -> str:
    """Whose candidates a method has, for matrices of order n."""
    return "nested" if method != "pade" and p == 0 and n > _NESTED_ABOVE else method


def _read(backend: Engine, *arrays: Array | None) -> list[float]:
    """The second host read, with 0 for an array that is absent. The last is usually 0."""
    given = {i: x for i, x in enumerate(arrays) if x is not None}
    usual = [0 if i == len(arrays) - 1 else math.inf for i in given]
    bounds = dict(zip(given, backend.bounds(*given.values(), usual=usual), strict=True))
    return [bounds.get(i, 0) for i in range(len(arrays))]


def screen(backend: Engine, A: Array, tau: int, *hints: Array) -> Screened:
    """The first host read: is the batch finite, and are its powers up to the τ-th in range?"""
    xp, size = backend.xp, norm(backend, A, careful=False)
    safe = 2.0 ** (MAX_EXPONENT[backend.precision(A)] / (2 * tau) - 1)  # even their squares fit
    largest, *hinted = backend.bounds(size, *hints, usual=(safe, *[0] * len(hints)))
    if largest <= safe:
        return Screened(A, size, largest, None, None, hinted)
    finite = xp.all(xp.isfinite(A), axis=(-2, -1))
    A = xp.where(finite[..., None, None], A, xp.zeros_like(A))
    size = norm(backend, A, careful=True)
    return Screened(A, size, math.inf, finite, size > safe, hinted)


def capped(backend: Engine, A: Array, scaling: Array) -> Array:
    """At most what is enough for any finite matrix, which stands in where a norm overflowed."""
    enough = MAX_EXPONENT[backend.precision(A)] + A.shape[-1].bit_length() + 3.0
    return backend.xp.where(scaling < enough, scaling, enough)


def scaled_powers(backend: Engine, plan: Schedule) -> Array:
    """X^τ, …, X for X = A/2ˢ, reusing the powers that planning formed."""
    tau, s = max(c.block for c in plan.candidates), plan.scaling[..., None, None]

    def afresh(_: Array = None) -> Array:
        return backend.powers(ldexp(backend, plan.A, -s) if plan.most else plan.A, tau)

    def scaled(powers: Array) -> Array:
        exponents = backend.constant(s, _minus_exponents, tau, s.ndim) * s
        return backend.scale(powers, backend.exp2(exponents))

    if plan.powers is None or plan.powers.shape[0] < tau:
        return afresh()
    powers = plan.powers[-tau:, ...]
    if plan.most == math.inf and backend.on_host(s):  # the tape, which finds out as it runs
        powers = backend.when(plan.scaling > 0, scaled, powers)
    elif plan.most:
        powers = scaled(powers)
    return powers if plan.extreme is None else backend.when(plan.extreme, afresh, powers)


def _minus_exponents(tau: int, axes: int) -> Array:
    return np.arange(-tau, 0.0).reshape(-1, *[1] * axes)
