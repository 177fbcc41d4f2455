"""Functions v ↦ Av as arguments. Nothing is taken on trust, not even that one is linear."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Entries, Operator, Shape, find

from .. import _accept
from .._actions import deliver, pose
from .._actions.operator.function import Function
from .._actions.problem import NOT_FINITE, Request, length
from .prepared import same_library

_ROUNDOFFS = 2.0**12  # by which an entry of a product may miss, through rounding alone
_NOISE = 1e-3  # a product that misses by a larger share is not merely inexact
_NOT_LINEAR = (
    "A(v) is not linear in v, as phi_multiply needs it to be for all vectors, with entries of "
    "either sign and of any size; take out what clips, normalises or branches on v"
)
_AFFINE = (
    "A(0) is not 0, so A(v) is not linear; if it is v ↦ Av + b, let it return Av alone, and pass "
    "b as w[1]"
)
_ONLY_OVER_THE_REALS = (
    "A(v) is linear over the real numbers only, as if it took conjugates or real parts, and so "
    "stands for no complex matrix; make A(1j·v) = 1j·A(v), or split v into two real halves"
)


class Sample(NamedTuple):
    """A vector and its image, on the host in double precision."""

    x: Array
    image: Array


def accept(
    A: Any, mass: Any, shape: Shape | None, samples: dict[str, Array], named: dict[str, Any]
) -> tuple[Callable[..., Array], Shape, _accept.Accepted]:
    backend, others, dtype = _accept.arrays(samples | named, ("t",))
    others, errors, raw = others[len(samples) :], np.geterr(), getattr(A, "matvec", A)

    def function(v: Array) -> Array:
        # Of the adapter's context only full precision stays, without which no tol could be met.
        with np.errstate(**errors):
            return raw(v)

    first = others[0]
    if shape is None and not (len(others) > 1 and first.ndim):
        raise ValueError("A is a function and w holds no vector, so n is unknown; pass a vector")
    n = (shape or first.shape)[-1]
    _refuse_tracing(backend, *others)

    # Only a product tells whether the function is complex, or depends on traced values.
    with backend.context(first):
        image = function(backend.from_host(_random(n, 0), first.dtype, first))
    if tuple(getattr(image, "shape", ())) != (n,):
        raise ValueError(
            f"A(v) gave a {type(image).__name__} of shape {tuple(getattr(image, 'shape', ()))} "
            f"for v of shape ({n},); return an array of v's shape"
        )
    same_library("A(v)", find(image) or backend, backend)
    _, (*promoted, widened), wider = _accept.arrays({**samples, **named, "A(v)": image}, ("t",))
    _refuse_tracing(backend, *promoted, widened)
    if image.dtype != first.dtype:
        others, dtype = promoted[len(samples) :], wider
    working, sample = others[0].dtype, Sample(_random(n, 0), _on_host(backend, widened))

    is_affine, quiet = False, np.errstate(divide="ignore", invalid="ignore")  # it may divide by ‖v‖
    with (
        backend.context(first),
        np.errstate(**errors),
        quiet,
        suppress(ArithmeticError, ValueError),
    ):
        is_affine = bool(
            backend.xp.any(abs(raw(backend.xp.zeros_like(widened, dtype=working))) > 0)
        )
    if is_affine:
        raise ValueError(_AFFINE)

    def act(terms: dict[int, Array], t: Array, batch: Shape, tol: float | None) -> Array:
        def product(v: Array) -> Array:
            return backend.cast(function(v), working)

        request = deliver.request_of(
            backend, None, deliver.as_columns(backend, terms, batch), t, tol
        )
        if backend is NUMPY or not (mass or backend.prefers_host(t)):
            return deliver.as_batch(backend, _equilibrated(request, product, mass, sample), batch)
        put = partial(backend.from_host, dtype=working, like=t)
        host = np.dtype("fFdD"[2 * (request.goal.bits > 24) + backend.is_complex(t)])
        request = request.mapped(lambda v: backend.host_array(v).astype(host))._replace(
            backend=NUMPY
        )
        u = _equilibrated(
            request, lambda v: backend.host_array(product(put(v))).astype(host), mass, sample
        )
        return deliver.as_batch(backend, put(u), batch)

    return act, (n, n), _accept.Accepted(backend, others, dtype)


def _equilibrated(request: Request, product: Operator, mass: Any, a: Sample) -> Array:
    """`_solution`, by way of the variables that suit the mass matrix."""
    if not (change := mass and mass.change):
        return _solution(request, product, mass, a)
    rows, units, dtype = change.rows[:, 0], change.units[:, 0], request.like.dtype

    def scaled(y: Array) -> Array:
        return (rows * product((units * y).astype(dtype))).astype(dtype)

    return (_solution(change.request(request), scaled, mass, None) * change.units).astype(dtype)


def _solution(request: Request, product: Operator, mass: Any, a: Sample | None) -> Array:
    """Test the function on a combination of two vectors, at the size of w, and go on."""
    backend, like = request.backend, request.like
    n, eps, is_complex = like.shape[0], 2.0**-request.goal.bits, backend.is_complex(like)

    def sample(x: Array) -> Sample:
        x = backend.from_host(x, like.dtype, like)
        return Sample(_on_host(backend, x), _on_host(backend, product(x)))

    def miss_on_mixture(a: Sample, b: Sample, weight: complex) -> float:
        x, image = (size * (weight * u - 1.3 * v) for u, v in zip(a, b, strict=True))
        return _miss(sample(x), image, size * (np.abs(a.image) + np.abs(b.image)), eps)

    def check(entries: Entries) -> float:
        """Unit vectors may take another branch than the rest."""
        start, worst = _on_host(backend, request.terms[min(request.terms)][:, 0]), 0.0
        for found in b, sample(start / (length(start) or 1)):
            expected = np.zeros(n, complex)
            np.add.at(expected, entries.rows, entries.values * found.x[entries.columns])
            sizes = np.bincount(entries.rows, np.abs(entries.values), n) * np.abs(found.x).max()
            worst = max(worst, _miss(found, expected, sizes, eps))
        if worst == math.inf:
            raise ValueError(_NOT_LINEAR)
        return worst

    size = max(float(peak.max()) for peak in pose.peaks(backend, request.terms).values())
    size = min(max(size, eps**4), eps**-2) * 2 * math.sqrt(n)  # as far as is safe
    a, b = a or sample(_random(n, 0)), sample(_random(n, 1))
    inexact = miss_on_mixture(a, b, 0.9 + 0.6j if is_complex else 0.9)
    if inexact == math.inf:
        if is_complex:
            a, b = (sample(_random(n, seed) + 1j * _random(n, seed + 1)) for seed in (2, 4))
        if not is_complex or miss_on_mixture(a, b, 0.9) == math.inf:
            raise ValueError(_NOT_LINEAR)
        return _over_the_reals(request, product, mass, a.image, b.image)

    images = [mass.solve(s.image[:, None])[:, 0] if mass else s.image for s in (a, b)]
    gain = max(map(length, images)) / min(length(a.x), length(b.x))
    gap = abs(abs((images[0] * b.x).sum()) - abs((images[1] * a.x).sum()))
    # An A without symmetry would leave a gap near this, over 64·eps.
    hermitian = bool(gap <= 64 * eps * gain * length(a.x) * length(b.x) / math.sqrt(n))
    return deliver.of_function(
        request._replace(A=Function(product, n, mass, gain, hermitian, inexact, check))
    )


def _over_the_reals(request: Request, product: Operator, mass: Any, *images: Array) -> Array:
    """For a function such as ρ ↦ X + Xᴴ, which stands for a complex matrix on Hermitian ρ alone.

    If all its images and w have real inner products, the real problem of twice the order has the
    solution of that matrix.
    """
    backend, xp, like = request.backend, request.backend.xp, request.like
    given = np.hstack([images[1][:, None], *map(backend.host_array, request.terms.values())])
    turns = np.abs((images[0].conj() @ given).imag) / length(images[0])
    allowed = 2.0 ** (6 - request.goal.bits) * np.linalg.norm(given, axis=0)
    if mass or request.times.imag.any() or (turns > allowed).any():
        raise ValueError(_ONLY_OVER_THE_REALS)

    def halves(z: Array) -> Array:
        return xp.concat([xp.real(z), xp.imag(z)])

    def whole(x: Array) -> Array:
        x = backend.cast(x, like.dtype)
        return x[..., : like.shape[0]] + 1j * x[..., like.shape[0] :]

    real = request.mapped(halves)._replace(times=request.times.real)
    return whole(_solution(real, lambda x: halves(product(whole(x))), None, None).mT).mT


def _miss(found: Sample, expected: Array, sizes: Array, eps: float) -> float:
    """What rounding does not explain of a product's error, for a unit vector; or infinity."""
    error = np.abs(found.image - expected)
    if length(error) > _NOISE * length(sizes):
        return math.inf
    rounding = _ROUNDOFFS * eps * (sizes + np.median(sizes))
    return length(np.where(error > rounding, error, 0)) / (length(found.x) or 1)


def _random(n: int, seed: int) -> Array:
    """Roughly a unit vector, whose entries single precision holds exactly."""
    x = np.random.default_rng(seed).random(n, np.float32).astype(float)
    return (x - 0.5) * 2.0 ** -(n.bit_length() // 2)


def _on_host(backend: Backend, x: Array) -> Array:
    if not np.isfinite(x := backend.host_array(x) + np.float64(0)).all():
        raise ValueError(NOT_FINITE)
    return x


def _refuse_tracing(backend: Backend, *arrays: Array) -> None:
    if any(backend.is_tracked(x) for x in arrays):
        raise TypeError(
            "phi_multiply with a function or a LinearOperator cannot be traced or differentiated; "
            "pass A as a dense or sparse matrix, or call it on concrete arrays outside jit, vmap "
            "and gradient tracking"
        )
