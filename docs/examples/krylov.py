"""A step of a large sparse problem, and the Schur method for a Krylov code of your own."""

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

from phimat import phi, phi_multiply

# Convection and diffusion on a 150 × 150 grid: u′ = Au + b, with 22,500 unknowns.
line = sparse.diags_array([30.0, -50.0, 20.0], offsets=[-1, 0, 1], shape=(150, 150))
A = sparse.kronsum(line, line, format="csc")
u0, b = np.random.default_rng(0).random((2, A.shape[0]))

times = [0.1, 0.5, 1.0]
u = phi_multiply(A, [u0, b], times, tol=1e-10)

steady = spsolve(A, -b)
exact = np.array([steady + expm_multiply(t * A, u0 - steady) for t in times])
error = np.linalg.norm(u - exact) / np.linalg.norm(exact)
print(f"phi_multiply: error {error:.1e}")
assert error < 1e-10

# Arnoldi's process reduces t·φ₁(tA)b to the φ₁ of a small Hessenberg matrix H.
m, t = 40, 0.1
V, H = np.zeros((m + 1, len(b))), np.zeros((m + 1, m))
V[0] = b / np.linalg.norm(b)
for k in range(m):
    z = A @ V[k]
    for i in range(k + 1):
        H[i, k] = V[i] @ z
        z -= H[i, k] * V[i]
    H[k + 1, k] = np.linalg.norm(z)
    V[k + 1] = z / H[k + 1, k]

# phi finds that the Schur factor is quasi-triangular, and keeps its diagonal blocks exact.
T, Q = scipy.linalg.schur(t * H[:m])
forced = t * np.linalg.norm(b) * (Q @ phi(T, 1) @ Q[0]) @ V[:m]

exact = phi_multiply(A, [None, b], t)
error = np.linalg.norm(forced - exact) / np.linalg.norm(exact)
print(f"Schur method: error {error:.1e}")
assert error < 1e-13
