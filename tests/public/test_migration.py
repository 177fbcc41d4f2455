"""Each row of docs/migration.md, against the peer that it names."""

import csv
from pathlib import Path

import jax.scipy.linalg
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg
import scipy.special
import torch
from scipy import sparse

from phimat import (
    discretize,
    expm,
    expm_multiply,
    gramian,
    integrate,
    ivp,
    phi,
    phi_cond,
    phi_elementwise,
    phi_frechet,
    phi_multiply,
    plan,
    prepare,
)

ROOT = Path(__file__).parents[2]
A, E, B = np.random.default_rng(0).standard_normal((3, 3, 3))
EYE, ZERO, Q = np.eye(3), np.zeros((3, 3)), B @ B.T
S = sparse.diags_array([3.0, -4.0, 1.0], offsets=[-1, 0, 1], shape=(200, 200), format="csr")
V = np.random.default_rng(1).standard_normal((200, 2))
ROWS = {}


def row(words):
    """The test of the row whose first cell holds these words."""
    return lambda test: ROWS.setdefault(words, test)


def close(ours, theirs, tolerance=1e-12):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    assert ours.shape == theirs.shape
    assert np.linalg.norm(ours - theirs) <= tolerance * np.linalg.norm(theirs)


def test_every_row_has_a_test():
    lines = (ROOT / "docs" / "migration.md").read_text(encoding="utf-8").splitlines()
    cells = [line.split(" | ")[0] for line in lines if line.startswith("| ")][1:]
    assert [sum(words in cell for words in ROWS) for cell in cells] == [1] * len(ROWS)


@row("scipy.linalg.expm(A)")
def test_exponentials():
    close(expm(A), scipy.linalg.expm(A))
    close(expm(torch.tensor(A)), torch.linalg.matrix_exp(torch.tensor(A)))
    close(expm(jax.numpy.array(A)), jax.scipy.linalg.expm(A))


@row("first block row")
def test_augmented_matrix():
    W = scipy.linalg.block_diag(A, ZERO, ZERO) + np.eye(9, k=3)
    close(np.hstack(phi(A, range(3))), scipy.linalg.expm(W)[:3])


@row("solve(A, expm(A) - I)")
def test_by_a_solve():
    close(phi(A, 1), np.linalg.solve(A, scipy.linalg.expm(A) - EYE))


@row("loop with one matrix")
def test_many_steps():
    ready, ours, theirs = prepare(S), V, V
    for _ in range(3):
        ours, theirs = expm_multiply(ready, ours), scipy.sparse.linalg.expm_multiply(S, theirs)
    close(ours, theirs)


@row("solve_ivp")
def test_stiff_equation():
    def f(t, y):
        return A @ y - 1e3 * y**3 + np.cos(t)

    options = {"rtol": 1e-8, "atol": 1e-10}
    theirs = scipy.integrate.solve_ivp(f, (0, 1), B[0], "Radau", **options).y[:, -1]
    close(integrate(f, B[0], [0, 1], **options).y[-1], theirs, 1e-6)
    close(scipy.integrate.solve_ivp(f, (0, 1), B[0], ivp.ExpRB54, **options).y[:, -1], theirs, 1e-6)


@row("expm_frechet")
def test_frechet():
    close((expm(A), phi_frechet(A, E, 0)), scipy.linalg.expm_frechet(A, E))


@row("expm_cond")
def test_condition():
    # The two norms of a matrix differ by at most √n, and those of the derivative by n.
    assert 1 / 9 < phi_cond(A, 0) / scipy.linalg.expm_cond(A) < 9


@row("expm_multiply(A, B, start")
def test_expm_multiply():
    for times in (), (0.5, 2, 4):
        close(expm_multiply(S, V, *times), scipy.sparse.linalg.expm_multiply(S, V, *times))


@row("uneven times")
def test_uneven_times():
    times = [0.1, 3.0, 0.7]
    theirs = [scipy.sparse.linalg.expm_multiply(t * S, V[:, 0]) for t in times]
    close(phi_multiply(S, V[:, 0], times), theirs)


@row("bordered by a source")
def test_a_source():
    M = sparse.block_array([[S, V[:, 1:]], [None, sparse.csr_array((1, 1))]], format="csr")
    close(phi_multiply(S, list(V.T)), scipy.sparse.linalg.expm_multiply(M, np.r_[V[:, 0], 1])[:-1])


@row("exprel")
def test_scalars():
    z = np.array([-30, -1e-9, 0.5, 4])
    points = z[:, None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    for theirs in scipy.special.exprel(z), np.expm1(z) / z, np.mean(np.expm1(points) / points, 1):
        close(phi_elementwise(z, 1), theirs)


@row("cont2discrete")
def test_discretize():
    system = A, B, E, EYE
    close((*discretize(A, B, 0.3), E, EYE), scipy.signal.cont2discrete(system, 0.3)[:4])
    Ad, B0, B1 = discretize(A, B, 0.3, hold="first")
    close((Ad, B0 + Ad @ B1, E, EYE + E @ B1), scipy.signal.cont2discrete(system, 0.3, "foh")[:4])


@row("Van Loan")
def test_van_loan():
    F = scipy.linalg.expm(0.3 * np.block([[-A, Q], [ZERO, A.T]]))
    close((gramian(A, Q, 0.3), expm(0.3 * A)), (F[3:, 3:].T @ F[:3, 3:], F[3:, 3:].T))


@row("lyapunov")
def test_lyapunov():
    F = scipy.linalg.expm(0.3 * A)
    close(gramian(A, Q, 0.3), scipy.linalg.solve_continuous_lyapunov(A, F @ Q @ F.T - Q))


@row("phi_funm")
def test_phi_funm():
    """MATLAB is not here, so this takes its recorded parameters where those are."""
    folder = ROOT.parent / "shared" / "reference"
    if not (folder / "peers.csv").exists():
        pytest.skip("other people's data, which is not in the repository")
    with (folder / "peers.csv").open(encoding="utf-8") as file:
        runs = [r for r in csv.DictReader(file) if (r["method"], r["p"]) == ("phi_funm", "4")]
    matrices = np.load(folder / "matrices.npz")
    assert runs
    for run in runs[:5]:
        M, exact = (matrices[f"{run['matrix']}/{part}"] for part in ("A", "phi"))
        assert plan(M, 4, method="pade")[:2] == (int(run["degree"]), int(run["scaling"]))
        close(phi(M, [0, 1, 4], method="pade"), exact[[0, 1, 4]], 1e-9)
