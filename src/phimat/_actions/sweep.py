"""One sweep through time, by Krylov projection in adaptive substeps.

forcing.py turns the action into x′ = Mx on 0 ≤ σ ≤ 1. A substep of length τ takes
x(σ + τ) ≈ ‖x‖·V·exp(τH)e₁ from Arnoldi's process. With H's extra row, the last entry of that
small exponential is the integral of the residual, and so estimates the error: Saad,
SIAM J. Numer. Anal. 29 (1992). One basis serves every τ, so a rejected τ costs no products.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phimat._kernel.operations import Phi
from phimat._tables.scaling import exponent, ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import NUMPY, Array, Backend, Operator

from .arnoldi import Arnoldi
from .forcing import forcing, monomials

OVERFLOW = "the solution overflows to infinity; use a shorter t or a smaller w"

_MOST_STEPS = 20_000
_TRIAL_STEPS = 100  # after these, a pace too slow to finish ends the run at once
_RUNGS = 32  # step lengths tried with one small exponential
_BASIS_ENTRIES = 1 << 24  # beyond this, a basis shrinks towards 30 vectors


def finite(backend: Backend, x: Array, error: Exception) -> Array:
    """x, unless it holds NaN or an infinity."""
    if not backend.xp.all(backend.xp.isfinite(x)):
        raise error
    return x


def expm(H: Array) -> Array:
    """The exponential of a small matrix on the host, or of a batch of them."""
    return NUMPY.apply(Phi((0,)), H[None])[0]


class Problem(NamedTuple):
    backend: Backend
    A: Operator
    t: complex  # the time at σ = 1
    tol: float
    gain: float  # ‖tAx‖/‖x‖ for a random x
    hermitian: bool  # whether tA is a multiple of a Hermitian matrix


class Sweep:
    """The way from σ = 0 to 1. The solution is u·2^scale, which keeps every norm in range."""

    def __init__(self, problem: Problem, w: dict[int, Array]) -> None:
        backend, like = problem.backend, w[max(w)]
        self.problem, self.backend, self.eps = problem, backend, 2.0 ** -backend.precision(like)
        self.n, self.p, self.sigma = like.shape[0], max(w), 0.0
        self.range = 2 * MAX_EXPONENT[backend.precision(like)] - 4

        self.u = w[0] if 0 in w else backend.xp.zeros_like(like)
        self.scale = int(exponent(backend, self.u, -1)[0])
        self.u = ldexp(backend, self.u, -self.scale)
        # Weighting the monomials keeps them out of the later basis vectors, which allows longer
        # steps. It magnifies the rounding errors in u, so it goes only as far as tol allows.
        weight = min(math.sqrt(problem.gain), problem.tol / (1000 * self.eps))
        self.weight = 2.0 ** round(math.log2(max(weight, 1)))
        if self.p:
            C, e = forcing(backend, w, backend.from_host(problem.t, like.dtype, like)[None])
            self.forcing, self.forcing_scale = C.mT / self.weight, int(e[0])
            # The least that the forcing can be expected to add to u.
            self.least = self.forcing_scale + math.log2(self._norm(C) / (1 + problem.gain))

        most = max(30, min(100 if problem.hermitian else 50, _BASIS_ENTRIES // self.n))
        self.basis = Arnoldi(backend, like, self.n + self.p, most + self.p, problem.hermitian)

    def run(self, stops: Array, once: bool = False) -> Iterator[Array]:
        """The solution at the rising `stops`, which end with 1; or at those within one step."""
        tau, first, floor = 1.0, self.scale, -0.6 * self.range
        for step in range(1, _MOST_STEPS + 1):
            if self.p == 0 and self.scale < floor:  # below every subnormal
                yield from [self.u * 0] * len(stops)
                return
            size, left = self._restart(), 1 - self.sigma
            H, tau, u = self._step(size, tau, left)
            passed = np.count_nonzero(stops[:-1] - self.sigma <= tau)
            for start in range(0, passed, 16):
                waits = stops[start : min(start + 16, passed), None, None] - self.sigma
                X = self.basis.combine(size * expm(waits * H)[..., :-1, 0])
                yield from (self._true_size(X[i, : self.n]) for i in range(X.shape[0]))
            stops, self.u, self.sigma = stops[passed:], u, self.sigma + tau
            if tau == left:
                yield from [self._true_size(u)] * len(stops)
            if tau == left or once:
                return
            if self.scale > self.range:
                raise OverflowError(OVERFLOW)
            # The end comes at σ = 1, or else where u decays to nothing.
            decayed = 0 if self.p else (first - self.scale) / (first - floor)
            pace = max(tau / left, decayed / step)
            if step >= _TRIAL_STEPS and pace * (_MOST_STEPS - step) < 1:
                break
        raise self._stalled()

    def _restart(self) -> float:
        """Start a basis from the present state, and return that state's norm."""
        (backend, A, t, *_), xp, n, p = self.problem, self.backend.xp, self.n, self.p
        norm = self._norm(self.u)
        scale = self.scale + math.log2(norm) if norm else -math.inf
        scale = round(max(scale, self.least) if p else scale)
        x, self.scale = ldexp(backend, self.u, self.scale - scale) if norm else self.u, scale
        if p:
            C = ldexp(backend, self.forcing, self.forcing_scale - scale)
            border = xp.concat([C, backend.constant(x, monomials, p).mT], axis=1)
            y = backend.from_host(self.weight * self._monomials(self.sigma), x.dtype, x)
            x, pad = xp.concat([x, y]), xp.zeros_like(y)

        def M(v: Array) -> Array:
            return xp.concat([t * A(v[:n]), pad]) + v[n:] @ border if p else t * A(v)

        size = self._norm(x)
        self.basis.start(M, x / size)
        return size

    def _step(self, size: float, last: float, left: float) -> tuple[Array, float, Array]:
        """H, the longest step that is accurate enough, and u at its end."""
        # Where the end may be in reach, see whether a smaller basis will do.
        m = 8 if left <= last else self.basis.most
        while m < self.basis.most:
            H = self.basis.extend(m)
            if (u := self._accept(size, left, expm(left * H)[:, 0])) is not None:
                return H, left, u
            m += max(8, m // 2)

        H = self.basis.extend(self.basis.most)
        reach = left if self.basis.closed else min(2 * last, left)
        while not (best := self._longest(size, H, reach)):
            if (reach := reach / _RUNGS) * self.problem.gain < 1e-12:
                raise self._stalled()
        while best[0] == reach < left:
            reach = min(8 * reach, left)
            best = self._longest(size, H, reach) or best
        return H, *best

    def _longest(self, size: float, H: Array, reach: float) -> tuple[float, Array] | None:
        """The longest accurate step among some evenly spaced up to `reach`, and its u."""
        P = expm(reach / _RUNGS * H)
        ladder = [P[:, 0]]
        for _ in range(_RUNGS - 1):
            ladder.append(P @ ladder[-1])
        for rung in range(_RUNGS, 0, -1):
            tau = reach * (rung / _RUNGS)
            if (u := self._accept(size, tau, ladder[rung - 1])) is not None:
                return tau, u
        return None

    def _accept(self, size: float, tau: float, y: Array) -> Array | None:
        """u after a step whose coefficients in the basis are y, if it is accurate enough."""
        tol, n = self.problem.tol / 4, self.n
        allowed, length = max(tol * tau, self.eps), size * float(np.linalg.norm(y))
        error = size * abs(y[-1])
        if not error < allowed * length < math.inf:  # a first test, which needs no u
            return None
        x = self.basis.combine(size * y[:-1])
        norm = whole = self._norm(x[:n])
        if self.p:
            # The monomials are known, so their drift shows what rounding does to a long step.
            drift = self.backend.to_host(x[n:]) / self.weight - self._monomials(self.sigma + tau)
            if not np.abs(drift).max() <= max(tol, 4096 * self.eps) * max(norm, 1):
                return None
            norm, whole = max(norm, self.eps), norm + self.weight
        # A basis that is far from orthogonal shows as coefficients that cancel.
        cancels = self.eps * length > 16 * allowed * whole
        return x[:n] if error < allowed * norm < math.inf and not cancels else None

    def _monomials(self, sigma: float) -> Array:
        return sigma ** np.arange(self.p - 1.0, -1, -1)

    def _true_size(self, u: Array) -> Array:
        u = ldexp(self.backend, u, min(self.scale, self.range))
        return finite(self.backend, u, OverflowError(OVERFLOW))

    def _norm(self, x: Array) -> float:
        return float(self.backend.frobenius_norm(x if x.ndim == 2 else x[None, :]))

    def _stalled(self) -> RuntimeError:
        return RuntimeError(
            f"the Krylov steps do not converge: they covered {self.sigma:.1e} of t at a pace that "
            f"needs over {_MOST_STEPS} steps; use a shorter t, a looser tol or a dense A"
        )
