"""Finite elements and flows on grids: matrices for people who take many steps."""

import numpy as np
from scipy import sparse


def band(n: int, lower: float, middle: float, upper: float) -> sparse.sparray:
    values = [float(x) for x in (lower, middle, upper)]
    return sparse.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format="csr")


def convection_diffusion(m: int, wind: float) -> sparse.sparray:
    """Central differences on the unit square, with m² inner points."""
    D = (m + 1) ** 2 * band(m, 1, -2, 1) + wind * (m + 1) / 2 * band(m, 1, 0, -1)
    return sparse.csr_array(sparse.kronsum(D, D))


def line(nodes: np.ndarray, wind: float = 0.0) -> tuple[sparse.sparray, sparse.sparray]:
    """A and M for u′ = u″ − wind·u′ by linear elements, with cold ends."""
    h, n = np.diff(nodes), len(nodes) - 2

    def symmetric(beside: np.ndarray, on: np.ndarray) -> sparse.sparray:
        return sparse.diags_array(
            [beside[1:-1], on[:-1] + on[1:], beside[1:-1]], offsets=[-1, 0, 1]
        )

    A = symmetric(1 / h, -1 / h) + wind / 2 * band(n, 1, 0, -1)
    return sparse.csr_array(A), sparse.csr_array(symmetric(h / 6, h / 3))


def square(m: int) -> tuple[sparse.sparray, sparse.sparray]:
    """A and M for heat flow by linear elements on right triangles, with m² inner nodes."""
    up, one, D = sparse.eye_array(m, k=1), sparse.eye_array(m), band(m, 1, -2, 1)
    links = sparse.kron(up, one) + sparse.kron(one, up) + sparse.kron(up, up)
    M = (6 * sparse.eye_array(m * m) + links + links.T) / (12 * (m + 1) ** 2)
    return sparse.csr_array(sparse.kronsum(D, D)), sparse.csr_array(M)
