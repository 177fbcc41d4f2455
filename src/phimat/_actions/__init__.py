"""Σⱼ tʲφⱼ(tA)·w[j] without the φⱼ(tA): the way in, for arrays that are checked and promoted.

Dense matrices mostly go to the kernel's `Action`, from here. All else goes on to

    driver      on the host or the device; the warning, if the estimated error is too large
    setup       reach, balancing and scaling, and a `LinearODE` for each direction of time
    selection   the cheapest of the `methods`, its check, and the next if it falls short

Those are slow to import, so they wait until they are needed.
"""

import math
from functools import cache, lru_cache, partial

import numpy as np

from phimat._kernel.bordered import Action
from phimat._kernel.operations import Phi
from phimat._kernel.products import in_one_batch
from phimat._operators import LinearMap, costs, is_tracked
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import NUMPY, Array, Backend, Shape

_WORTH_SELECTING = 1e-3  # in nominal seconds; below it, choosing would cost as much as it saves
_FEW = 16  # vectors, up to which they are columns of one recorded call
_LARGE_START = 2.0**20  # what a smaller w[0] loses to an underflow in eᵗᴬ is subnormal itself

_operation = lru_cache(maxsize=64)(Action)  # making one would take a tenth of the smallest call


def action(
    backend: Backend,
    operator: LinearMap,
    terms: dict[int, Array],
    t: Array,
    batch: Shape,
    tol: float | None,
) -> Array:
    """Σⱼ tʲφⱼ(tA)·terms[j], of shape (*t.shape, *batch, n)."""
    if operator.kind == "dense":
        with backend.context(t):
            return dense_action(backend, operator.A, terms, t, batch)
    import phimat._actions.driver as driver  # a third of the time of `from … import`

    return driver.action(backend, operator, terms, t, batch, tol)


def dense_action(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape
) -> Array:
    """The same for dense matrices, inside the adapter's context."""
    xp, arrays = backend.xp, (A, *terms.values(), t)
    if backend.will_expand(*arrays) or is_tracked(backend, *arrays):
        return _by_kernel(backend, A, terms, t, batch, few=False)
    few = math.prod(batch) <= (max(terms) + 1) * math.prod(A.shape[:-2])
    if 0 in (*t.shape, *batch, *A.shape):
        return _by_kernel(backend, A, terms, t, batch, few)
    if A.ndim > 2:
        return _unfaded(backend, A, terms, t, _by_kernel(backend, A, terms, t, batch, few))

    if _is_worth_selecting(A.shape[0], math.prod(t.shape)):
        from .driver import of_dense

        if (u := of_dense(backend, A, terms, t if t.ndim else t[None], batch)) is not None:
            return u if t.ndim else u[0, ...]
    u = _by_kernel(backend, A, terms, t, batch, few)
    if not backend.capabilities(u).on_cpu or xp.all(xp.isfinite(u)) or not xp.all(xp.isfinite(A)):
        return _unfaded(backend, A, terms, t, u)
    # A mode that overflows makes the product NaN, even if w cannot reach it.
    return _by_kernel(backend, A * _reached(backend, A, terms), terms, t, batch, few)


def small_dense_action(indices: tuple[int, ...], A: Array, *rest: Array) -> Array | None:
    """The kernel at once, for the arguments of a `small_call`; None if they need more thought."""
    *vectors, t = rest
    if not vectors or A.ndim != 2:
        return None
    n, shape = len(A), vectors[0].shape
    for v in vectors:
        if v.shape != shape:
            return None
    if A.shape[1] != n or _is_worth_selecting(n, 1):
        return None
    W = np.array(vectors) if len(vectors) > 1 else vectors[0][None]
    if shape == (n,):
        u = NUMPY.apply(_operation(indices), A[None], W[..., None], t)[0, :, 0]
    elif shape[1:] == (n,) and max(shape[0], indices[-1]) <= _FEW:
        u = NUMPY.apply(_operation(indices), A[None], W.mT, t)[0].T.copy()
    else:
        return None
    if 0 in np.isfinite(u).tobytes():  # a zero byte is a False; `all` is slow
        return None
    if indices[0] or abs(np.vdot(vectors[0], vectors[0])) <= _LARGE_START**2:
        return u
    with NUMPY.context(u):
        return _unfaded(NUMPY, A, dict(zip(indices, vectors, strict=True)), t[0, 0, 0, ...], u)


@cache
def _exponential_cost(n: int) -> float:
    return costs.exponential(n, 1)


def _is_worth_selecting(n: int, times: int) -> bool:
    return times * _exponential_cost(n) > _WORTH_SELECTING


def _by_kernel(
    backend: Backend, A: Array, terms: dict[int, Array], t: Array, batch: Shape, few: bool
) -> Array:
    """If a matrix serves `few` vectors, each of them may have an exponential of its own."""
    xp, n, operation = backend.xp, A.shape[-1], Action(tuple(terms))
    shape = (*batch, n)
    vectors = [
        v if v.ndim == len(shape) and v.shape == shape else xp.broadcast_to(v, shape)
        for v in terms.values()
    ]
    W = xp.stack(vectors) if len(vectors) > 1 else vectors[0][None, ...]
    W = W[:, None, ..., None] if t.ndim else W[..., None]
    A, t = A[(*[None] * (W.ndim - A.ndim), ...)], t[(None, ..., *[None] * (len(batch) + 2))]
    if few or tuple(A.shape[A.ndim - 2 - len(batch) : -2]) == batch:
        u = backend.apply(operation, *in_one_batch(backend, A, W, t))
    else:
        u = backend.locally(partial(operation.expand, backend), A, W, t)
    return backend.only(u)[..., 0]


def _unfaded(backend: Backend, A: Array, terms: dict[int, Array], t: Array, u: Array) -> Array:
    """u, mended on the CPU where eᵗᴬ has underflowed although its product with w[0] does not."""
    xp, bits = backend.xp, backend.precision(u)
    if 0 not in terms or not backend.capabilities(u).on_cpu:
        return u
    if float(xp.max(abs(terms[0]))) <= _LARGE_START:
        return u
    start = xp.max(abs(terms[0]), axis=-1, keepdims=True)
    has_faded = xp.max(abs(u), axis=-1, keepdims=True) < start * 2.0 ** (bits - MAX_EXPONENT[bits])
    if not xp.any(has_faded):
        return u
    X = A * t[(..., *[None] * (u.ndim - t.ndim + 1))]
    half = backend.apply(Phi((0,)), X[None, ...] / 2)[0, ...]
    mended = (half @ (half @ terms[0][..., None]))[..., 0]
    if forcing := {j: v for j, v in terms.items() if j}:
        batch = tuple(u.shape[t.ndim : -1])
        mended = mended + _by_kernel(backend, A, forcing, t, batch, few=False)
    return xp.where(has_faded, mended, u)


def _reached(backend: Backend, A: Array, terms: dict[int, Array]) -> Array:
    """1 for the states that can become nonzero, and 0 for the rest."""
    links, n = backend.host_array(A) != 0, A.shape[0]
    new = np.any([backend.host_array(v).reshape(-1, n).any(axis=0) for v in terms.values()], axis=0)
    reached = new
    while new.any():
        new = links[:, new].any(axis=1) & ~reached
        reached = reached | new
    return backend.from_host(reached * 1.0, A.dtype, A)
