"""Each dense public function, as a function of one batch of matrices."""

import numpy as np

from phimat import discretize, phi, phi_cond, phi_elementwise, phi_frechet, phi_multiply, plan

CALLS = {
    "phi": lambda A: phi(A, range(3)),
    "pade": lambda A: phi(A, range(3), method="pade"),
    "high index": lambda A: phi(A, 25),
    "plan": lambda A: plan(A, 2).cost,
    "phi_frechet": lambda A: phi_frechet(A, A, range(3)),
    "phi_cond": lambda A: phi_cond(A, 1),
    "phi_elementwise": lambda A: phi_elementwise(A, [1, 14]),
    "phi_multiply": lambda A: phi_multiply(A, [A[..., 0], A[..., 1]], 0.5),
    "constants": lambda A: discretize(A, np.ones((A.shape[-1], 1), int), np.array(0.1))[1],
    "discretize": lambda A: discretize(A, A, 0.5, hold="first")[1],
}
