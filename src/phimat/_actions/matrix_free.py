"""The action of a function v ↦ Av: Krylov steps, or if they fail and n is small, its entries."""

import math
from functools import partial

import numpy as np

from phimat_backends import NUMPY, Array, Backend

from . import choose, pose
from .operator import function
from .operator.function import NOT_LINEAR, Function, Sample, length, miss, noise
from .operator.mass import Mass, Pencil
from .problem import NOT_FINITE, Attempt, Goal, Problem, Refusal, logger
from .routes.polynomial import krylov

_LARGEST_READ = 3000  # the order up to which n products may read off the entries
# Before that, Krylov steps get as many products as the entries would take, but at least enough
# to verify a result. Above a small order they get more, since the entries may be dense.
_LEAST_PRODUCTS, _SMALL, _PRODUCTS_PER_ROW = 60, 128, 16
_ONLY_OVER_THE_REALS = (
    "A(v) is linear over the real numbers only, as if it took conjugates or real parts, and so "
    "stands for no complex matrix; make A(1j·v) = 1j·A(v), or split v into two real halves"
)
_INEXACT = "A(v) is linear in v only to a few digits"


def solution(
    backend: Backend,
    A: Function,
    mass: Mass | None,
    terms: dict[int, Array],
    times: Array,
    goal: Goal,
) -> Attempt:
    """For terms that are columns, and times on the host."""
    like = terms[max(terms)]
    if backend is not NUMPY and (mass or backend.prefers_host(like)):
        put, raw = partial(backend.from_host, like=like), A.product
        A = A._replace(product=lambda v: backend.host_array(raw(put(v, like.dtype))))
        terms, kind = {j: backend.host_array(v) for j, v in terms.items()}, like.dtype
        if kind not in (backend.xp.float32, backend.xp.complex64):
            terms = {j: v + 0.0 for j, v in terms.items()}
        else:  # the host may hold doubles only
            terms = {
                j: v.astype("F" if backend.is_complex(like) else "f") for j, v in terms.items()
            }
        attempt = solution(NUMPY, A, mass, terms, times, goal)
        return attempt._replace(u=put(attempt.u, like.dtype))

    eps, sample = 2.0 ** -backend.precision(like), partial(A.sample, backend, like)
    size = max(float(peak.max()) for peak in pose.peaks(backend, terms).values())
    size = min(max(size, eps**4), eps**-2) * 2 * math.sqrt(A.n)  # w's, as far as is safe
    a, b = A.first or sample(noise(A.n, 0)), sample(noise(A.n, 1))
    if not np.isfinite(a.image).all():
        raise ValueError(NOT_FINITE)
    weights = (0.6 + 0.9j, -1.3 - 0.4j) if backend.is_complex(like) else (0.9, -1.3)
    mixed, sizes = _mixture(a, b, weights, size)
    if (inexact := miss(sample(mixed.x), mixed.image, sizes, eps)) == math.inf:
        if not backend.is_complex(like):
            raise ValueError(NOT_LINEAR)
        return _over_the_reals(backend, A, mass, terms, times, goal, a, b)

    found = _by_products(backend, A, mass, terms, times, goal, a, b)
    if found is None:
        logger.debug("reading the entries of A from %d products", A.n)
        found, unexplained = _by_entries(backend, A, mass, terms, times, goal, a)
        inexact = max(inexact, unexplained)
    inexact *= float(np.abs(times).max() * (mass.spread / mass.lumped.min() if mass else 1))
    doubt = _INEXACT if inexact > goal.promised else found.doubt
    return found._replace(error=max(found.error, inexact), doubt=doubt)


def _mixture(
    a: Sample, b: Sample, weights: tuple[complex, complex], size: float
) -> tuple[Sample, Array]:
    """What a linear function would give for a combination, and the sizes of its terms."""
    x, image = (size * (weights[0] * u + weights[1] * v) for u, v in zip(a, b, strict=True))
    return Sample(x, image), size * (np.abs(a.image) + np.abs(b.image))


def _by_products(
    backend: Backend,
    A: Function,
    mass: Mass | None,
    terms: dict[int, Array],
    times: Array,
    goal: Goal,
    *samples: Sample,
) -> Attempt | None:
    """None if reading the entries would serve better."""
    like, raw = terms[max(terms)], A.product
    if mass:
        terms = {j: mass.solve(v).astype(v.dtype) if j else v for j, v in terms.items()}
        A = A._replace(product=lambda v: mass.solve(raw(v)[:, None])[:, 0].astype(v.dtype))
        samples = tuple(Sample(x, mass.solve(image[:, None])[:, 0]) for x, image in samples)
    gain, hermitian = function.gain_and_symmetry(
        samples[0], samples[1], 2.0 ** -backend.precision(like)
    )
    few = max(_LEAST_PRODUCTS, A.n + max(terms) + 1) if A.n <= _SMALL else _PRODUCTS_PER_ROW * A.n
    products = math.inf if A.n > _LARGEST_READ else few / like.shape[1]

    def solve(problem: Problem) -> Attempt:
        return choose.best(problem, [krylov.alone(problem, gain, hermitian, products)])

    try:
        attempt = pose.by_direction(backend, A, terms, times, goal, solve)
    except (Refusal, OverflowError):  # rounding in a badly scaled basis can overflow too
        if A.n > _LARGEST_READ:
            raise
        return None
    return attempt if attempt.error <= goal.enough or A.n > _LARGEST_READ else None


def _by_entries(
    backend: Backend,
    A: Function,
    mass: Mass | None,
    terms: dict[int, Array],
    times: Array,
    goal: Goal,
    a: Sample,
) -> tuple[Attempt, float]:
    """The solution, and how far the entries miss the function on other vectors than unit ones."""
    like = terms[max(terms)]
    (matrix, exact), eps = function.read_entries(backend, A, like), 2.0 ** -backend.precision(like)
    wide = complex if backend.is_complex(like) else float
    terms = {j: backend.host_array(v).astype(wide) for j, v in terms.items()}
    entries, start, unexplained = matrix.entries, terms[min(terms)][:, 0], 0.0
    for found in a, A.sample(backend, like, start / (length(start) or 1)):
        parts = entries.values * found.x[entries.columns]
        expected, sizes = (np.add.reduceat(x, entries.starts[:-1]) for x in (parts, np.abs(parts)))
        floor = 0 if exact else np.abs(entries.values).max() * np.abs(found.x).max()
        unexplained = max(unexplained, miss(found, expected, sizes + floor, eps))
    if unexplained == math.inf:
        raise ValueError(NOT_LINEAR)
    matrix = matrix if mass is None else Pencil(matrix, mass)
    attempt = pose.solution(NUMPY, matrix, terms, times, goal, choose.solve)
    error = attempt.error + (0 if exact else eps * np.abs(times).max() * matrix.norm)
    return attempt._replace(
        u=backend.from_host(attempt.u, like.dtype, like), error=error
    ), unexplained


def _over_the_reals(
    backend: Backend,
    A: Function,
    mass: Mass | None,
    terms: dict[int, Array],
    times: Array,
    goal: Goal,
    *samples: Sample,
) -> Attempt:
    """For a function such as ρ ↦ X + Xᴴ, which stands for a complex matrix on Hermitian ρ alone.

    If all its images and w have real inner products, the real problem of twice the order has the
    solution of that matrix.
    """
    xp, like, n = backend.xp, terms[max(terms)], A.n
    eps, sample = 2.0 ** -backend.precision(like), partial(A.sample, backend, like)
    a, b = (sample(noise(n, seed) + 1j * noise(n, seed + 1)) for seed in (2, 4))
    mixed, sizes = _mixture(a, b, (0.9, -1.3), 1.0)
    if miss(sample(mixed.x), mixed.image, sizes, eps) == math.inf:
        raise ValueError(NOT_LINEAR)
    given = np.hstack([b.image[:, None], *map(backend.host_array, terms.values())])
    turns = np.abs((a.image.conj() @ given).imag) / length(a.image)
    if mass or times.imag.any() or (turns > 64 * eps * np.linalg.norm(given, axis=0)).any():
        raise ValueError(_ONLY_OVER_THE_REALS)

    def halves(z: Array) -> Array:
        return xp.concat([xp.real(z), xp.imag(z)])

    def whole(x: Array) -> Array:
        return backend.cast(x[..., :n], like.dtype) + 1j * backend.cast(x[..., n:], like.dtype)

    real = Function(lambda x: halves(A.product(whole(x))), 2 * n)
    attempt = solution(
        backend, real, None, {j: halves(v) for j, v in terms.items()}, times.real, goal
    )
    return attempt._replace(u=whole(attempt.u.mT).mT)
