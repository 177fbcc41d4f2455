"""The action of a sparse matrix or a function: where it is computed, and what the user is told."""

from collections.abc import Callable
from functools import partial

import numpy as np

from phimat_backends import NUMPY, Array, Arrays, Backend, Shape

from . import dense_matrix, function, rays, sparse
from .operands import Products, Triplets
from .problem import OVERFLOW, Attempt, Goal, Refusal, is_finite
from .race import logger
from .report import warn
from .sparse_matrix import SparseMatrix

_ADVICE = {
    Triplets: "use a shorter t, a looser tol or double precision, or remove the fastest modes",
    Products: "pass A as a sparse matrix, or use a shorter t, a looser tol or double precision",
}
# Without LU on the device, a problem with a larger ‖tA‖ is better off on the host.
_STIFF = 1e5


def act(
    backend: Backend,
    A: Triplets | Products,
    terms: dict[int, Array],
    t: Array,
    batch: Shape,
    tol: float | None,
) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (times, *batch, n)."""
    terms, bits = rays.as_columns(backend, terms, batch), backend.precision(t)
    goal = Goal.of(tol, bits)
    if isinstance(A, Products):
        times = _checked_times(backend, terms, t)
        solve = partial(
            function.act, backend, function.Function(A.function, A.n), terms, times, goal
        )
        u = _delivered(solve, goal, bits, _ADVICE[Products])
        if not is_finite(backend, u):
            raise OverflowError(OVERFLOW)
        return rays.as_batch(backend, u, batch)

    arrays = A.rows, A.columns, A.values, *terms.values(), t
    on_host = partial(_on_host, A.n, tuple(terms), goal, bits, A.tracked)
    if A.tracked or (u := _on_device(backend, A, terms, t, goal)) is None:
        u = backend.call_on_host(on_host, (t.shape[0], *terms[max(terms)].shape), *arrays)
    return rays.as_batch(backend, u, batch)


def by_routes(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array | None:
    """The action of one dense matrix; None if the kernel's exponentials serve better."""
    with np.errstate(all="ignore"):
        columns = rays.as_columns(backend, terms, batch)
        u = dense_matrix.act(backend, A, columns, rays.host_times(backend, t))
    return u if u is None else rays.as_batch(backend, u, batch)


def _on_device(
    backend: Backend, A: Triplets, terms: dict[int, Array], t: Array, goal: Goal
) -> Array:
    """The result from the library's own arithmetic; None if the host's serves better."""
    if backend is NUMPY or (backend.on_cpu(t) and NUMPY.can_factorize()):
        return None
    times = _checked_times(backend, terms, t)
    matrix = _matrix(A.n, *map(backend.host_array, (A.rows, A.columns, A.values)))
    norm = np.abs(times).max() * np.abs(matrix.entries.values).max()
    if norm > _STIFF and not backend.can_factorize() and NUMPY.can_factorize():
        return None
    try:
        with np.errstate(all="ignore"):
            attempt = sparse.act(backend, matrix, terms, times, goal)
        if attempt.error <= goal.enough and not attempt.doubt and is_finite(backend, attempt.u):
            return attempt.u
    except Refusal:
        pass
    logger.debug("the device fell short, so the host tries in double precision")
    return None


def _on_host(
    n: int, indices: tuple[int, ...], goal: Goal, bits: int, tracked: bool, *arrays: Array
) -> tuple[Array, Callable[[Array, tuple[bool, ...]], Arrays]]:
    """The result and its pullback. Single precision is computed in double, and rounded once."""
    rows, columns, values, *vectors, t = arrays
    wide = np.result_type(t, float)
    terms = {j: np.array(v, wide, order="C") for j, v in zip(indices, vectors, strict=True)}
    times, A = _checked_times(NUMPY, terms, t), _matrix(n, rows, columns, values)
    if tracked:  # derivatives magnify what truncation leaves
        goal = goal._replace(aim=2.0**-53)
    u = _delivered(partial(sparse.act, NUMPY, A, terms, times, goal), goal, bits, _ADVICE[Triplets])

    def pullback(weight: Array, wanted: tuple[bool, ...]) -> Arrays:
        from . import gradient  # slow to import, which values need not pay

        places = (rows, columns) if wanted[2] else None
        solve = partial(gradient.of, A, places, terms, times, u, weight.astype(wide), goal)
        found = _delivered(solve, goal, bits, _ADVICE[Triplets], "gradient")
        everything = None, None, found.values, *(found.terms[j] for j in indices), found.times
        return tuple(x for x, needed in zip(everything, wanted, strict=True) if needed)

    with np.errstate(all="ignore"):
        narrow = u.astype(t.dtype, copy=False)
    if not is_finite(NUMPY, narrow):
        raise OverflowError(OVERFLOW)
    return narrow, pullback


def _delivered(
    solve: Callable[[], Attempt], goal: Goal, bits: int, advice: str, name: str = "result"
) -> Array:
    """The result, with a warning if it may break the promise."""
    try:
        with np.errstate(all="ignore"):
            attempt = solve()
    except Refusal as reasons:
        raise RuntimeError(f"phimat found no way to the {name} ({reasons}); {advice}") from None
    error = attempt.error + 2.0**-bits  # even the exact result must be rounded
    if not error <= goal.promised:
        limit = "2·tol" if goal.given else f"{goal.promised:.0e}"
        warn(f"the {name}'s estimated relative error is {error:.1e}, above {limit}; {advice}")
    elif attempt.doubt:
        warn(attempt.doubt)
    return attempt.u


def _matrix(n: int, rows: Array, columns: Array, values: Array) -> SparseMatrix:
    A = SparseMatrix.of(n, rows, columns, values.astype(np.result_type(values, float), copy=False))
    if not np.isfinite(A.entries.values).all():
        raise ValueError("A holds NaN or an infinity; make it finite")
    return A


def _checked_times(backend: Backend, terms: dict[int, Array], t: Array) -> Array:
    """The times on the host. Traced values can be checked no sooner than this."""
    for name, x in [("t", t), *((f"w[{j}]", v) for j, v in terms.items())]:
        if not is_finite(backend, x):
            raise ValueError(f"{name} holds NaN or an infinity; make it finite")
    return rays.host_times(backend, t)
