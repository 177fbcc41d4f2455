"""Robertson's reaction, whose rates span nine orders of magnitude. It draws robertson.png."""

import numpy as np
from matplotlib.figure import Figure

from phimat import integrate


def reaction(t, y):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [back - slow, slow - back - fast, fast]


solution = integrate(reaction, [1, 0, 0], np.r_[0, np.geomspace(1e-5, 1e11, 1000)], atol=1e-14)

# The end values are those of the Test Set for IVP Solvers (F. Mazzia and C. Magherini).
error = np.abs(solution.y[-1] / [2.083340149701255e-8, 8.333360770334713e-14, 0.99999997916650] - 1)
print(f"{solution.steps} steps for {len(solution.t)} times; relative error {error.max():.1e}")
assert error.max() < 1e-5

figure = Figure(figsize=(7, 2.6), layout="constrained")
ax = figure.subplots(subplot_kw={"xlabel": "t", "ylabel": "concentration"})
ax.semilogx(solution.t[1:], solution.y[1:] * [1, 2e4, 1], label=["y₀", "y₁ × 20,000", "y₂"])
ax.legend(frameon=False, loc="center right")
ax.margins(x=0)
figure.savefig("robertson.png", dpi=100)
