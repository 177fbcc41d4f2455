"""Kinds of matrices that exponential integrators meet, each drawn at a given 1-norm."""

from functools import cache

import numpy as np

from phimat import phi, phi_frechet

from .oracle import conditions, exact_gramian, one_norm, phis_by_solves


def _gaussian(rng, n):
    return rng.standard_normal((n, n))


def _damped(rng, n):
    return -np.eye(n) + 10 ** rng.uniform(-3.5, -1.5) * _gaussian(rng, n)


def _damped_complex(rng, n):
    return np.exp(1j * rng.uniform(-1.4, 1.4)) * _damped(rng, n)


def _markov(rng, n):
    rates = rng.exponential(size=(n, n)) * 10 ** rng.uniform(-2, 0, (n, 1)) * (1 - np.eye(n))
    return rates - np.diag(rates.sum(axis=1))


def _skew_hermitian(rng, n):
    G = _gaussian(rng, n) + 1j * _gaussian(rng, n)
    return G - G.conj().T


def _advection_diffusion(rng, n):
    peclet = rng.uniform(0, 3)
    return (1 + peclet) * np.eye(n, k=-1) - 2 * np.eye(n) + (1 - peclet) * np.eye(n, k=1)


def _triangular(rng, n):
    T = np.triu(_gaussian(rng, n))
    return T if rng.random() < 0.5 else T.T


def _negative_definite(rng, n):
    G = _gaussian(rng, n)
    return -G @ G.T - rng.uniform(0, n) * np.eye(n)


_SHAPES = {
    "damped": _damped,
    "damped complex": _damped_complex,
    "markov": _markov,
    "skew-Hermitian": _skew_hermitian,
    "advection-diffusion": _advection_diffusion,
    "triangular": _triangular,
    "badly scaled": _gaussian,
    "negative definite": _negative_definite,
    "gaussian": _gaussian,
}
FAMILIES = tuple(_SHAPES)


def draw(family, rng, n, norm, single=False):
    """For "badly scaled", `norm` is that of G in D·G·D⁻¹."""
    A = _SHAPES[family](rng, n)
    A = A * (norm / one_norm(A))
    if family == "badly scaled":
        d = 10 ** rng.uniform(-3, 3, n)
        A = d[:, None] * A / d
    return A.astype(np.complex64 if np.iscomplexobj(A) else np.float32) if single else A


@cache
def sample(family, single, n, count):
    """Matrices of norm 1e-3 to 500, most above 10, with φ₀, …, φ₈ and their max(κ, 1)."""
    rng, found = np.random.default_rng([FAMILIES.index(family), single, n]), []
    while len(found) < count:
        norm = 10 ** (rng.uniform(1, 2.7) if len(found) % 3 else rng.uniform(-3, 1))
        A = draw(family, rng, n, norm, single)
        exact, info = phis_by_solves(A, 8), np.finfo(A.dtype)
        if 1e3 * float(info.tiny) < np.abs(exact[0]).max() < float(info.max) / 1e6:
            found.append((A, exact))
    return with_conditions(found)


@cache
def oscillations(dtype, count):
    """Normal 3×3 matrices with an eigenvalue a + ib, for a from 3 to 25 and b from 10 to 1000.

    They come with φ₀, …, φ₁₂ and their max(κ, 1). Half are in Schur form.
    """
    rng, found = np.random.default_rng(0), []
    for i in range(count):
        a, b, c = rng.uniform(3, 25), 10 ** rng.uniform(1, 3), rng.uniform(-1, 1)
        A, G = np.array([[a, b, 0], [-b, a, 0], [0, 0, -b]]), _gaussian(rng, 3)
        if np.dtype(dtype).kind == "c":
            A, G = np.diag([a + 1j * b, c * a - 0.7j * b, -b]), G + 1j * _gaussian(rng, 3)
        U = np.linalg.qr(G).Q if i % 2 else np.eye(3)
        A = (U @ A @ U.conj().T).astype(dtype)
        found.append((A, phis_by_solves(A, 12)))
    return with_conditions(found)


def with_conditions(found):
    """Pairs of a matrix and its φⱼ as two arrays, and max(κ, 1)."""
    kappa = []
    for A, exact in found:
        # κ needs only a digit, and phi_frechet has tests of its own.
        K = phi_frechet(A, np.eye(A.size).reshape(-1, *A.shape), range(len(exact)))
        kappa.append(conditions(A, exact, K.reshape(len(exact), A.size, -1)))
    A, exact = zip(*found, strict=True)
    return np.stack(A), np.stack(exact, axis=1), np.maximum(np.stack(kappa, axis=1), 1)


@cache
def gramians(family, single, n, count):
    """Matrices as in `sample`, with a Q each, the Gramians at t = 1 and their max(κ, 1).

    Q is in turn positive definite, of rank one, and not Hermitian.
    """
    rng, found = np.random.default_rng([FAMILIES.index(family), single, n, 1]), []
    while len(found) < count:
        norm = 10 ** (rng.uniform(1, 2.7) if len(found) % 4 else rng.uniform(-3, 1))
        A, B = draw(family, rng, n, norm, single), _gaussian(rng, n)
        if np.linalg.eigvals(A).real.max() > np.log(np.finfo(A.dtype).max) / 4:
            continue
        B = B + 1j * _gaussian(rng, n) if np.iscomplexobj(A) else B
        Q = (B @ B.conj().T, np.outer(B[0], B[0].conj()), B)[len(found) % 3].astype(A.dtype)
        G = exact_gramian(A, Q)
        found.append((A, Q, G, max(_gramian_condition(A, Q, G), 1)))
    return tuple(map(np.stack, zip(*found, strict=True)))


def _gramian_condition(A, Q, G):
    """The larger of the relative condition numbers in A and in Q, in the Frobenius norm."""
    A, eye, peak = A.astype(G.dtype), np.eye(len(A)), np.abs(G).max()
    units = np.eye(A.size).reshape(-1, *A.shape)
    units = np.concatenate([units, 1j * units]) if np.iscomplexobj(A) else units
    L, *slopes = (np.kron(M, eye) + np.kron(eye, M.conj()) for M in (A, *units))
    K = phi_frechet(L, np.stack(slopes), 1) @ Q.ravel() / peak
    in_A = np.linalg.norm(np.hstack([K.real, K.imag]), 2) * np.linalg.norm(A)
    in_Q = np.linalg.norm(phi(L, 1) / peak, 2) * np.linalg.norm(Q)
    return max(in_A, in_Q) / np.linalg.norm(G / peak)
