"""The action for an operator: the batch, the directions of time, and what kind of sweep."""

import math
from functools import cache, partial
from itertools import product

import numpy as np

from phimat_backends import Array, Backend, Operator, Shape

from . import dense
from .arnoldi import NOT_FINITE
from .sweep import OVERFLOW, Problem, Sweep, finite

_DENSE_UP_TO = 128  # the identity is then no larger than a Krylov basis, and serves any ‖tA‖
_VERY_STIFF = 1e4


def act(
    backend: Backend, A: Operator, terms: dict[int, Array], t: Array, batch: Shape, tol: float
) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (times, *batch, n)."""
    xp, times, like = backend.xp, backend.to_host(t), terms[max(terms)]
    for name, x in [("t", t), *((f"w[{j}]", v) for j, v in terms.items())]:
        finite(backend, x, ValueError(f"{name} holds NaN or an infinity; make it finite"))
    if (n := like.shape[-1]) <= _DENSE_UP_TO:
        eye = backend.eye(like)
        M = xp.stack([A(eye[i, :]) * 1.0 for i in range(n)], axis=1)
        M = finite(backend, M, ValueError(NOT_FINITE))
        u = dense.act(backend, M, terms, t, batch)
        return finite(backend, u, OverflowError(OVERFLOW))

    rays: dict[complex, list[int]] = {}  # one sweep serves all the times in one direction
    for i in np.argsort(np.abs(times), kind="stable"):
        if times[i]:
            rays.setdefault(np.sign(times[i]), []).append(i)

    pose = cache(partial(_pose, backend, A, like, tol))  # once a ray, for the whole batch
    results = []
    for member in product(*map(range, batch)):
        w = {j: xp.broadcast_to(v, (*batch, n))[(*member, ...)] for j, v in terms.items()}
        at = [w[0] if 0 in w else xp.zeros_like(w[max(w)])] * len(times)
        w = {j: v for j, v in w.items() if xp.any(v != 0)}
        for ray in rays.values() if w else ():
            end = times[ray[-1]].item()
            for i, u in zip(ray, _solve(pose(end), w, np.abs(times[ray]) / abs(end)), strict=True):
                at[i] = u
        results.append(xp.stack(at))
    return xp.reshape(xp.stack(results, axis=1), (len(times), *batch, n))


def _solve(problem: Problem, w: dict[int, Array], stops: Array) -> list[Array]:
    if problem.gain > _VERY_STIFF and len(w) > 1:
        # A lone forcing term keeps the monomials apart from u in the basis. So its first step
        # may be of any length, where rounding limits the steps of a mixture.
        parts = []
        for j in sorted(w, reverse=True):
            sweep = Sweep(problem, {j: w[j]})
            parts.append(list(sweep.run(stops, once=j > 0)))
            if len(parts[-1]) < len(stops):
                break
        else:
            return [sum(at[1:], at[0]) for at in zip(*parts, strict=True)]
        del sweep, parts
    return list(Sweep(problem, w).run(stops))


def _pose(backend: Backend, A: Operator, like: Array, tol: float, t: complex) -> Problem:
    """Learn from two products how large tA is, and whether it is a multiple of a Hermitian one."""
    xp, n = backend.xp, like.shape[-1]
    X = backend.from_host(np.random.default_rng(0).random((2, n)) - 0.5, like.dtype, like)
    Y = xp.stack([t * A(X[0, :]), t * A(X[1, :])])
    gain = float(backend.frobenius_norm(Y) / backend.frobenius_norm(X))
    if not math.isfinite(gain):
        raise ValueError(NOT_FINITE)
    gap = float(xp.abs(xp.abs(Y[0, :] @ X[1, :]) - xp.abs(Y[1, :] @ X[0, :])))
    hermitian = gap <= 2.0 ** (-backend.precision(like) * 2 / 3) * gain * math.sqrt(n) / 12
    return Problem(backend, A, t, tol, gain, hermitian)
