"""High-precision answers, by a route that shares nothing with phimat.

φ₀, …, φₚ are the first block row of one exponential, which Arb computes in ball arithmetic.
"""

import math

import numpy as np
import scipy.linalg
from flint import acb, acb_mat, arb_mat, ctx


def unit_roundoff(dtype):
    return float(np.finfo(dtype).eps) / 2


def one_norm(X):
    return np.abs(X).sum(axis=-2).max(axis=-1)


def error(X, exact):
    """The relative 1-norm error of each matrix."""
    return one_norm(np.asarray(X) - exact) / np.maximum(one_norm(exact), np.finfo(float).tiny)


def augmented(A, p):
    n = A.shape[-1]
    W = np.zeros((*A.shape[:-2], (p + 1) * n, (p + 1) * n), A.dtype)
    W[..., :n, :n] = A
    return W + np.eye((p + 1) * n, k=n, dtype=A.dtype)


def exp_rows(W, rows):
    """The leading rows of exp(W), with the precision raised until every digit is certain."""
    W = np.asarray(W)
    kind, number = (acb_mat, complex) if np.iscomplexobj(W) else (arb_mat, float)
    for bits in (256, 1024, 4096, 16384):
        with ctx.workprec(bits):
            X = kind(W.astype(number).tolist()).exp()
            balls = [X[i, j] for i in range(rows) for j in range(len(W))]
            if all(x.rel_accuracy_bits() > 70 or x.rad() < 1e-323 for x in balls) or bits > 4096:
                return np.array([number(x.mid()) for x in balls]).reshape(rows, -1)
    raise AssertionError


def phis(A, p):
    """φ₀(A), …, φₚ(A), on a new first axis."""
    A = np.asarray(A)
    if A.ndim > 2:
        return np.stack([phis(M, p) for M in A], axis=1)
    if p > 12:
        return phis_by_series(A, p)
    return np.stack(np.split(exp_rows(augmented(A, p), len(A)), p + 1, axis=1))


def phis_by_series(A, p):
    """`phis` from the power series, for a high index and a norm of up to some thousands."""
    kind, number = (acb_mat, complex) if np.iscomplexobj(A) else (arb_mat, float)
    size = math.ceil(one_norm(A))
    with ctx.workprec(256 + 4 * size):  # the terms reach e^size, and the sum may be e^−size
        M, eye = kind(A.astype(number).tolist()), kind(np.eye(len(A)).tolist())
        X, stack = eye * 0, []
        for j in range(p + 5 * size + 100, -1, -1):
            X = M * X + eye / math.factorial(j)
            if j <= p:
                stack.append([number(x.mid()) for x in X.entries()])
    return np.array(stack[::-1]).reshape(-1, *A.shape)


def frechets(A, p, *directions):
    """The derivatives of φ₀, …, φₚ at A in the given directions: one for each order."""
    A, n = np.asarray(A), len(A)
    for E in directions:
        A = np.block([[A, np.kron(np.eye(len(A) // n), E)], [np.zeros_like(A), A]])
    return phis(A, p)[:, :n, -n:]


def kronecker(A, p):
    """The matrices of the maps E ↦ Lⱼ(A, E), to working accuracy, from SciPy."""
    A = np.asarray(A).astype(np.result_type(A, float))
    n = len(A)
    blocks = np.tile(np.kron(np.eye(2), A), (n * n, 1, 1))
    blocks[:, :n, n:] = np.eye(n * n).reshape(-1, n, n)
    rows = scipy.linalg.expm(augmented(blocks, p))[:, :n]
    corners = rows.reshape(n * n, n, p + 1, 2, n)[..., 1, :]
    return corners.transpose(2, 1, 3, 0).reshape(p + 1, n * n, -1)


def conditions(A, exact, K=None):
    """The relative condition numbers of the φⱼ in the Frobenius norm."""
    peaks = np.abs(exact).max(axis=(-2, -1), keepdims=True)
    K = (kronecker(A, len(exact) - 1) if K is None else K) / peaks
    sizes = np.linalg.norm(exact / peaks, axis=(-2, -1))
    return np.linalg.norm(K, 2, axis=(-2, -1)) * np.linalg.norm(A) / sizes


def scalar_phi(z, k, order=0):
    """φₖ(z) or one of its derivatives, from Kummer's function."""
    for bits in (256, 2048, 16384):
        with ctx.workprec(bits):
            value = acb(complex(z)).hypgeom_1f1(order + 1, k + order + 1)
            value = value * math.factorial(order) / math.factorial(k + order)
            if value.rel_accuracy_bits() > 70:
                break
    return complex(value) if np.iscomplexobj(z) else float(value.real)


def phis_by_solves(A, p):
    """`phis` for one matrix, certain in norm rather than in each entry, and far faster.

    It works at order n, by φⱼ₊₁ = A⁻¹(φⱼ − I/j!). The balls show when that has cancelled.
    """
    A = np.asarray(A)
    kind, number = (acb_mat, complex) if np.iscomplexobj(A) else (arb_mat, float)
    for bits in (256, 1024, 4096):
        with ctx.workprec(bits):
            M, eye = kind(A.astype(number).tolist()), kind(np.eye(len(A)).tolist())
            try:
                inverse = M.inv()
            except ZeroDivisionError:
                continue
            stack = [M.exp()]
            for j in range(p):
                stack.append(inverse * (stack[-1] - eye / math.factorial(j)))
            balls = [X.entries() for X in stack]
            if all(max(x.rad() for x in X) * 2**70 < max(abs(x.mid()) for x in X) for X in balls):
                return np.array([[number(x.mid()) for x in X] for X in balls]).reshape(-1, *A.shape)
    return phis(A, p)  # A is singular


def exact_gramian(A, Q, t=1.0):
    """∫₀ᵗ e^(sA)·Q·e^(sAᴴ) ds, as t·φ₁ of the Kronecker form, applied to Q.

    The Kronecker sum is formed in ball arithmetic too: rounding it would cost κ·u.
    """
    n = len(A)
    kind, number = (acb_mat, complex) if np.iscomplexobj(np.add(A, Q)) else (arb_mat, float)
    left, right, border = np.zeros((3, n * n + 1, n * n + 1), number)
    left[:-1, :-1], right[:-1, :-1] = np.kron(A, np.eye(n)), np.kron(np.eye(n), np.conj(A))
    size = 2.0 ** np.floor(np.log2(float(np.abs(Q).max()) or 1.0))
    border[:-1, -1] = np.ravel(Q).astype(number) / size
    for bits in (192, 1024, 8192):
        with ctx.workprec(bits):
            W = (kind(left.tolist()) + kind(right.tolist()) + kind(border.tolist())) * float(t)
            X = W.exp()
            balls = [X[i, n * n] * size for i in range(n * n)]
            if max(x.rad() for x in balls) * 2**70 <= max(abs(x.mid()) for x in balls):
                return np.array([number(x.mid()) for x in balls]).reshape(n, n)
    raise AssertionError


def estimated_conditions(A, exact, steps=5):
    """`conditions` from below, by the power method, where the Kronecker form is too large."""
    A, n = np.asarray(A), len(A)

    def derivative(M, E, j):
        # With M in its first two diagonal blocks, the corner is the divided difference φⱼ[M, M].
        W = augmented(M.astype(np.result_type(M, E)), j + 1)
        W[:n, n : 2 * n], W[n : 2 * n, n : 2 * n] = E / np.linalg.norm(E), M
        return scipy.linalg.expm(W)[:n, -n:]

    estimates = []
    for j, X in enumerate(exact):
        E, peak = np.random.default_rng(0).standard_normal((n, n)), np.abs(X).max()
        for _ in range(steps):
            E = derivative(A.conj().T, derivative(A, E, j) / peak, j) / peak
        estimates.append(np.linalg.norm(E) * np.linalg.norm(A) / np.linalg.norm(X / peak))
    return np.array(estimates)
