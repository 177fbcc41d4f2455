"""The way in: where an action is computed, and what the user is told."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Arrays, Backend, Entries, Shape, warn

from . import choose, matrix_free, pose
from .operator.dense_matrix import DenseMatrix
from .operator.function import Function
from .operator.mass import Mass, Pencil
from .operator.sparse_matrix import SparseMatrix
from .problem import OVERFLOW, Attempt, Goal, Refusal, is_finite, logger

_STIFF = 1e5  # without LU on the device, a problem with a larger ‖tA‖ is better off on the host
_MOST_DIRECTIONS = 8  # of complex times on a dense matrix; each is planned on its own


class Triplets(NamedTuple):
    """A sparse matrix in its own library's arrays, whose values may be unknown as yet."""

    n: int
    rows: Array
    columns: Array
    values: Array

    def entries(self, backend: Backend) -> Entries:
        rows, columns, values = map(backend.host_array, self[1:])
        inside = (rows < self.n) & (columns < self.n)  # the others are padding
        values = values[inside].astype(np.result_type(values, float), copy=False)
        return NUMPY.compress(self.n, rows[inside], columns[inside], values)


def matrix(entries: Entries, name: str, shared: bool) -> SparseMatrix:
    if not np.isfinite(entries.values).all():
        raise ValueError(f"{name} holds NaN or an infinity; make it finite")
    return SparseMatrix.of(entries, shared)


def with_mass(A: Any, M: SparseMatrix) -> tuple[Any, Mass | None]:
    """A matrix takes the mass in. A function keeps it beside."""
    with np.errstate(all="ignore"):
        mass = Mass(M) if M.n else None
        return (Pencil(A, mass), None) if mass and isinstance(A, SparseMatrix) else (A, mass)


def of_matrix(
    backend: Backend,
    A: SparseMatrix | Triplets,
    tracked: bool,
    terms: dict[int, Array],
    t: Array,
    batch: Shape,
    tol: float | None,
) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (times, *batch, n). A `tracked` call is a host callback."""
    terms, bits = _as_columns(backend, terms, batch), backend.precision(t)
    goal, u = Goal.of(tol, bits), None
    if not (tracked or backend is NUMPY or (backend.on_cpu(t) and NUMPY.can_factorize())):
        A = matrix(A.entries(backend), "A", False) if isinstance(A, Triplets) else A
        u = _on_device(backend, A, terms, t, goal)
    if u is None:
        own = A[1:] if isinstance(A, Triplets) else ()
        on_host = partial(
            _on_host, A.n if isinstance(A, Triplets) else A, tuple(terms), goal, bits, tracked
        )
        shape = (t.shape[0], *terms[max(terms)].shape)
        u = backend.call_on_host(on_host, shape, *own, *terms.values(), t)
    return _as_batch(backend, u, batch)


def of_function(
    backend: Backend,
    A: Function,
    mass: Mass | None,
    terms: dict[int, Array],
    t: Array,
    batch: Shape,
    tol: float | None,
) -> Array:
    terms, bits = _as_columns(backend, terms, batch), backend.precision(t)
    goal, times = Goal.of(tol, bits), _host_times(backend, t)
    solve = partial(matrix_free.solution, backend, A, mass, terms, times, goal)
    u = _delivered(solve, goal, bits, "pass A as a sparse matrix, or use a shorter t")
    if not is_finite(backend, u):
        raise OverflowError(OVERFLOW)
    return _as_batch(backend, u, batch)


def by_routes(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array | None:
    """The action of one dense matrix; None if the kernel's exponentials serve better."""
    engine, columns = backend, _as_columns(backend, terms, batch)
    goal, M = Goal.of(None, backend.precision(A)), A
    if backend.prefers_host(A):
        engine, M = NUMPY, backend.host_array(A)
        columns = {j: backend.host_array(v) for j, v in columns.items()}
    try:
        with np.errstate(all="ignore"):
            times = _host_times(backend, t)
            if not 0 < len(pose.directions(times)) <= _MOST_DIRECTIONS:
                return None
            if not any(peak.any() for peak in pose.peaks(engine, columns).values()):
                return None  # A may yet hold a NaN
            u = pose.by_direction(
                engine, DenseMatrix(engine, M), columns, times, goal, choose.solve_dense
            ).u
    except (Refusal, OverflowError, ValueError) as reason:
        logger.debug("route exponentials, rather than %s", reason)
        return None
    return _as_batch(backend, u if engine is backend else backend.from_host(u, A.dtype, A), batch)


def _on_device(
    backend: Backend, A: SparseMatrix, terms: dict[int, Array], t: Array, goal: Goal
) -> Array:
    """The result from the library's own arithmetic; None if the host's serves better."""
    times = _host_times(backend, t)
    stiff = np.abs(times).max() * A.norm > _STIFF
    if A.mass or (stiff and not backend.can_factorize() and NUMPY.can_factorize()):
        return None
    try:
        with np.errstate(all="ignore"):
            attempt = pose.solution(backend, A, terms, times, goal, choose.solve)
        if attempt.error <= goal.enough and not attempt.doubt and is_finite(backend, attempt.u):
            return attempt.u
    except Refusal:
        pass
    logger.debug("the device fell short, so the host tries in double precision")
    return None


def _on_host(
    A: SparseMatrix | int,
    indices: tuple[int, ...],
    goal: Goal,
    bits: int,
    tracked: bool,
    *arrays: Array,
) -> tuple[Array, Callable[[Array, tuple[bool, ...]], Arrays]]:
    """The result and its pullback. Single precision is computed in double, and rounded once.

    If the matrix is given by its order, its triplets lead the arrays.
    """
    own, vectors, t = arrays[: -len(indices) - 1], arrays[-len(indices) - 1 : -1], arrays[-1]
    wide, times = complex if t.dtype.kind == "c" else float, _host_times(NUMPY, t)
    terms = {j: v.astype(wide, "C", copy=tracked) for j, v in zip(indices, vectors, strict=True)}
    A = matrix(Triplets(A, *own).entries(NUMPY), "A", False) if isinstance(A, int) else A
    if tracked:  # derivatives magnify what truncation leaves
        goal = goal._replace(aim=2.0**-53)
    advice = "use a shorter t, or remove the fastest modes"
    u = _delivered(
        lambda: pose.solution(NUMPY, A, terms, times, goal, choose.solve), goal, bits, advice
    )

    def pullback(weight: Array, wanted: tuple[bool, ...]) -> Arrays:
        from .gradient.chain_rule import gradients  # slow to import, which values need not pay

        places = own[:2] if own and wanted[2] else None
        solve = partial(
            gradients, A, places, terms, times, wanted[-1], u, weight.astype(wide), goal
        )
        found = _delivered(solve, goal, bits, advice, "gradient")
        everything = *(None, None, found.values)[: len(own)], *found.terms.values(), found.times
        return tuple(x for x, needed in zip(everything, wanted, strict=True) if needed)

    narrow = NUMPY.cast(u, t.dtype)
    if not is_finite(NUMPY, narrow):
        raise OverflowError(OVERFLOW)
    return narrow, pullback


def _delivered(
    solve: Callable[[], Attempt], goal: Goal, bits: int, advice: str, name: str = "result"
) -> Array:
    """The result, with a warning if it may break the promise."""
    advice += ", or loosen tol" * goal.given + ", or use double precision" * (bits < 53)
    try:
        with np.errstate(all="ignore"):
            attempt = solve()
    except Refusal as reasons:
        raise RuntimeError(f"phimat found no way to the {name} ({reasons}); {advice}") from None
    error = attempt.error + 2.0**-bits  # even the exact result must be rounded
    if not error <= goal.promised:
        limit = "2·tol" if goal.given else f"{goal.promised:.0e}"
        told = attempt.doubt or advice
        warn(f"the {name}'s estimated relative error is {error:.1e}, above {limit}; {told}")
    elif attempt.doubt:
        warn(attempt.doubt)
    return attempt.u


def _host_times(backend: Backend, t: Array) -> Array:
    """In double precision. Traced values can be checked no sooner than this."""
    times = backend.host_array(t)
    if not is_finite(NUMPY, times):
        raise ValueError("t holds NaN or an infinity; make it finite")
    return times.astype(complex if times.dtype.kind == "c" else float)


def _as_columns(backend: Backend, terms: dict[int, Array], batch: Shape) -> dict[int, Array]:
    """The terms with the shape (n, members of the batch)."""
    xp, n = backend.xp, terms[max(terms)].shape[-1]
    if not batch:
        return {j: v[:, None] for j, v in terms.items()}
    return {j: xp.reshape(xp.broadcast_to(v, (*batch, n)), (-1, n)).mT for j, v in terms.items()}


def _as_batch(backend: Backend, u: Array, batch: Shape) -> Array:
    """From (times, n, members) to (times, *batch, n)."""
    return backend.xp.reshape(u.mT, (u.shape[0], *batch, u.shape[1])) if batch else u[..., 0]
