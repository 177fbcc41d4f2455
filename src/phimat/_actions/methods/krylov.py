"""The method that needs only v ↦ Av: Krylov projection in adaptive steps, one vector at a time.

Write the augmented system as x′ = Mx. A step of length τ takes x(σ + τ) ≈ ‖x‖·V·exp(τH)e₁ from
Arnoldi's process. With H's extra row, the last entry of that small exponential is the integral of
the residual, and so estimates the error: Saad, SIAM J. Numer. Anal. 29 (1992). One basis serves
every τ, so a rejected τ costs no products.

A residual bounds the error only as far as the exponential does not magnify it, and products alone
cannot tell how far that is. So unless A is Hermitian or tA is small, the sweep through time is
repeated more finely until two results agree. They may share the rounding errors in H, as when the
start is a unit vector, so the effect of those on a very long step is measured apart.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from phimat._kernel.operations import Phi
from phimat._operators import costs
from phimat._operators.costs import Budget, MethodFailed
from phimat._operators.vectors import NOT_FINITE, Arnoldi, in_double, is_finite, norms, worst
from phimat._tables.scaling import ldexp
from phimat._tables.series import MAX_EXPONENT
from phimat_backends import NUMPY, Array, Operator

from . import LINEAR, OTHER_ROUNDING, OVERFLOW, ActionMethod, Approximation, LinearODE, Turn

_LOOSE = 8.0  # discs that allow growth by e to this are seldom near the spectrum
_PRODUCTS_IF_LOOSE = 80  # that a trial then gets in any case: two short sweeps
_WORTH_TRYING = 30  # with fewer products than this, a sweep seldom finishes
_FINER = 1e-3  # a sweep's tolerance over the last one's, whose error their difference so shows
_VERY_STIFF = 1e4  # a τ‖tA‖ beyond the reach of a basis, unless its space is nearly invariant
_SMALL_WORK = 25 * costs.CALL  # each product's share of the small exponentials
_TYPICAL_BASIS = 25  # the vectors that a new one is made orthogonal to, on average

_FIRST_STEPS = 40  # by then their length must suffice for the budget; earlier it may yet grow
_RUNGS = 32  # step lengths that are tried as the powers of one small exponential
_TIMES_AT_ONCE = 16  # small exponentials in one batch, whose memory so stays small
_FIRST_LOOK, _LOOK_AGAIN = 4, 1.25  # the basis at which the end is first tried, and its growth
# Orthogonalising costs the square of a basis's size, so it has at most 50 vectors, or 100 with
# short recurrences. For large n it shrinks to 30, to save memory.
_LONG_BASIS, _SHORT_BASIS, _LEAST_BASIS, _BASIS_ENTRIES = 50, 100, 30, 1 << 24
_WHOLE_SPACE = 128  # up to this order, restarts would only waste products
_WEIGHT_MARGIN = 1000  # weighted monomials leave rounding this far below the tolerance
_DRIFT = 4096  # roundoffs that the monomials may be off by after a step
_CANCELLATION = 16  # how far rounding in a skewed basis may exceed a step's share of the error
_BELOW_SUBNORMALS = 0.6  # of the whole range of exponents, counted down from 0
_SHORTEST = 1e-12  # a step with τ‖tA‖ below this shows that the products are not linear


class Products(NamedTuple):
    """What is known of tA."""

    product: Operator
    gain: float  # ‖tAx‖/‖x‖ for a random x
    short: bool  # whether it is a multiple of a Hermitian matrix, which needs short recurrences
    magnifies: float = 1.0  # how much a residual is feared to be magnified


class KrylovStep(NamedTuple):
    tau: float
    u: Array
    error: float  # of truncation, in the units of u


def candidates(problem: LinearODE, cheapest: float) -> list[ActionMethod]:
    """Krylov steps find what discs cannot: that a few rows make them far too wide."""
    spectrum, each = problem.spectrum, _product_cost(problem)
    run = partial(_solve, None, spectrum.on_segment)
    limit = min(costs.work_limit(_WORTH_TRYING * each), costs.iteration_limit(each))
    last = ActionMethod("krylov", run, limit, limit, Turn.LAST_RESORT)
    if problem.entrywise or problem.A.mass or spectrum.waves or spectrum.growth <= _LOOSE:
        return [last]
    limit = min(costs.TRIAL_SHARE * cheapest, costs.work_limit(each))
    if problem.start.shape[1] == 1:
        limit = max(limit, _PRODUCTS_IF_LOOSE * each)
    trial = ActionMethod("krylov", run, limit, limit, Turn.TRIAL)
    return [trial, last] if limit > _WORTH_TRYING * each else [last]


def for_function(problem: LinearODE, products: float) -> ActionMethod:
    """With at most about this many products for each vector."""
    each = _product_cost(problem)
    limit = min(costs.iteration_limit(each), products * each)
    run = partial(_solve, problem.A.gain, problem.A.hermitian)
    return ActionMethod("krylov", run, limit, limit)


def _product_cost(problem: LinearODE) -> float:
    """For each column one product, and making it orthogonal to the basis."""
    n, columns = problem.start.shape
    orthogonal = costs.passes(10, n) + _SMALL_WORK + costs.STREAM * n * _TYPICAL_BASIS
    return columns * (problem.A.product_cost(1) + orthogonal)


def _solve(
    gain: float | None, short: bool, problem: LinearODE, budget: Budget, perturbed: bool
) -> Approximation:
    """`short` says whether A is a multiple of a Hermitian matrix; `gain` is ‖Ax‖/‖x‖, if known."""
    backend, n = problem.backend, problem.start.shape[0]
    product = problem.A.product(problem.place, problem.t, 0.0, False)
    if gain is None:
        x = problem.upload(np.random.default_rng(0).random((n, 1)) - 0.5)
        gain = float(norms(backend, product(x, None))[0] / norms(backend, x)[0]) / abs(problem.t)
    if not math.isfinite(gain * abs(problem.t)):
        raise ValueError(NOT_FINITE)
    products = Products(lambda v: product(v[:, None], None)[:, 0], gain * abs(problem.t), short)
    columns = range(problem.start.shape[1])
    results = [_until_agreed(problem.columns(k, k + 1), products, budget) for k in columns]
    u = problem.backend.xp.concat([found.u for found in results], axis=-1)
    error = max(found.error for found in results)
    # All sweeps may miss a mode of the size of rounding that outlasts the rest.
    if problem.spectrum:
        lasting = problem.eps * np.exp(min(problem.spectrum.growth, _LOOSE) * problem.times)
        error = max(error, worst(lasting[:, None] * problem.sizes(problem.start), problem.sizes(u)))
    return Approximation(u, error, measured=True)


def _until_agreed(problem: LinearODE, products: Products, budget: Budget) -> Approximation:
    goal, tol, scale = problem.goal, problem.goal.aim, 1.0
    found, rounding = _sweep(problem, products, tol, budget)
    while found.error > goal.enough:
        last, finest = found, tol <= problem.eps
        tol, scale = tol * _FINER, scale * OTHER_ROUNDING
        scaled = problem._replace(start=problem.start * scale, forcing=problem.forcing * scale)
        # With bad scaling a residual far below rounding can matter, and both sweeps could miss it.
        feared = 1.0 if products.short else 1 + products.gain
        found, rounding = _sweep(scaled, products._replace(magnifies=feared), tol, budget)
        u = found.u * (1 / scale)
        found = Approximation(u, min(found.error, 2 * problem.error(u - last.u, u)))
        if finest:
            break
    return found._replace(error=max(found.error, rounding))


def _sweep(
    problem: LinearODE, products: Products, tol: float, budget: Budget
) -> tuple[Approximation, float]:
    """The result with a bound on its error; and the relative error from the rounding of H."""
    xp = problem.backend.xp
    present = [i for i in range(problem.p) if xp.any(problem.forcing[i, ...] != 0)]
    free = bool(xp.any(problem.start != 0))
    if not present and not free:
        return Approximation(xp.stack([problem.start] * len(problem.times)), 0.0), 0.0
    if products.gain > _VERY_STIFF and len(present) + free > 1:
        # A lone forcing term keeps the monomials apart from u in the basis. So its first step
        # may be of any length, where rounding limits the steps of a mixture.
        parts: list[Array] = []
        errors = rounding = 0.0
        for part in _parts(problem, present, free):
            sweep = Sweep(part, products, tol, budget)
            if (u := sweep.run(once=part.p > 0)) is None:
                break
            parts, errors = [*parts, u], errors + np.array(sweep.noises)
            rounding = max(rounding, sweep.rounding)
        else:
            return _with_error(problem, sum(parts[1:], parts[0]), errors), rounding
    forcing = problem.forcing[min(present, default=problem.p) :, ...]
    sweep = Sweep(problem._replace(forcing=forcing), products, tol, budget)
    return _with_error(problem, sweep.run(), np.array(sweep.noises)), sweep.rounding


def _parts(problem: LinearODE, present: list[int], free: bool) -> list[LinearODE]:
    """The problems of each forcing term alone, and of the start alone."""
    xp, C = problem.backend.xp, problem.forcing
    rest = xp.zeros_like(problem.start)
    alone = [xp.stack([C[i, ...], *[rest] * (problem.p - 1 - i)]) for i in present]
    parts = [problem._replace(start=rest, forcing=forcing) for forcing in alone]
    return parts + [problem.unforced()] * free


def _with_error(problem: LinearODE, u: Array, errors: Array) -> Approximation:
    return Approximation(u, worst(errors[:, None] * problem.magnification, problem.sizes(u)))


class Sweep:
    """The way from σ = 0 to 1. The solution is u·2^scale, which keeps every norm in range."""

    def __init__(self, problem: LinearODE, products: Products, tol: float, budget: Budget) -> None:
        backend, self.n, self.p = problem.backend, problem.start.shape[0], problem.p
        self.problem, self.backend, self.products = problem, backend, products
        self.eps = problem.eps
        self.tol, self.budget, self.each = tol, budget, _product_cost(problem)
        self.range = 2 * MAX_EXPONENT[backend.precision(problem.start)] - 4
        self.u, self.scale, self.sigma = problem.start[:, 0], 0, 0.0
        self.noise = 0.0  # a bound on the error in u
        self.noises: list[float] = []  # the same at the output times, at their true size
        self.rounding = 0.0  # what that of H has cost the very long steps, relative to u

        # Weighting the monomials keeps them out of the later basis vectors, which allows longer
        # steps. It magnifies the rounding errors in u, so it goes only as far as tol allows.
        weight = min(math.sqrt(products.gain), tol / (_WEIGHT_MARGIN * self.eps))
        self.weight = 2.0 ** round(math.log2(max(weight, 1)))
        if self.p:  # the least that the forcing can be expected to add to u
            self.least = math.log2(norms(backend, problem.forcing).max() / (1 + products.gain))

        short = products.short and self.n > _WHOLE_SPACE
        most = min(_SHORT_BASIS if short else _LONG_BASIS, _BASIS_ENTRIES // self.n)
        most = self.n if self.n <= _WHOLE_SPACE else max(_LEAST_BASIS, most)
        passes = (2,) if short else (self.n + self.p,) * 2  # classical Gram–Schmidt needs two
        self.basis = Arnoldi(backend, self.u, self.n + self.p, most + self.p, passes)

    def run(self, once: bool = False) -> Array | None:
        """The solution at the output times; or None if it was to take one step, and takes more."""
        times, tau, results, count = self.problem.times, 1.0, [], 0
        floor = -_BELOW_SUBNORMALS * self.range
        first = math.log2(self._norm(self.u) or 1)
        while len(times):
            size, left, count = self._restart(), 1 - self.sigma, count + 1
            if not self.p and (self.scale < floor or not size):
                results += [self.u * 0] * len(times)
                self.noises += [self._true_noise()] * len(times)
                break
            H, step = self._step(size, tau, left)
            if once and step.tau < left:
                return None
            self._carry_noise(H, size, step)
            self.rounding += self._sensitivity(H, size, step)
            is_last = step.tau == left
            passed = len(times) if is_last else np.count_nonzero(times - self.sigma <= step.tau)
            inner = times[: passed - is_last] - self.sigma
            for i in range(0, len(inner), _TIMES_AT_ONCE):
                waits = inner[i : i + _TIMES_AT_ONCE, None, None]
                X = self.basis.combine(size * _expm(waits * H)[..., :-1, 0])
                results += [self._true_size(X[k, : self.n]) for k in range(X.shape[0])]
            results += [self._true_size(step.u)] if is_last else []
            self.noises += [self._true_noise()] * int(passed)
            times, self.u, self.sigma, tau = times[passed:], step.u, self.sigma + step.tau, step.tau
            if self.scale > self.range:
                raise OverflowError(OVERFLOW)
            # The end comes at σ = 1, or else where u decays to nothing.
            decayed = 0 if self.p else (first - self.scale) / (first - floor)
            if len(times):
                hope = max(_FIRST_STEPS / count, 1) ** 3
                progress = hope * max(tau / left, decayed / count)
                self.budget.require(self.basis.most * self.each / progress)
        return self.backend.xp.stack(results)[..., None]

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
            border = xp.concat([C, self.problem.upload(self.problem.J.T)], axis=1)
            y = self.problem.upload(self.weight * self.problem.y(self.sigma))
            x, pad = xp.concat([x, y]), xp.zeros_like(y)

        def M(v: Array) -> Array:
            self.budget.spend(self.each)
            product = self.products.product
            return xp.concat([product(v[:n]), pad]) + v[n:] @ border if p else product(v)

        return self.basis.start(M, x, self.products.gain)

    def _step(self, size: float, last: float, left: float) -> tuple[Array, KrylovStep]:
        """H, and the longest step that is accurate enough."""
        # Where the end may be in reach, see whether a smaller basis will do.
        m = _FIRST_LOOK + self.p if left <= last else self.basis.most
        while m < self.basis.most and not self.basis.closed:
            H = self.basis.extend(m)
            is_safe = left <= self._safe(H)
            if is_safe and (step := self._accept(size, H, left, _expm(left * H)[:, 0])):
                return H, step
            m = max(m + 2, int(m * _LOOK_AGAIN))

        H = self.basis.extend(self.basis.most)
        most = min(left, self._safe(H))
        reach = most if self.basis.closed else min(2 * last, most)
        while not (best := self._longest(size, H, reach)):
            if (reach := reach / _RUNGS) * self.products.gain < _SHORTEST:
                raise MethodFailed("its steps do not converge")
        while best.tau == reach < most:
            reach = min(_RUNGS / 4 * reach, most)
            best = self._longest(size, H, reach) or best
        return H, best

    def _safe(self, H: Array) -> float:
        """The longest step in which rounding leaves the slow modes recognisable."""
        return LINEAR / (self.eps * max(float(np.abs(H).max()), 1))

    def _longest(self, size: float, H: Array, reach: float) -> KrylovStep | None:
        """The longest accurate step among some evenly spaced up to `reach`."""
        P = _expm(reach / _RUNGS * H)
        ladder = [P[:, 0]]
        for _ in range(_RUNGS - 1):
            ladder.append(P @ ladder[-1])
        for rung in range(_RUNGS, 0, -1):
            if step := self._accept(size, H, reach * (rung / _RUNGS), ladder[rung - 1]):
                return step
        return None

    def _accept(self, size: float, H: Array, tau: float, y: Array) -> KrylovStep | None:
        """The step whose coefficients in the basis are y, if it is accurate enough."""
        allowed, length = max(self.tol * tau, self.eps), size * math.hypot(*np.abs(y))
        # A residual that turns quickly has a small integral, so its last value counts too.
        error = size * max(abs(y[-1]), abs(tau * H[-1, -2] * y[-2]) / len(y))
        error *= self.products.magnifies
        trusted = error < allowed * length and tau == 1 and self._rules_out_growth(H)
        cancellation, allowed = _CANCELLATION * allowed, allowed if trusted else self.eps
        if not error < allowed * length < math.inf:  # a first test, which needs no u
            return None
        x = self.basis.combine(size * y[None, :-1])[0, :]
        norm = whole = self._norm(x[: self.n])
        if self.p:
            # The monomials are known, so their drift shows what rounding does to a long step.
            exact = self.problem.y(self.sigma + tau)
            drift = np.abs(in_double(self.backend, x[self.n :]) / self.weight - exact).max()
            if not drift <= max(self.tol, _DRIFT * self.eps) * max(norm, 1):
                return None
            norm, whole = max(norm, self.eps), norm + self.weight
        # A basis that is far from orthogonal shows as coefficients that cancel.
        cancels = self.eps * length > cancellation * whole
        if cancels or not error < allowed * norm < math.inf:
            return None
        return KrylovStep(tau, x[: self.n], error)

    def _rules_out_growth(self, H: Array) -> bool:
        """Whether the start holds no mode, above rounding, that grows enough to spoil a loose tol.

        A small residual does not show that. But the polynomial that makes the last vector of the
        basis magnifies such a mode, and that vector has length 1.
        """
        rate = math.log(max(self.tol / self.eps, 1))
        gain = np.linalg.slogdet(rate * np.eye(len(H) - 1) - H[:-1, :-1])[1]
        return bool(gain - np.log(np.abs(np.diag(H, -1))).sum() >= -math.log(self.eps))

    def _carry_noise(self, H: Array, size: float, step: KrylovStep) -> None:
        """Errors grow as fast as the field of values allows, of which H shows a part."""
        square, norm = H[:-1, :-1], self._norm(step.u)
        if self.products.short and self.p:  # the border hides A's, so only u's own growth is seen
            rate = math.log(max(norm / max(self._norm(self.u), size), 1)) / step.tau
        else:
            rate = float(np.linalg.eigvalsh(square + square.conj().T)[-1]) / 2
        if not self.products.short:
            rate = max(rate, 2 * self.products.gain)
        largest = max(float(np.abs(square).max()), self.products.gain)
        rounding = self.eps * (len(H) + largest * step.tau) * size
        growth = float(np.exp(rate * step.tau))
        self.noise = (self.noise + rounding) * growth + step.error * max(1, min(growth, len(H)))

    def _sensitivity(self, H: Array, size: float, step: KrylovStep) -> float:
        """The relative change in a very long step if each of H's diagonal entries moves by an ulp.

        A slow mode's rate is there the small difference of large entries.
        """
        X = step.tau * H
        if np.abs(X).max() <= _VERY_STIFF:
            return 0.0
        moved = X + np.diag(2 * self.eps * np.abs(np.diag(X)))
        change = self.basis.combine(size * (_expm(moved) - _expm(X))[None, :-1, 0])
        return self._norm(change[0, : self.n]) / (self._norm(step.u) or math.inf)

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
