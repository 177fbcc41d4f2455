"""The action of a sparse matrix or a function: where it is computed, and what the user is told."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from phimat_backends import NUMPY, Array, Arrays, Backend, Shape

from . import choose, pose
from .operands import Products, Triplets
from .operator.dense_matrix import DenseMatrix
from .operator.function import Function, read_entries
from .operator.sparse_matrix import SparseMatrix
from .problem import OVERFLOW, Attempt, Goal, Refusal, is_finite, logger
from .report import warn

_ADVICE = {
    Triplets: "use a shorter t, a looser tol or double precision, or remove the fastest modes",
    Products: "pass A as a sparse matrix, or use a shorter t, a looser tol or double precision",
}
# Without LU on the device, a problem with a larger ‖tA‖ is better off on the host.
_STIFF = 1e5
_MOST_DIRECTIONS = 8  # of complex times on a dense matrix; each is planned on its own
_LARGEST_READ = 3000  # the order up to which n products may read off the entries
# Before that, Krylov steps get as many products as the entries would take, but at least enough
# to verify a result. Above a small order they get more, since the entries may be dense.
_LEAST_PRODUCTS, _SMALL, _PRODUCTS_PER_ROW = 60, 128, 16

_of_sparse = partial(pose.reduced, solve=choose.solve_sparse)


def of_operator(
    backend: Backend,
    A: Triplets | Products,
    terms: dict[int, Array],
    t: Array,
    batch: Shape,
    tol: float | None,
) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (times, *batch, n)."""
    terms, bits = pose.as_columns(backend, terms, batch), backend.precision(t)
    goal = Goal.of(tol, bits)
    if isinstance(A, Products):
        times = _checked_times(backend, terms, t)
        solve = partial(_of_function, backend, Function(A.function, A.n), terms, times, goal)
        u = _delivered(solve, goal, bits, _ADVICE[Products])
        if not is_finite(backend, u):
            raise OverflowError(OVERFLOW)
        return pose.as_batch(backend, u, batch)

    arrays = A.rows, A.columns, A.values, *terms.values(), t
    on_host = partial(_on_host, A.n, tuple(terms), goal, bits, A.tracked)
    if A.tracked or (u := _on_device(backend, A, terms, t, goal)) is None:
        u = backend.call_on_host(on_host, (t.shape[0], *terms[max(terms)].shape), *arrays)
    return pose.as_batch(backend, u, batch)


def by_routes(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array | None:
    """The action of one dense matrix; None if the kernel's exponentials serve better."""
    with np.errstate(all="ignore"):
        columns = pose.as_columns(backend, terms, batch)
        u = _of_dense(backend, A, columns, pose.host_times(backend, t))
    return u if u is None else pose.as_batch(backend, u, batch)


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
            attempt = _of_sparse(backend, matrix, terms, times, goal)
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
    u = _delivered(partial(_of_sparse, NUMPY, A, terms, times, goal), goal, bits, _ADVICE[Triplets])

    def pullback(weight: Array, wanted: tuple[bool, ...]) -> Arrays:
        from .gradient import chain_rule  # slow to import, which values need not pay

        places = (rows, columns) if wanted[2] else None
        solve = partial(chain_rule.gradients, A, places, terms, times, u, weight.astype(wide), goal)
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
    return pose.host_times(backend, t)


def _of_dense(backend: Backend, A: Array, terms: dict[int, Array], times: Array) -> Array | None:
    """For terms that are columns and times on the host; None if exponentials serve better."""
    if backend.prefers_host(A):
        u = _of_dense(
            NUMPY,
            backend.host_array(A),
            {j: backend.host_array(v) for j, v in terms.items()},
            times,
        )
        return u if u is None else backend.from_host(u, A.dtype, A)

    if not (np.isfinite(times).all() and 0 < len(pose.directions(times)) <= _MOST_DIRECTIONS):
        return None
    if not all(is_finite(backend, v) for v in terms.values()):
        return None
    if not any(backend.xp.any(v != 0) for v in terms.values()):
        return None
    try:
        goal = Goal.of(None, backend.precision(A))
        return pose.by_direction(backend, DenseMatrix(A), terms, times, goal, choose.solve_dense).u
    except (Refusal, OverflowError) as reason:
        logger.debug("route exponentials, rather than %s", reason)
        return None


def _of_function(
    backend: Backend, A: Function, terms: dict[int, Array], times: Array, goal: Goal
) -> Attempt:
    """For terms that are columns, and times on the host."""
    like = terms[max(terms)]
    if backend.prefers_host(like):
        put = partial(backend.from_host, dtype=like.dtype, like=like)
        on_host = Function(lambda v: backend.host_array(A.product(put(v))), A.n)
        attempt = _of_function(
            NUMPY, on_host, {j: backend.host_array(v) for j, v in terms.items()}, times, goal
        )
        return attempt._replace(u=put(attempt.u))
    by_products = partial(pose.by_direction, backend, A, terms, times, goal)
    if A.n > _LARGEST_READ:
        return by_products(partial(choose.solve_function, products=math.inf))
    products = (
        max(_LEAST_PRODUCTS, A.n + max(terms) + 1) if A.n <= _SMALL else _PRODUCTS_PER_ROW * A.n
    )
    try:
        attempt = by_products(partial(choose.solve_function, products=products / like.shape[1]))
        if attempt.error <= goal.enough:
            return attempt
    except (Refusal, OverflowError):  # rounding in a badly scaled basis can overflow too
        pass

    logger.debug("reading the entries of A from %d products", A.n)
    matrix, exact = read_entries(backend, A, like)
    wide = complex if backend.is_complex(like) else float
    terms = {j: backend.host_array(v).astype(wide) for j, v in terms.items()}
    attempt = _of_sparse(NUMPY, matrix, terms, times, goal)
    if not exact:
        norm = np.abs(times).max() * np.abs(matrix.entries.values).max()
        attempt = attempt._replace(error=attempt.error + 2.0 ** -backend.precision(like) * norm)
    return attempt._replace(u=backend.from_host(attempt.u, like.dtype, like))
