"""A method written by hand: Rosenbrock–Euler, u₊ = u + h·φ₁(hJ)·F(u), has order 2.

The problem is the Allen–Cahn equation u′ = 0.1·uₓₓ + u − u³ on 100 points. It is stiff: an
explicit method would need 2000 steps just to stay stable.
"""

import numpy as np

from phimat import integrate, phi

n = 100
x = np.arange(1, n + 1) / (n + 1)
D = 0.1 * (n + 1) ** 2 * (np.eye(n, k=-1) - 2 * np.eye(n) + np.eye(n, k=1))
start = 2 * np.sin(np.pi * x)


def F(u):
    return D @ u + u - u**3


def J(u):
    return D + np.diag(1 - 3 * u**2)


def by_hand(steps):
    u, h = start, 1 / steps
    for _ in range(steps):
        u = u + h * phi(h * J(u), 1) @ F(u)
    return u


exact = integrate(lambda t, u: u - u**3, start, [0, 1], linear=D, rtol=1e-9).y[-1]
errors = np.array([np.abs(by_hand(steps) - exact).max() for steps in (16, 32, 64, 128)])
orders = np.log2(errors[:-1] / errors[1:])
print("errors:", errors, "\norders:", orders.round(2))
assert np.abs(orders - 2).max() < 0.15
