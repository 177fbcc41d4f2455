"""The Kuramoto–Sivashinsky equation uₜ = −u·uₓ − uₓₓ − uₓₓₓₓ, by a spectral method.

In Fourier space the linear part is diagonal. The script draws kuramoto_sivashinsky.png.
"""

import numpy as np
from matplotlib.figure import Figure

from phimat import integrate

n = 128
x, k = 32 * np.pi * np.arange(n) / n, np.arange(n // 2 + 1) / 16
start, times = np.fft.rfft(np.cos(x / 16) * (1 + np.sin(x / 16))), np.linspace(0, 150, 601)


def transport(t, v):
    return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)


solution = integrate(transport, start, times, diagonal=k**2 - k**4, atol=1e-6)
u = np.fft.irfft(solution.y)

# The flow is chaotic, so only its beginning can be checked: against short, fixed steps.
fine = integrate(transport, start, times[:121], diagonal=k**2 - k**4, step=0.025)
error = np.abs(u[:121] - np.fft.irfft(fine.y)).max()
print(f"{solution.steps} steps; error up to t = 30: {error:.1e}")
assert error < 1e-5

figure = Figure(figsize=(7, 2.8), layout="constrained")
ax = figure.subplots(subplot_kw={"xlabel": "t", "ylabel": "x"})
ax.imshow(u.T, "RdBu", aspect="auto", origin="lower", extent=(0, 150, 0, x[-1]))
figure.savefig("kuramoto_sivashinsky.png", dpi=80)
