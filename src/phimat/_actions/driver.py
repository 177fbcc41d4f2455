"""Where an action is computed, and what the user is told.

A sparse matrix runs on its device if that has sparse products, and otherwise on the host in double
precision, as it also does under a transformation. A function runs where its vectors are. Behind
this file, each term has the shape (n, columns), and a result (times, n, columns).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from phimat._operators import LinearMap, Triplets, is_tracked, matrix_free
from phimat._operators.costs import MethodFailed
from phimat._operators.mass import Pencil
from phimat._operators.matrix_free import DenseMatrix, LinearFunction, OnlyRealLinear
from phimat._operators.sparse import SparseMatrix
from phimat._operators.vectors import in_double, is_finite, length
from phimat_backends import NUMPY, Array, Arrays, Backend, Operator, Shape, host_sparse, warn

from . import selection, setup
from .methods import OVERFLOW, Approximation, Goal, logger
from .setup import Request

_STIFF = 1e5  # without LU on the device, a problem with a larger ‖tA‖ is better off on the host
_MOST_DIRECTIONS = 8  # of complex times on a dense matrix; each takes a method of its own
_LARGEST_READ = 3000  # the order up to which n products may read off a function's entries
# Before that, Krylov steps get as many products as the entries would take, but at least enough
# to check a result. Above a small order they get more, since the entries may be dense.
_LEAST_PRODUCTS, _SMALL, _PRODUCTS_PER_ROW = 60, 128, 16

_ADVICE = "use a shorter t, or remove the fastest modes"
_ADVICE_FOR_A_FUNCTION = "pass A as a sparse matrix, or use a shorter t"
_INEXACT = "A(v) is linear in v only to a few digits"
_ONLY_OVER_THE_REALS = (
    "A(v) is linear over the real numbers only, as if it took conjugates or real parts, and so "
    "stands for no complex matrix; make A(1j·v) = 1j·A(v), or split v into two real halves"
)


def action(
    backend: Backend,
    operator: LinearMap,
    terms: dict[int, Array],
    t: Array,
    batch: Shape,
    tol: float | None,
) -> Array:
    like, times = terms[max(terms)], t if t.ndim else t[None]
    of_function = operator.kind == "function" and _function_solver(backend, operator, like)
    with backend.context(t):
        terms = _as_columns(backend, terms, batch)
        if not of_function and backend.capabilities(t).is_host:
            u, _ = _on_host(Request.of(backend, operator.A, terms, times, tol), (), False)
        else:
            solve = of_function or partial(_of_sparse, backend, operator.A)
            work = partial(solve, terms, times, tol)
            u = backend.unrecorded("the action of a sparse matrix or a function", work)
            u = backend.beside(u, like)
        u = _as_batch(backend, u, batch)
        return u if t.ndim else u[0, ...]


# A sparse matrix


def _of_sparse(
    backend: Backend,
    A: SparseMatrix | Triplets,
    terms: dict[int, Array],
    t: Array,
    tol: float | None,
) -> Array:
    """For another library's vectors: on their device if that can be, and else by a callback."""
    can = backend.capabilities(t)
    known: Any = A
    triplets: Arrays = ()
    if isinstance(A, Triplets):  # they are arguments of the call, and so can have a gradient
        known, triplets = A.n, (A.rows, A.columns, backend.cast(A.values, t.dtype))
    tracked = is_tracked(backend, *triplets, *terms.values(), t)
    # On the CPU, SciPy's products and LU are better than the library's own.
    if not tracked and can.products and not (can.on_cpu and host_sparse.host_capabilities().lu):
        known, triplets = _sparse_matrix(backend, known, triplets), ()
        if (u := _on_device(Request.of(backend, known, terms, t, tol))) is not None:
            return u
    callback = partial(_callback, known, tuple(terms), tol, tracked)
    shape = t.shape[0], *terms[max(terms)].shape
    return backend.call_on_host(callback, shape, *triplets, *terms.values(), t)


def _sparse_matrix(backend: Backend, known: Any, triplets: Arrays) -> SparseMatrix:
    """What is known is the matrix; or else only its order, beside its triplets."""
    return SparseMatrix.of(Triplets(known, *triplets).on_host(backend)) if triplets else known


def _callback(
    known: Any, indices: tuple[int, ...], tol: float | None, tracked: bool, *arrays: Array
) -> Any:
    """`_on_host`, for NumPy's copies of any triplets, the terms and the times."""
    triplets, vectors = arrays[: -len(indices) - 1], arrays[-len(indices) - 1 : -1]
    A, terms = _sparse_matrix(NUMPY, known, triplets), dict(zip(indices, vectors, strict=True))
    with np.errstate(all="ignore"):
        return _on_host(Request.of(NUMPY, A, terms, arrays[-1], tol), triplets[:2], tracked)


def _on_host(request: Request, places: Any, tracked: bool) -> tuple[Array, Callable[..., Arrays]]:
    """The action, and its pullback to A's values at the `places`, to the terms and to t.

    The `places` are A's rows and columns, or empty. Single precision is computed in double, and
    rounded once. The pullback's `wanted` has a flag for each of the triplets, the terms and t.
    """
    dtype = request.like.dtype
    double = complex if dtype.kind == "c" else float
    request = request.mapped(lambda v: v.astype(double, "C", copy=tracked))
    if tracked:  # derivatives magnify what truncation leaves
        request = request._replace(goal=request.goal._replace(aim=2.0**-53))
    change = request.A.mass and request.A.mass.change
    request = request.equilibrated(change) if change else request
    y = _reported(partial(setup.solution, request, selection.solve), request.goal, _ADVICE)
    u = y * change.columns if change else y

    def pullback(weight: Array, wanted: tuple[bool, ...]) -> Arrays:
        from .gradient import gradients  # slow to import, which values need not pay

        weight = (weight * change.columns if change else weight).astype(y.dtype)
        in_values = places if places and wanted[2] else None
        solve = partial(gradients, request, in_values, wanted[-1], y, weight)
        with np.errstate(all="ignore"):
            values, terms, times = _reported(solve, request.goal, _ADVICE, "gradient")
        if change:
            terms = {j: v * change.of_term(j) for j, v in terms.items()}
            times = times / change.phase
        everything = *((None, None, values) if places else ()), *terms.values(), times
        return tuple(x for x, needed in zip(everything, wanted, strict=True) if needed)

    return _in_range(NUMPY, NUMPY.cast(u, dtype)), pullback


def _on_device(request: Request) -> Array | None:
    """The action in the library's arithmetic; None if the host's serves better."""
    backend, A = request.backend, request.A
    only_host_has_lu = host_sparse.host_capabilities().lu > backend.capabilities(request.like).lu
    if A.mass or (only_host_has_lu and request.longest * A.norm > _STIFF):
        return None
    with suppress(MethodFailed), np.errstate(all="ignore"):
        found = setup.solution(request, selection.solve)
        if found.error <= request.goal.enough and not found.caveat and is_finite(backend, found.u):
            return found.u
    logger.debug("the device fell short, so the host tries in double precision")
    return None


# A large dense matrix


def of_dense(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array | None:
    """The action of one dense matrix on a batch; None if the kernel's exponentials serve better."""
    terms, via_host = _as_columns(backend, terms, batch), backend.capabilities(A).prefers_host
    try:
        request = Request.of(backend, DenseMatrix(backend, A), terms, t, None)
        if via_host:
            request = request.mapped(backend.host_array)
            request = request._replace(backend=NUMPY, A=DenseMatrix(NUMPY, backend.host_array(A)))
        is_zero = not any(backend.xp.any(v != 0) for v in terms.values())  # A may yet hold a NaN
        if is_zero or not 0 < len(setup.rays(request.times)) <= _MOST_DIRECTIONS:
            return None
        with np.errstate(all="ignore"):
            u = setup.by_direction(request, selection.solve_dense).u
    except (MethodFailed, OverflowError, ValueError) as reason:
        logger.debug("method exponentials, rather than %s", reason)
        return None
    return _as_batch(backend, backend.from_host(u, A.dtype, A) if via_host else u, batch)


# A function


def _function_solver(backend: Backend, operator: LinearMap, like: Array) -> Callable[..., Array]:
    """(terms, t, tol) ↦ u. It notes the user's error settings, so it precedes the context."""
    function, mass, image = matrix_free.as_called(operator), operator.mass, operator.image
    if image is None:
        image = matrix_free.first_image(backend, operator, like.shape[-1], like)
    matrix_free.refuse_affine(backend, operator, like)
    with backend.context(like):
        first = in_double(backend, backend.cast(image, like.dtype))
    to_library = partial(backend.from_host, dtype=like.dtype, like=like)

    def apply(v: Array) -> Array:
        return backend.cast(function(v), like.dtype)

    def solve(terms: dict[int, Array], t: Array, tol: float | None) -> Array:
        request, can = Request.of(backend, None, terms, t, tol), backend.capabilities(t)
        if can.is_host or not (mass or can.prefers_host):
            return _of_function(request, apply, mass, first)
        real = np.float32 if request.goal.bits == 24 else np.float64
        dtype = np.result_type(real, np.complex64) if backend.is_complex(t) else real

        def to_host(v: Array) -> Array:
            return backend.host_array(v).astype(dtype)

        request = request.mapped(to_host)._replace(backend=NUMPY)
        u = _of_function(request, lambda v: to_host(apply(to_library(v))), mass, first)
        return to_library(u)

    return solve


def _of_function(request: Request, apply: Operator, mass: Any, image: Array) -> Array:
    """By way of the variables that suit the mass matrix."""
    if not (change := mass and mass.change):
        return _tested(request, apply, mass, image)
    R, C, dtype = change.rows[:, 0], change.columns[:, 0], request.like.dtype

    def scaled(y: Array) -> Array:
        return (R * apply((C * y).astype(dtype))).astype(dtype)

    y = _tested(request.equilibrated(change), scaled, mass, None)
    with np.errstate(over="ignore"):
        return _in_range(NUMPY, (y * C[:, None]).astype(dtype))


def _tested(request: Request, apply: Operator, mass: Any, image: Array) -> Array:
    """The action, after a test that the function is linear."""
    backend = request.backend
    size = max(float(peak.max()) for peak in setup.term_sizes(backend, request.terms).values())
    try:
        A = LinearFunction(backend, apply, request.like, size, mass, image)
    except OnlyRealLinear as found:
        images = found.images
    else:
        solve = partial(_by_products, request._replace(A=A))
        with np.errstate(all="ignore"):
            return _in_range(backend, _reported(solve, request.goal, _ADVICE_FOR_A_FUNCTION))
    return _over_the_reals(request, apply, mass, *images)


def _over_the_reals(request: Request, apply: Operator, mass: Any, *images: Array) -> Array:
    """For a function such as ρ ↦ X + Xᴴ, which stands for a complex matrix on Hermitian ρ alone.

    If all its images and w have real inner products, the real problem of twice the order has the
    solution of that matrix.
    """
    backend, xp, like = request.backend, request.backend.xp, request.like
    given = np.hstack([images[1][:, None], *map(backend.host_array, request.terms.values())])
    imaginary = np.abs((images[0].conj() @ given).imag) / length(images[0])
    allowed = 2.0 ** (6 - request.goal.bits) * np.linalg.norm(given, axis=0)
    if mass or request.times.imag.any() or (imaginary > allowed).any():
        raise ValueError(_ONLY_OVER_THE_REALS)

    def halves(z: Array) -> Array:
        return xp.concat([xp.real(z), xp.imag(z)])

    def whole(x: Array) -> Array:
        x = backend.cast(x, like.dtype)
        return x[..., : like.shape[0]] + 1j * x[..., like.shape[0] :]

    real = request.mapped(halves)._replace(times=request.times.real)
    return whole(_tested(real, lambda x: halves(apply(whole(x))), None, None).mT).mT


def _by_products(request: Request) -> Approximation:
    """Krylov steps; or if they fall short and n is small, any method on the function's entries."""
    backend, A, terms, _, goal = request
    like, inexact, is_small = request.like, A.inexact, A.n <= _LARGEST_READ
    few = max(_LEAST_PRODUCTS, A.n + max(terms) + 1) if A.n <= _SMALL else _PRODUCTS_PER_ROW * A.n
    solve = partial(selection.solve_function, few / like.shape[1] if is_small else math.inf)
    try:
        found = setup.by_direction(request, solve, setup.mass_scaling(A))
    except (MethodFailed, OverflowError):  # rounding in a badly scaled basis can overflow too
        if not is_small:
            raise
        found = Approximation(None, math.inf)
    # Two sweeps can share an error of u·‖tA‖, so where that matters, a few entries are worth more.
    is_suspect = A.n <= _SMALL and A.eps * request.longest * A.gain > goal.promised
    if is_small and (is_suspect or not found.error <= goal.enough):
        logger.debug("reading the entries of A from %d products", A.n)
        csr, exact = A.entries()
        inexact = max(inexact, A.miss_of_entries(csr, terms[min(terms)][:, 0]))
        matrix = Pencil(SparseMatrix.of(csr), A.mass) if A.mass else SparseMatrix.of(csr)
        on_host = request.mapped(partial(in_double, backend))._replace(backend=NUMPY, A=matrix)
        found = setup.solution(on_host, selection.solve)
        rounding = 0 if exact else A.eps * request.longest * matrix.norm
        u = backend.from_host(found.u, like.dtype, like)
        found = found._replace(u=u, error=found.error + rounding)
    inexact *= request.longest * (float(A.mass.spread / A.mass.lumped.min()) if A.mass else 1)
    caveat = _INEXACT if inexact > goal.promised else found.caveat
    return found._replace(error=max(found.error, inexact), caveat=caveat)


# What the user is told


def _reported(
    solve: Callable[[], Approximation], goal: Goal, advice: str, name: str = "result"
) -> Array:
    """The result, with a warning if it may break the promise."""
    try:
        found = solve()
    except MethodFailed as reasons:
        told = _in_full(advice, goal)
        raise RuntimeError(f"phimat found no way to the {name} ({reasons}); {told}") from None
    error = found.error + 2.0**-goal.bits  # even the exact result must be rounded
    if not error <= goal.promised:
        limit = "2·tol" if goal.given else f"{goal.promised:.0e}"
        told = found.caveat or _in_full(advice, goal)
        warn(f"the {name}'s estimated relative error is {error:.1e}, above {limit}; {told}")
    elif found.caveat:
        warn(found.caveat)
    return found.u


def _in_full(advice: str, goal: Goal) -> str:
    return advice + ", or loosen tol" * goal.given + ", or use double precision" * (goal.bits < 53)


def _in_range(backend: Backend, u: Array) -> Array:
    if not is_finite(backend, u):
        raise OverflowError(OVERFLOW)
    return u


def _as_columns(backend: Backend, terms: dict[int, Array], batch: Shape) -> dict[int, Array]:
    if not batch:
        return {j: v[:, None] for j, v in terms.items()}
    xp, n = backend.xp, terms[max(terms)].shape[-1]
    return {j: xp.reshape(xp.broadcast_to(v, (*batch, n)), (-1, n)).mT for j, v in terms.items()}


def _as_batch(backend: Backend, u: Array, batch: Shape) -> Array:
    return backend.xp.reshape(u.mT, (u.shape[0], *batch, u.shape[1])) if batch else u[..., 0]
