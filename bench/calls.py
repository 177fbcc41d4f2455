"""Whole calls as users make them: the dense action, discretize, phi_elementwise and vmap."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import linalg, special

import phimat

from .counting import as_on_a_gpu
from .report import RESULTS, machine, publish, table
from .timing import apart, best_time

ORDERS = 3, 8, 20, 50
STEP = 0.5


def compare(peer: Callable[[], object], ours: Callable[[], object], tolerance: float) -> list[str]:
    """Both times in microseconds and their ratio, once the two are seen to agree."""
    theirs, mine = (x if isinstance(x, tuple) else (x,) for x in (peer(), ours()))
    for x, y in zip(theirs, mine, strict=True):
        np.testing.assert_allclose(y, x, rtol=0, atol=tolerance * float(abs(x).max()))
    slow, fast = np.min([[best_time(f, 0.04) for f in (peer, ours)] for _ in range(4)], axis=0)
    return [f"{1e6 * slow:.1f}", f"{1e6 * fast:.1f}", f"{slow / fast:.2f}"]


def system(n: int, vectors: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable matrix whose step has a spectral radius of about 3, and some vectors."""
    rng = np.random.default_rng(n)
    A = 3 * (rng.standard_normal((n, n)) / np.sqrt(n) - np.eye(n))
    return A, rng.standard_normal((vectors, n))


def action_by_hand(A: np.ndarray, w: list[np.ndarray], t: float) -> np.ndarray:
    n, p = len(A), len(w) - 1
    if p == 0:
        return linalg.expm(t * A) @ w[0]
    M = np.eye(n + p, k=1)
    M[:n, :n] = A
    for j in range(1, p + 1):
        M[:n, -j] = w[j]
    E = linalg.expm(t * M)
    return E[:n, :n] @ w[0] + E[:n, -1]


def discretize_by_hand(A: np.ndarray, B: np.ndarray, dt: float, hold: str) -> tuple:
    (n, m), ramp = B.shape, hold == "first"
    M = np.zeros((n + m + ramp * m,) * 2)
    M[:n, :n], M[:n, n : n + m] = dt * A, dt * B
    if not ramp:
        E = linalg.expm(M)
        return E[:n, :n], E[:n, n:]
    M[n : n + m, n + m :] = np.eye(m)
    E = linalg.expm(M)
    return E[:n, :n], E[:n, n : n + m] - E[:n, n + m :], E[:n, n + m :]


def small_calls() -> str:
    rows = []
    for n in ORDERS:
        A, vectors = system(n, 5)
        for p in 0, 1, 4:
            calls = action_by_hand, phimat.phi_multiply
            peer, ours = (partial(f, A, list(vectors[: p + 1]), STEP) for f in calls)
            rows.append([f"`phi_multiply`, p = {p}", n, *compare(peer, ours, 1e-12)])
        for hold in "zero", "first":
            calls = discretize_by_hand, phimat.discretize
            peer, ours = (partial(f, A, vectors[:2].T.copy(), STEP, hold=hold) for f in calls)
            rows.append([f"`discretize`, {hold}-order hold", n, *compare(peer, ours, 1e-12)])
    caption = "One dense call, and SciPy's `expm` of the bordered matrix, in microseconds:"
    return table(caption, ["call", "n", "SciPy", "phimat", "ratio"], sorted(rows))


def elementwise() -> str:
    import torch

    def first(z):
        return phimat.phi_elementwise(z, 1)

    def quotient(z):
        return torch.expm1(z) / z

    def gradient(f, z):
        return torch.autograd.grad(f(z), z, ones)

    z, rows = 5 * np.random.default_rng(0).standard_normal(10**6), []
    for x in z[:200], z:
        times = compare(partial(special.exprel, x), partial(first, x), 1e-14)
        rows.append(["float64, `exprel`", len(x), *times])
    x, ones = torch.from_numpy(z).float(), torch.ones(len(z))
    name, pair = "float32, PyTorch's `expm1(z)/z`", (quotient, first)
    rows.append([name, len(x), *compare(*(partial(f, x) for f in pair), 1e-5)])
    x.requires_grad_()
    times = compare(*(partial(gradient, f, x) for f in pair), 1e-5)
    rows.append(["the same, with its gradient", len(x), *times])
    header = ["peer", "entries", "peer", "phimat", "ratio"]
    return table("φ₁ of each entry, in microseconds:", header, rows)


def launches() -> str:
    import torch

    rows = []
    for dtype in torch.float32, torch.float64, torch.complex64:
        for k in 1, 3:
            z = torch.ones(100, dtype=dtype, requires_grad=True)
            value = partial(phimat.phi_elementwise, z, k)
            calls = value, lambda f=value, z=z: torch.autograd.grad(f(), z, z)
            rows.append([str(dtype)[6:], k, *(as_on_a_gpu(f)[1] for f in calls)])
    caption = "Array operations of `phi_elementwise(z, k)` on the GPU path, counted on the CPU:"
    return table(caption, ["dtype", "k", "value", "with gradient"], rows)


def mapped(library: str) -> list[list[object]]:
    A, V = (x.astype(np.float32) for x in system(32, 256))
    if library == "JAX":
        import jax

        array, vmap = jax.numpy.asarray, jax.vmap

        def finished(f):
            compiled = jax.jit(f)
            return lambda *x: compiled(*x).block_until_ready()
    else:
        import torch

        array, vmap, finished = torch.from_numpy, torch.vmap, partial

    rows = []
    for p in 0, 1, 2:

        def step(A, v, p=p):
            return phimat.phi_multiply(A, [v] * (p + 1), STEP)

        pair = (partial(finished(f), array(A), array(V)) for f in (step, vmap(step, (None, 0))))
        rows.append([library, p, *compare(*pair, 1e-5)])
    return rows


def vmaps() -> str:
    rows = [row for library in ("PyTorch", "JAX") for row in apart(mapped, library)]
    caption = "`phi_multiply` of one 32×32 matrix and 256 vectors, in microseconds; JAX's by `jit`:"
    return table(caption, ["library", "p", "batched", "`vmap`", "ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.calls", description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS, help="default: bench/results")
    out = parser.parse_args().out
    tables = [*(apart(job) for job in (small_calls, elementwise, launches)), vmaps()]
    publish("calls", [machine("phimat", "numpy", "scipy", "torch", "jax") + "\n", *tables], out)
