"""Sparse problems from physics that are hard to do quickly. Each function gives (A, v, t, tol)."""

import numpy as np
from scipy import sparse


def band(n, lower, middle, upper):
    return sparse.diags_array([lower, middle, upper], offsets=[-1, 0, 1], shape=(n, n), dtype=float)


def lindblad(H, jumps):
    one = sparse.eye_array(H.shape[0])
    G = -1j * H - sum(c.conj().T @ c for c in jumps) / 2
    return sparse.csr_array(
        sparse.kron(G, one)
        + sparse.kron(one, G.conj())
        + sum(sparse.kron(c, c.conj()) for c in jumps)
    )


def lowering(n):
    return sparse.diags_array(np.sqrt(np.arange(1.0, n)), offsets=1)


def pure(state):
    return np.outer(state, state).ravel() / (state @ state) + 0j


def two_transmons(levels=5, t=2e-5):
    """In SI units: 5 GHz, with lifetimes of 30 µs. The order is only 625."""
    a, b = (
        sparse.kron(lowering(levels), sparse.eye_array(levels)),
        sparse.kron(sparse.eye_array(levels), lowering(levels)),
    )
    H = sum(f * c.T @ c - 1.1e8 * c.T @ c.T @ c @ c for f, c in [(5e9, a), (5.6e9, b)]) + 2e7 * (
        a + a.T
    ) @ (b + b.T)
    return (
        lindblad(2 * np.pi * H, [a / 30e-6**0.5, b / 30e-6**0.5]),
        pure(np.ones(levels**2)),
        t,
        None,
    )


def cavity_and_atom(photons=80, t=20.0):
    """Jaynes–Cummings in the laboratory frame: fast, and weakly damped."""
    a, s = (
        sparse.kron(lowering(photons), sparse.eye_array(2)),
        sparse.kron(sparse.eye_array(photons), lowering(2)),
    )
    H = 10 * (a.T @ a + s.T @ s) + 0.5 * (a + a.T) @ (s + s.T)
    return (
        lindblad(H, [0.1 * a, 0.1 * s]),
        pure(np.exp(-((np.arange(2 * photons) - photons / 2) ** 2) / 50)),
        t,
        1e-8,
    )


def transmission_line(sections=500, t=2e-7):
    """An RLC ladder in SI units, with a matched load."""
    L, C, R = 2.5e-9, 1e-12, 0.01
    D, load = band(sections, 1, -1, 0), sparse.diags_array(np.eye(sections)[-1] / 50)
    A = sparse.block_array(
        [[-R / L * sparse.eye_array(sections), D / L], [-D.T / C, -load / C]], format="csr"
    )
    return A, np.r_[np.zeros(sections), np.exp(-(np.linspace(-6, 12, sections) ** 2))], t, 1e-8


def fokker_planck(m=32, t=10.0):
    """Drift and diffusion in three dimensions, where LU fills in."""
    x = np.linspace(-4, 4, m)
    h, U = x[1] - x[0], (x**2 - 2) ** 2 / 8
    Q = (
        sparse.diags_array([np.exp(-np.diff(U) / 2), np.exp(np.diff(U) / 2)], offsets=[-1, 1])
        / h**2
    )
    Q = Q - sparse.diags_array(Q.sum(axis=0))
    return (
        sparse.csr_array(sparse.kronsum(sparse.kronsum(Q, 2 * Q), 3 * Q)),
        np.eye(1, m**3, (m**3 + m**2 + m) // 2)[0],
        t,
        1e-8,
    )


def plume_at_many_times(m=200):
    D = m * m * band(m, 1, -2, 1) + 5 * m * band(m, 1, 0, -1)
    return (
        sparse.csr_array(sparse.kronsum(D, D)),
        np.random.default_rng(0).standard_normal(m * m),
        np.geomspace(1e-4, 0.3, 30),
        1e-8,
    )


CASES = [two_transmons, transmission_line, cavity_and_atom, fokker_planck, plume_at_many_times]
