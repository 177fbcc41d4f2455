"""Partial differential equations, with a sparse L against BDF and a diagonal against rkstiff."""

from functools import partial

import numpy as np
from scipy import fft, sparse
from scipy.integrate import solve_ivp

from bench.report import table
from phimat import integrate

from .precision import at_equal_error, curve, in_rounds

HEADER = ["peer", "its tolerance", "error", "seconds", "over ours at that error"]


def allen_cahn(is_full: bool, diffusion: float = 0.01) -> tuple[list[str], dict]:
    """uₜ = diffusion·Δu + u − u³ on the unit square, with no flux through its sides."""
    n, span = 200, (0, 5)
    x = (np.arange(n) + 0.5) / n
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    line[0, 0] = line[-1, -1] = -1
    L = (diffusion * n**2 * sparse.kronsum(line, line)).tocsr()
    u0 = (0.1 + 0.5 * np.sin(7 * x) * np.cos(5 * x[:, None] + 3 * x**2)).ravel()

    def reaction(t, u):
        return u - u * u * u

    # The cosine transform makes L diagonal, which gives the answer without any sparse action.
    modes = -4 * diffusion * n**2 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2
    to, back = (partial(transform, norm="ortho") for transform in (fft.dctn, fft.idctn))
    options = {"diagonal": modes + modes[:, None], "rtol": 1e-8, "atol": 1e-8}
    spectrum = integrate(
        lambda t, v: to(reaction(t, back(v))), to(u0.reshape(n, n)), span, **options
    )
    exact = back(spectrum.y[-1]).ravel()

    def ours(tol):
        return integrate(reaction, u0, span, linear=L, rtol=tol, atol=tol).y[-1]

    def bdf(tol):
        def jac(t, u):
            return (L + sparse.diags_array(1 - 3 * u * u)).tocsc()

        options = {"jac": jac, "rtol": tol, "atol": tol, "t_eval": span}
        return solve_ivp(lambda t, u: L @ u + reaction(t, u), span, u0, "BDF", **options).y[:, -1]

    def error(u):
        return np.abs(u - exact).max()

    curves = {
        "integrate": curve(ours, error, [1e-2, 1e-4, 1e-6, 1e-8][: 3 + is_full], 0),
        "BDF": curve(bdf, error, [1e-4, 1e-6, 1e-8][: 2 + is_full], 0),
    }
    caption = (
        f"Allen–Cahn on a 200 × 200 grid, ‖tL‖ = {8 * diffusion * n**2 * 5:.0e}, with `linear=`."
    )
    return [table(caption, HEADER, at_equal_error(curves))], {f"Allen–Cahn, {diffusion}": curves}


def kuramoto_sivashinsky(is_full: bool, n: int = 512) -> tuple[list[str], dict]:
    """uₜ = −u·uₓ − uₓₓ − uₓₓₓₓ from Kassam and Trefethen's start, to t = 50."""
    from rkstiff.etd5 import ETD5
    from rkstiff.etd34 import ETD34
    from rkstiff.etd35 import ETD35
    from rkstiff.if34 import IF34
    from rkstiff.solveras import SolverConfig

    x, k = 32 * np.pi * np.arange(n) / n, np.arange(n // 2 + 1) / 16
    d, slope, v0 = k**2 - k**4, -0.5j * k, np.fft.rfft(np.cos(x / 16) * (1 + np.sin(x / 16)))

    def N(v):
        return slope * np.fft.rfft(np.fft.irfft(v) ** 2)

    def ours(tol):
        return integrate(lambda t, v: N(v), v0, [0, 50], diagonal=d, rtol=tol, atol=tol * n).y[-1]

    def theirs(method, tol):
        return method(d, N, config=SolverConfig(epsilon=tol)).evolve(v0, 0, 50, store_data=False)

    exact = ETD5(d, N).evolve(v0, 0, 50, h=2**-7, store_data=False)

    def error(v):
        return np.abs(np.fft.irfft(v - exact)).max()

    solvers = {"integrate": (ours, np.logspace(-2, -10, 9))}
    for method in ETD35, ETD34, IF34:
        tolerances = [1e-3, 1e-5, 1e-7][: 2 if method is IF34 else 3]
        solvers[method.__name__] = partial(theirs, method), tolerances
    curves = in_rounds(solvers, error, 8 if is_full else 2)
    caption = f"Kuramoto–Sivashinsky on {n} points, with `diagonal=`, against rkstiff."
    return [table(caption, HEADER, at_equal_error(curves))], {"Kuramoto–Sivashinsky": curves}
