"""Sparse problems from physics, of any size, with answers in closed form.

Every entry is exact in single precision unless a case says otherwise, and so is the start.
"""

from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np
from numpy import ndarray
from scipy import fft, sparse

from phimat import phi_elementwise

YEAR = 365.25 * 86400
# Uranium-238 to polonium-210 along the main branch, in seconds. Lead-206 is stable.
HALF_LIVES = [
    4.468e9 * YEAR, 24.1 * 86400, 70.2, 2.455e5 * YEAR, 7.538e4 * YEAR, 1600 * YEAR, 3.8235 * 86400,
    185.9, 1608.0, 1194.0, 164.3e-6, 22.2 * YEAR, 5.012 * 86400, 138.376 * 86400,
]  # fmt: skip


class Case(NamedTuple):
    A: sparse.sparray
    w: list
    t: float
    exact: ndarray

    def shuffled(self, rng: np.random.Generator) -> "Case":
        order = rng.permutation(len(self.exact))
        w = [v if v is None else v[order] for v in self.w]
        return Case(self.A.tocsr()[order][:, order], w, self.t, self.exact[order])

    def in_units(self, units: ndarray) -> "Case":
        """Each variable times its unit. Powers of two keep the problem exact."""
        A = sparse.diags_array(units) @ self.A @ sparse.diags_array(1 / units)
        return Case(A, [v if v is None else units * v for v in self.w], self.t, units * self.exact)

    def single(self) -> "Case":
        w = [v if v is None else v.astype(np.float32) for v in self.w]
        return self._replace(A=self.A.astype(np.float32), w=w)

    def beside(self, other: "Case") -> "Case":
        """Both at once, uncoupled and unforced, at this one's time."""
        A = sparse.block_diag([self.A, other.A * (other.t / self.t)], format="csr")
        return Case(A, [np.r_[self.w[0], other.w[0]]], self.t, np.r_[self.exact, other.exact])

    def error(self, u: ndarray) -> float:
        peak = np.abs(self.exact).max()
        if not peak:
            return float(np.abs(u).max())
        return float(np.linalg.norm((u - self.exact) / peak) / np.linalg.norm(self.exact / peak))


def short(x: ndarray | float) -> ndarray:
    """Rounded to single precision."""
    return np.asarray(x, np.float32).astype(float)


def laplacian(n: int) -> sparse.sparray:
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def eigenvalues(n: int) -> ndarray:
    return -4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2


def sines(x: ndarray) -> ndarray:
    """The orthogonal sine transform, its own inverse. Extended precision keeps small modes."""
    return fft.dstn(x.astype(np.longdouble), 1, norm="ortho")


def heat(shape: tuple[int, ...], norm: float, p: int = 0, seed: int = 0) -> Case:
    """Diffusion on a grid with cold walls and ‖tA‖ near `norm`, from noise, with p sources."""
    fraction, exponent = np.frexp(norm / (4 * len(shape)))
    rate = np.ldexp(np.round(256 * fraction), exponent - 8)  # so that its multiples are exact
    A, z = sparse.csr_array((1, 1)), np.zeros(())
    for n in shape:
        A, z = sparse.kronsum(laplacian(n), A, format="csr"), np.add.outer(z, eigenvalues(n))
    w = short(np.random.default_rng(seed).standard_normal((p + 1, *shape)))
    modes = sum(
        F * sines(v) for F, v in zip(phi_elementwise(rate * z, range(p + 1)), w, strict=True)
    )
    return Case(rate * A, list(w.reshape(p + 1, -1)), 1.0, sines(modes).ravel().astype(float))


def penalty_rows(n: int, norm: float = 400.0, p: int = 0) -> Case:
    """Heat flow between two more points, which a penalty of 2⁶⁶ holds at zero."""
    inner = heat((n - 2,), norm, p)
    A = (inner.A[0, 1] * laplacian(n)).tolil()
    A[0, 0] = A[-1, -1] = -(2.0**66)
    return Case(A.tocsr(), [np.r_[1.0, v, 1.0] for v in inner.w], 1.0, np.r_[0, inner.exact, 0])


def rod(n: int, cycles: float = 300.0, damping: float = 2.0**-27, forced: bool = False) -> Case:
    """x″ = Kx + damping·Kx′ + f in SI units, plucked, for `cycles` of its highest frequency."""
    m, stiffness = n // 2, 2.0**40
    t, K = float(short(cycles * np.pi / stiffness**0.5)), stiffness * laplacian(m)
    A = sparse.block_array([[None, sparse.eye_array(m)], [K, damping * K]], format="csr")
    x = short(np.exp(-(((np.arange(m) - m / 3) / 10) ** 2)))
    f = short(forced * 2.0**30 * np.exp(-(((np.arange(m) - m / 2) / 5) ** 2)))
    k = (stiffness * eigenvalues(m)).astype(np.clongdouble)
    far = damping * k / 2 - np.sqrt((damping * k / 2) ** 2 + k)
    near = -k / far
    # Each mode is a divided difference over its two roots.
    grown = [np.exp(z * t) for z in (near, far)]
    summed = [np.expm1(z * t) / z for z in (near, far)]
    x0, f0 = sines(x), sines(f)
    place = x0 * (near * grown[1] - far * grown[0]) + f0 * (summed[0] - summed[1])
    speed = (x0 * k + f0) * (grown[0] - grown[1])
    exact = np.concatenate([sines((y / (near - far)).real) for y in (place, speed)])
    w = [np.r_[x, np.zeros(m)], *[np.r_[np.zeros(m), f]] * forced]
    return Case(A, w, t, exact.astype(float))


def outflow(n: int, beyond: float = 6.0) -> Case:
    """A pulse on an upwind grid, whose centre has left it by `beyond` standard deviations."""
    way = min(n - 20, 2000)
    mean = float(round(way + beyond * way**0.5))
    A = sparse.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n, n), format="csr")
    w = np.zeros(n)
    w[-way - 10 : -way + 10] = short(np.hanning(20))
    return Case(A, [w], mean, np.convolve(w, _poisson(np.arange(way + 20), mean))[:n])


def master_equation(n: int, t: float = 1e5, births: float = 40.0) -> Case:
    """Births at a steady rate and deaths at rate k, from none. The law is Poisson's."""
    Q = sparse.diags_array([np.full(n - 1, births), np.arange(1.0, n)], offsets=[-1, 1])
    A, w = Q - sparse.diags_array(Q.sum(axis=0)), np.eye(1, n)[0]
    return Case(A.tocsr(), [w], t, _poisson(np.arange(n), -births * np.expm1(-t)))


def _poisson(k: ndarray, mean: float) -> ndarray:
    """Poisson's law, by its recurrence from the mode. SciPy's loses digits for a large mean."""
    mode = min(int(mean), len(k) - 1)
    with mpmath.workdps(30):
        top = float(mpmath.exp(mode * mpmath.log(mean) - mean - mpmath.loggamma(mode + 1)))
    k = k.astype(np.longdouble)
    below, above = np.cumprod(k[mode:0:-1] / mean)[::-1], np.cumprod(mean / k[mode + 1 :])
    return (top * np.r_[below, 1, above]).astype(float)


def bateman(rates: ndarray, t: float, fed: bool = False) -> ndarray:
    """A chain's amounts from one unit of its first member, or from a unit source of it."""
    with mpmath.workdps(400):
        r = [mpmath.mpf(x) for x in rates]
        f = [(-mpmath.expm1(-x * t) / x if x else t) if fed else mpmath.exp(-x * t) for x in r]
        return np.array(
            [
                float(
                    mpmath.fprod(r[:k])
                    * sum(
                        f[i] / mpmath.fprod(r[j] - r[i] for j in range(k + 1) if j != i)
                        for i in range(k + 1)
                    )
                )
                for k in range(len(r))
            ]
        )


def uranium(n: int, t: float = 5 * YEAR, fed: bool = False) -> Case:
    """As many chains from uranium-238 as fit, each with its own amount, and stable states."""
    rates, t, copies = short([*(np.log(2) / np.array(HALF_LIVES)), 0]), float(short(t)), n // 15
    chain = sparse.diags_array([rates[:-1], -rates], offsets=[-1, 0])
    A = sparse.block_diag(
        [sparse.kron(sparse.eye_array(copies), chain), sparse.csr_array((n % 15,) * 2)]
    )
    amounts = 1.0 + np.arange(copies) % 7
    w, exact = (
        np.r_[np.kron(amounts, x), np.ones(n % 15)] for x in (np.eye(15)[0], bateman(rates, t, fed))
    )
    exact[n - n % 15 :] *= t if fed else 1
    return Case(A.tocsr(), [None, w] if fed else [w], t, exact)


def rotations(frequencies: ndarray, size: float = 1.0, decay: float = 0.0) -> Case:
    """Oscillators, uncoupled."""
    A = sparse.block_diag([[[-decay, f], [-f, -decay]] for f in frequencies], format="csr")
    exact = size * np.exp(-decay) * np.c_[np.cos(frequencies), -np.sin(frequencies)].ravel()
    return Case(A, [size * np.tile([1.0, 0.0], len(frequencies))], 1.0, exact)


def ring(n: int, rate: float, wave: int) -> Case:
    """A walk one way round a ring, from a ripple, which circles fast and fades slowly."""
    A = rate * (sparse.eye_array(n, k=-1) + sparse.eye_array(n, k=n - 1) - sparse.eye_array(n))
    w = short(1 + np.cos(2 * np.pi * wave * np.arange(n) / n) / 2)
    angles = 8 * np.arctan(np.longdouble(1)) * fft.fftfreq(n, 1 / n).round() / n
    z = rate * (-2 * np.sin(angles / 2) ** 2 - 1j * np.sin(angles))
    return Case(
        A.tocsr(),
        [w],
        1.0,
        fft.ifft(np.exp(z) * fft.fft(w.astype(np.longdouble))).real.astype(float),
    )


KINDS: dict[str, Callable[[int], Case]] = {
    "damped rod": rod,
    "forced rod": lambda n: rod(n, forced=True),
    "sound wave": lambda n: rod(n, 250, 0.0),
    "overdamped rod": lambda n: rod(n, n / 4, 2.0 ** (n.bit_length() - 22)),
    "penalty rows": penalty_rows,
    "forced penalty rows": lambda n: penalty_rows(n, p=2),
    "forced heat": lambda n: heat((n,), 4e10, 2),
    "decayed heat": lambda n: heat((n,), 20.0 * n * n),
    "outflow": outflow,
    "master equation": master_equation,
    "young master equation": lambda n: master_equation(n, 0.5),
    "decay chain": uranium,
    "fed decay chain": lambda n: uranium(n, fed=True),
}
