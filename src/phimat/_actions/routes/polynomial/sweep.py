"""One sweep through time, by Krylov projection in adaptive steps.

With the monomials, the problem is x′ = Mx. A step of length τ takes x(σ + τ) ≈ ‖x‖·V·exp(τH)e₁
from Arnoldi's process. With H's extra row, the last entry of that small exponential is the
integral of the residual, and so estimates the error: Saad, SIAM J. Numer. Anal. 29 (1992). One
basis serves every τ, so a rejected τ costs no products.
"""

import math
from typing import NamedTuple

import numpy as np

from phimat._kernel.forcing import monomials
from phimat._kernel.operations import Phi
from phimat._tables.scaling import ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import NUMPY, Array, Operator

from ...operator.arnoldi import Arnoldi
from ...problem import LINEAR, OVERFLOW, Budget, Problem, Refusal, is_finite, norms

_TRIAL_STEPS = 40  # by then the pace must suffice for the budget; earlier it may yet quicken
_RUNGS = 32  # step lengths tried with one small exponential
_STOPS_AT_ONCE = 16  # small exponentials in one batch
_FIRST_LOOK, _LOOK_AGAIN = 4, 1.25  # the basis at which the end is first tried, and its growth
# A basis has at most 50 vectors, or 100 with short recurrences. For large n it shrinks to 30.
_LONG_BASIS, _SHORT_BASIS, _LEAST_BASIS, _BASIS_ENTRIES = 50, 100, 30, 1 << 24
_WHOLE_SPACE = 128  # up to this order, restarts would only waste products
_WEIGHT_MARGIN = 1000  # weighted monomials leave rounding this far below the tolerance
_DRIFT = 4096  # roundoffs that the monomials may be off by after a step
_CANCELLATION = 16  # how far rounding in a skewed basis may exceed a step's share of the error
_BELOW_SUBNORMALS = 0.6  # of the whole range of exponents, counted down from 0
_SHORTEST = 1e-12  # a step with τ‖tA‖ below this shows that the products are not linear


class Operand(NamedTuple):
    """What is known of tA."""

    product: Operator
    gain: float  # ‖tAx‖/‖x‖ for a random x
    short: bool  # whether it is a multiple of a Hermitian matrix, which needs short recurrences
    magnifies: float = 1.0  # how much a residual is feared to be magnified


class Step(NamedTuple):
    tau: float
    u: Array
    error: float  # of truncation, in the units of u


class Sweep:
    """The way from σ = 0 to 1. The solution is u·2^scale, which keeps every norm in range."""

    def __init__(
        self, problem: Problem, operand: Operand, tol: float, budget: Budget, each: float
    ) -> None:
        backend, self.n, self.p = problem.backend, problem.start.shape[0], problem.p
        self.problem, self.backend, self.operand, self.eps = problem, backend, operand, problem.eps
        self.tol, self.budget, self.each = tol, budget, each
        self.range = 2 * MAX_EXPONENT[backend.precision(problem.start)] - 4
        self.u, self.scale, self.sigma = problem.start[:, 0], 0, 0.0
        self.noise = 0.0  # a bound on the error in u
        self.noises: list[float] = []  # the same at the stops, at their true size

        # Weighting the monomials keeps them out of the later basis vectors, which allows longer
        # steps. It magnifies the rounding errors in u, so it goes only as far as tol allows.
        weight = min(math.sqrt(operand.gain), tol / (_WEIGHT_MARGIN * self.eps))
        self.weight = 2.0 ** round(math.log2(max(weight, 1)))
        if self.p:  # the least that the forcing can be expected to add to u
            self.least = math.log2(norms(backend, problem.forcing).max() / (1 + operand.gain))

        short = operand.short and self.n > _WHOLE_SPACE
        most = max(
            _LEAST_BASIS, min(_SHORT_BASIS if short else _LONG_BASIS, _BASIS_ENTRIES // self.n)
        )
        most = self.n if self.n <= _WHOLE_SPACE else most
        passes = (2,) if short else (self.n + self.p,) * 2  # classical Gram–Schmidt needs two
        self.basis = Arnoldi(backend, self.u, self.n + self.p, most + self.p, passes)

    def run(self, once: bool = False) -> Array | None:
        """The solution at the stops; or None if it was to take one step, and takes more."""
        stops, tau, results, count = self.problem.stops, 1.0, [], 0
        floor = -_BELOW_SUBNORMALS * self.range
        first = math.log2(self._norm(self.u) or 1)
        while len(stops):
            size, left, count = self._restart(), 1 - self.sigma, count + 1
            if not self.p and (self.scale < floor or not size):
                results += [self.u * 0] * len(stops)
                self.noises += [self._true_noise()] * len(stops)
                break
            H, step = self._step(size, tau, left)
            if once and step.tau < left:
                return None
            self._carry_noise(H, size, step)
            passed = (
                len(stops) if step.tau == left else np.count_nonzero(stops - self.sigma <= step.tau)
            )
            inner = stops[: passed - (step.tau == left)] - self.sigma
            for i in range(0, len(inner), _STOPS_AT_ONCE):
                waits = inner[i : i + _STOPS_AT_ONCE, None, None]
                X = self.basis.combine(size * _expm(waits * H)[..., :-1, 0])
                results += [self._true_size(X[k, : self.n]) for k in range(X.shape[0])]
            results += [self._true_size(step.u)] if step.tau == left else []
            self.noises += [self._true_noise()] * int(passed)
            stops, self.u, self.sigma, tau = stops[passed:], step.u, self.sigma + step.tau, step.tau
            if self.scale > self.range:
                raise OverflowError(OVERFLOW)
            # The end comes at σ = 1, or else where u decays to nothing.
            decayed = 0 if self.p else (first - self.scale) / (first - floor)
            if len(stops):
                hope = max(_TRIAL_STEPS / count, 1) ** 3
                pace = hope * max(tau / left, decayed / count)
                self.budget.require(self.basis.most * self.each / pace)
        return self.backend.xp.stack(results)[..., None]

    def noise_at_stops(self) -> Array:
        return np.array(self.noises)

    def _restart(self) -> float:
        """Start a basis from the present state, and return that state's norm."""
        backend, xp, n, p = self.backend, self.backend.xp, self.n, self.p
        norm = self._norm(self.u)
        if not norm and not p:
            return 0.0
        scale = self.scale + math.log2(norm) if norm else -math.inf
        scale = round(max(scale, self.least) if p else scale)
        x = ldexp(backend, self.u, self.scale - scale) if norm else self.u
        self.noise, self.scale = float(np.ldexp(self.noise, self.scale - scale)), scale
        if p:
            C = ldexp(backend, self.problem.forcing[..., 0] / self.weight, -scale)
            border = xp.concat([C, backend.constant(x, monomials, p).mT], axis=1)
            y = self.problem.upload(self.weight * self.problem.state(None, self.sigma).y)
            x, pad = xp.concat([x, y]), xp.zeros_like(y)

        def M(v: Array) -> Array:
            self.budget.spend(self.each)
            product = self.operand.product
            return xp.concat([product(v[:n]), pad]) + v[n:] @ border if p else product(v)

        return self.basis.start(M, x, self.operand.gain)

    def _step(self, size: float, last: float, left: float) -> tuple[Array, Step]:
        """H, and the longest step that is accurate enough."""
        # Where the end may be in reach, see whether a smaller basis will do.
        m = _FIRST_LOOK + self.p if left <= last else self.basis.most
        while m < self.basis.most and not self.basis.closed:
            H = self.basis.extend(m)
            if left <= self._safe(H) and (
                step := self._accept(size, H, left, _expm(left * H)[:, 0])
            ):
                return H, step
            m = max(m + 2, int(m * _LOOK_AGAIN))

        H = self.basis.extend(self.basis.most)
        most = min(left, self._safe(H))
        reach = most if self.basis.closed else min(2 * last, most)
        while not (best := self._longest(size, H, reach)):
            if (reach := reach / _RUNGS) * self.operand.gain < _SHORTEST:
                raise Refusal("its steps do not converge")
        while best.tau == reach < most:
            reach = min(_RUNGS / 4 * reach, most)
            best = self._longest(size, H, reach) or best
        return H, best

    def _safe(self, H: Array) -> float:
        """The longest step in which rounding leaves the slow modes recognisable."""
        return LINEAR / (self.eps * max(float(np.abs(H).max()), 1))

    def _longest(self, size: float, H: Array, reach: float) -> Step | None:
        """The longest accurate step among some evenly spaced up to `reach`."""
        P = _expm(reach / _RUNGS * H)
        ladder = [P[:, 0]]
        for _ in range(_RUNGS - 1):
            ladder.append(P @ ladder[-1])
        for rung in range(_RUNGS, 0, -1):
            if step := self._accept(size, H, reach * (rung / _RUNGS), ladder[rung - 1]):
                return step
        return None

    def _accept(self, size: float, H: Array, tau: float, y: Array) -> Step | None:
        """The step whose coefficients in the basis are y, if it is accurate enough."""
        allowed, length = max(self.tol * tau, self.eps), size * math.hypot(*np.abs(y))
        # A residual that turns quickly has a small integral, so its last value counts too.
        error = size * max(abs(y[-1]), abs(tau * H[-1, -2] * y[-2]) / len(y))
        error *= self.operand.magnifies
        trusted = error < allowed * length and tau == 1 and self._rules_out_growth(H)
        cancellation, allowed = _CANCELLATION * allowed, allowed if trusted else self.eps
        if not error < allowed * length < math.inf:  # a first test, which needs no u
            return None
        x = self.basis.combine(size * y[None, :-1])[0, :]
        norm = whole = self._norm(x[: self.n])
        if self.p:
            # The monomials are known, so their drift shows what rounding does to a long step.
            exact = self.problem.state(None, self.sigma + tau).y
            drift = np.abs(self.backend.to_host(x[self.n :]) / self.weight - exact).max()
            if not drift <= max(self.tol, _DRIFT * self.eps) * max(norm, 1):
                return None
            norm, whole = max(norm, self.eps), norm + self.weight
        # A basis that is far from orthogonal shows as coefficients that cancel.
        cancels = self.eps * length > cancellation * whole
        return (
            Step(tau, x[: self.n], error)
            if error < allowed * norm < math.inf and not cancels
            else None
        )

    def _rules_out_growth(self, H: Array) -> bool:
        """Whether the start holds no mode, above rounding, that grows enough to spoil a loose tol.

        A small residual does not show that. But the polynomial that makes the last vector of the
        basis magnifies such a mode, and that vector has length 1.
        """
        rate = math.log(max(self.tol / self.eps, 1))
        gain = np.linalg.slogdet(rate * np.eye(len(H) - 1) - H[:-1, :-1])[1]
        return bool(gain - np.log(np.abs(np.diag(H, -1))).sum() >= -math.log(self.eps))

    def _carry_noise(self, H: Array, size: float, step: Step) -> None:
        """Errors grow as fast as the field of values allows, of which H shows a part."""
        square, norm = H[:-1, :-1], self._norm(step.u)
        if self.operand.short and self.p:  # the border hides A's, so only u's own growth is seen
            rate = math.log(max(norm / max(self._norm(self.u), size), 1)) / step.tau
        else:
            rate = float(np.linalg.eigvalsh(square + square.conj().T)[-1]) / 2
        if not self.operand.short:
            rate = max(rate, 2 * self.operand.gain)
        largest = max(float(np.abs(square).max()), self.operand.gain)
        rounding = self.eps * (len(H) + largest * step.tau) * size
        growth = float(np.exp(rate * step.tau))
        self.noise = (self.noise + rounding) * growth + step.error * max(1, min(growth, len(H)))

    def _true_noise(self) -> float:
        return float(np.ldexp(self.noise, self.scale))

    def _true_size(self, u: Array) -> Array:
        u = ldexp(self.backend, u, max(min(self.scale, self.range), -self.range))
        if not is_finite(self.backend, u):
            raise OverflowError(OVERFLOW)
        return u

    def _norm(self, x: Array) -> float:
        return float(norms(self.backend, x[:, None])[0])


def _expm(H: Array) -> Array:
    """The exponential of a small matrix on the host, or of a batch of them."""
    return NUMPY.apply(Phi((0,)), H[None])[0]
