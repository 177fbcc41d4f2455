"""An exponential Rosenbrock method of order 5(4), for y′ = f(t, y).

Each step splits f into its value F at the start, the Jacobian's part J·(y − y₀), and a remainder.
The first two are integrated exactly. The remainder is interpolated at the five Lobatto nodes,
where its values are found by three sweeps that start from the exponential Euler method and add a
node each. This is collocation with a simplified Newton iteration, as in Radau IIA, but with the
φ-functions of hJ in place of its linear solves. The scheme is our own. The class of methods is that
of Hochbruck, Ostermann and Schweitzer, SIAM J. Numer. Anal. 47 (2009).

The polynomial has a linear term of its own, so ∂f/∂t serves only the first guess, and J need not
be exact: with any matrix the order is still 4. The error estimate is what the last sweep changes
in the integral of the remainder, damped by φ₁(hJ). All is in units of the step, in which h = 1.

Most of the error is still the iteration's, and each further sweep takes off about nine tenths of
it. So where sweeps are cheap, as on the host with formed φⱼ, two more polish the result.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import Array, Backend, real_part

from .control import Tolerance
from .equation import Equation
from .jacobian import Jacobian, scatter
from .linear import Dense, MatrixFree
from .step import ActionTolerances, Order, Point, Step, Terms, Trial, column, interpolant

_NODES = (0.5 - math.sqrt(3 / 28), 0.5 + math.sqrt(3 / 28), 0.5, 1.0)  # in the order of their use
_INDICES = (1, 2, 3, 4, 5)
_ALL, _LAST = slice(0, 4), slice(3, 4)  # of the nodes
_POLISH = 2.0  # tolerances, by which the further sweeps may move y if they converge

_SLOW = 0.5  # the rate of convergence from which the error estimate is not to be trusted
_ROUGH = 0.05  # the same at the step's start, where a true Jacobian has the rate 0
_SHORT_PROBE = 0.75  # the power of roundoff by which the last probe moves y; a quarter is left
_STOPPED = 0.5  # of an entry's motion, which its rate at zero would undo
_REJECTED = 20.0  # an error that about halves the step
_ROUNDING_ALLOWED = 10  # times the tolerance, for all steps together
_FORCING_PROBE = 1e-2  # of the way to the first node: near enough to keep to a moving contact


def _terms(samples: int) -> Array:
    """From the remainder at the leading nodes to w₂, w₃, …"""
    return interpolant(_NODES[:samples]).astype(float)


def _weights(samples: int, first: int, stop: int) -> Array:
    """The same for θʲ·wⱼ, by j and then by node."""
    powers = np.array(_NODES[first:stop]) ** np.arange(2, 2 + samples)[:, None]
    return (powers[:, :, None] * _terms(samples)[:, None, :]).reshape(-1, samples)


def _change_of_integral() -> Array:
    """From the samples of the last two sweeps to the difference of their polynomials' integrals."""
    old, new = (
        [1 / math.factorial(j) for j in range(2, 2 + samples)] @ _terms(samples)
        for samples in (3, 4)
    )
    return np.concatenate([-old, new])[None, :]


@dataclass(frozen=True)
class FormedFlow:
    """The solutions of u′ = hJ·u + p(θ), u(0) = 0, from the φⱼ(node·hJ)."""

    backend: Backend
    nodes: Array
    phis: Array  # by j, from 1, and then by node

    def of_constant(self, v: Array) -> Array:
        """u at all nodes, for p = v."""
        return self.nodes * (v @ self.phis[0, ...])

    def damped(self, v: Array) -> Array:
        """u(1) for p = v, to the accuracy that an error estimate needs."""
        return v @ self.phis[0, -1, ...]

    def of_samples(self, D: Array, nodes: slice) -> Array:
        """u at some nodes, for the p that is 0 at 0 and meets D at the leading nodes."""
        backend, samples = self.backend, D.shape[0]
        w = backend.combine(backend.constant(D, _weights, samples, nodes.start, nodes.stop), D)
        w = backend.reshape(w, (samples, -1, *D.shape[1:]))
        return backend.reduce("sum", w @ self.phis[1 : 1 + samples, nodes, ...], (0,))[0, ...]


@dataclass(frozen=True)
class MatrixFreeFlow:
    """The same, by actions."""

    backend: Backend
    nodes: Array
    linear: MatrixFree
    tolerances: ActionTolerances

    def of_constant(self, v: Array) -> Array:
        return self._solve([None, v], _ALL, self.tolerances()[0])

    def damped(self, v: Array) -> Array:
        return self._solve([None, v], _LAST, self.tolerances()[1])[0, ...]

    def of_samples(self, D: Array, nodes: slice) -> Array:
        backend = self.backend
        w = backend.combine(backend.constant(D, _terms, D.shape[0]), D)
        return self._solve([None, None, *backend.unstack(w)], nodes, self.tolerances()[0])

    def _solve(self, w: Terms, nodes: slice, tol: float | None) -> Array:
        times = self.backend.reshape(self.nodes, (-1,))
        return self.linear.solve(times[-1], w, times[nodes], tol)


class Iterate(NamedTuple):
    """What a sweep over the nodes gives."""

    before: Array  # y at the leading nodes
    remainder: Array  # there
    after: Array  # y at the nodes for which it solved


class Stages(NamedTuple):
    linear: Any  # hJ
    flow: FormedFlow | MatrixFreeFlow
    hF: Array
    values: Array  # of y at the nodes, from the last full sweep
    remainder: Array  # there
    undamped: Array  # the error estimate, before φ₁(hJ) acts on it


class Guess(NamedTuple):
    values: Array  # of y at the first two nodes
    is_forced: Array


class Probe(NamedTuple):
    """The state of the power method that checks a Jacobian."""

    count: Array
    is_slow: Array  # in every step so far
    direction: Array  # in units of the tolerance
    growth: Array  # its largest entry


class Memory(NamedTuple):
    mismatches: Array  # how often the Jacobian was found not to agree with f
    rounding: Array  # the sum of the squared errors of the φⱼ, in units of what is allowed
    is_forced: Array  # whether f may depend on t


@dataclass(frozen=True)
class Rosenbrock:
    backend: Backend
    equation: Equation
    jacobian: Jacobian
    tolerance: Tolerance
    is_fixed: bool  # whether the steps are, so that only the Jacobian itself is checked

    nodes = error_nodes = _NODES
    indices = _INDICES
    has_regular_nodes = False
    order = Order(5)

    def begin(self, h: Array, y: Array) -> Memory:
        zero = 0 * h
        return Memory(zero, zero, zero == 0)

    def attempt(self, step: Step, memory: Memory) -> Trial:
        backend, rates = self.backend, self.equation.rates_of_each
        (t, y, F), h, times = step.start, step.h, step.times
        linear = self.jacobian(t, y, F, h, memory.mismatches)
        nodes = backend.constant(h, column, _NODES, y.ndim)
        flow: FormedFlow | MatrixFreeFlow
        if isinstance(linear, Dense):
            flow = FormedFlow(backend, nodes, linear.phis(nodes, _INDICES))
        else:
            flow = MatrixFreeFlow(backend, nodes, linear, step.tolerances)

        hF = h * F
        euler = y + flow.of_constant(hF)
        guess = Guess(euler[:2, ...], memory.is_forced)
        U, is_forced = backend.if_anywhere(
            memory.is_forced, partial(self._forced, step, flow), guess
        )

        def sweep(U: Array, at: slice) -> Iterate:
            # The differences are those that f saw, after rounding.
            D = h * (rates(times[: U.shape[0], ...], U) - F) - linear.product(U - y)
            return Iterate(U, D, euler[at, ...] + flow.of_samples(D, at))

        is_cheap = isinstance(flow, FormedFlow) and backend.capabilities(y).is_host
        first = sweep(U, slice(0, 3))
        second = sweep(first.after, _ALL)
        last = sweep(second.after, _ALL if is_cheap else _LAST)
        samples = backend.xp.concat([second.remainder, last.remainder])
        undamped = backend.combine(backend.constant(F, _change_of_integral), samples)[0, ...]
        if is_cheap:
            last = self._if_converging(last, sweep(sweep(last.after, _ALL).after, _ALL))

        end = self.equation.point(times[-1, ...], last.after[-1, ...])
        stages = Stages(linear, flow, hF, last.before, last.remainder, undamped)
        memory = Memory(memory.mismatches, memory.rounding, is_forced)
        return Trial(end, flow.damped(undamped), stages, memory)

    def _if_converging(self, checked: Iterate, polished: Iterate) -> Iterate:
        """No estimate covers the further sweeps, and across a kink they can go anywhere."""
        backend, tolerance = self.backend, self.tolerance
        moved = backend.reduce("max", abs(polished.after - checked.after), (0,))[0, ...]
        scale = tolerance.scale(abs(checked.after[-1, ...]))
        return backend.choose(tolerance.largest(moved / scale) <= _POLISH, polished, checked)

    def _forced(self, step: Step, flow: FormedFlow | MatrixFreeFlow, guess: Guess) -> Guess:
        """The first guess, improved by a difference in t. The sweeps mend it if f has jumped.

        An f that ignores t is asked again only when the other checks are due.
        """
        backend, (t, y, F) = self.backend, step.start
        share = 1.0 if self.is_fixed else _FORCING_PROBE  # a fixed step could not undo a wild guess
        change = self.equation.rates(t + share * (step.times[0, ...] - t), y) - F
        is_forced = guess.is_forced & (self.tolerance.largest(abs(change)) > 0)

        def improved(U: Array) -> Array:
            at_first_node = (step.h / share * change)[None, ...]
            return backend.choose(is_forced, U + flow.of_samples(at_first_node, slice(0, 2)), U)

        return Guess(backend.if_anywhere(is_forced, improved, guess.values), is_forced)

    def verify(
        self, step: Step, trial: Trial, error: Array, scale: Array, is_due: Array
    ) -> tuple[Array, Memory]:
        """The estimate is damped by the Jacobian at the start, which must still hold at the end.

        It does not if a stiff term has switched off. That matters unless the estimate would pass
        even undamped; and always where the Jacobian is known to be wrong, for such errors add up.
        """
        choose, fallbacks = self.backend.choose, self.jacobian.fallbacks
        mismatches, rounding, is_forced = trial.memory
        if not self.is_fixed:
            undamped = self.tolerance.norm(trial.stages.undamped, scale)
            matters = (error <= 1) & ((undamped > 1) | (mismatches > fallbacks))
            is_lost = self._fails_at(trial.end, step, trial, scale, matters, _SLOW)
            error, is_due = choose(is_lost, error + _REJECTED, error), is_due | is_lost
            error = choose(
                self._crosses_zero(step, trial, scale, error <= 1), error + _REJECTED, error
            )
            rounding = rounding + self._rounding(step, trial, scale, error <= 1) ** 2

        # A Jacobian that does not even hold at the start is replaced, and the step is repeated.
        # A gradient can suffer from it where y does not, so then no step goes unchecked.
        is_strict = self.jacobian.rests_on_user and self.backend.is_tracked(trial.end.y)
        to_check = is_due | ((error <= 1) & ~step.idle & is_strict)
        is_wrong = self._fails_at(step.start, step, trial, scale, to_check, _ROUGH)
        is_repeated = is_wrong & ((mismatches < fallbacks) | (is_strict and not self.is_fixed))
        error = choose(is_repeated, error + _REJECTED, error)
        return error, Memory(
            choose(is_wrong, mismatches + 1, mismatches), rounding, is_forced | is_due
        )

    def is_accurate(self, memory: Memory) -> Array:
        return memory.rounding <= 1

    def _fails_at(
        self, point: Point, step: Step, trial: Trial, scale: Array, wanted: Array, rate: float
    ) -> Array:
        """Whether sweeps with this J would converge more slowly than at some rate, near a point.

        Their rate is the largest eigenvalue of φ₁(hJ)·h·(∂f/∂y − J), which is 1 for a mode that J
        damps and f does not. The power method looks for it, with one evaluation of f in each step.
        It begins by moving every entry by about its tolerance, towards the true solution. Its last
        step is far shorter, so as not to cross a kink that the solution only runs along.
        """
        backend, xp, tolerance = self.backend, self.backend.xp, self.tolerance
        y = backend.detach(point.y)
        short = 2.0 ** (-_SHORT_PROBE * backend.precision(scale)) / tolerance.rtol

        def power_step(probe: Probe) -> Probe:
            count, is_slow, direction, growth = probe
            size = backend.choose(count == 2, 0 * count + short, 0 * count + max(short, 1))
            moved = y + scale * direction * (size / growth)
            if not backend.is_complex(y):  # amounts keep their sign
                moved = xp.where((moved < 0) == (y < 0), moved, y / 2)
            image = self._nonlinearity(point, moved, step, trial) / scale
            growth = tolerance.largest(abs(image))
            least = rate * backend.choose(count == 0, size / 2, size)  # the first is a guess
            is_slow = is_slow & (growth > least)
            return Probe(
                count + 1,
                is_slow,
                *backend.choose(is_slow, [image, growth], [direction, probe.growth]),
            )

        def searched(wanted: Array) -> Array:
            signs = real_part(backend, backend.detach(trial.error))
            direction = xp.copysign(backend.constant(scale, scatter, scale.shape[-1]), signs)
            zero = 0 * trial.memory.mismatches
            probe = Probe(zero, wanted, backend.cast(direction, point.y.dtype), zero + 1)
            return backend.while_anywhere(
                lambda p: p.is_slow & (p.count < 3), power_step, probe
            ).is_slow

        return backend.if_anywhere(wanted, searched, wanted)

    def _crosses_zero(self, step: Step, trial: Trial, scale: Array, wanted: Array) -> Array:
        """Whether an entry has run straight through zero, where f would have stopped it.

        A rate such as y/(K + y) with a tiny K is the same on both sides, so no stage can tell.
        """
        backend, xp, y = self.backend, self.backend.xp, self.backend.detach(step.start.y)
        if backend.is_complex(y):
            return wanted & ~wanted  # nowhere
        end = backend.detach(trial.end.y)
        beyond = -xp.copysign(end, y * end) / scale  # how far past zero, in tolerances
        wanted = wanted & (self.tolerance.largest(beyond) > 1)

        def stopped(_: Array) -> Array:
            crosses = beyond > 1
            effect = self._nonlinearity(trial.end, xp.where(crosses, 0.0, end), step, trial)
            undone = xp.where(crosses, effect / xp.where(crosses, y - end, 1.0), 0.0)
            return wanted & (self.tolerance.largest(undone) > _STOPPED)

        return backend.if_anywhere(wanted, stopped, wanted)

    def _nonlinearity(self, point: Point, moved: Array, step: Step, trial: Trial) -> Array:
        """What it would add to the step if f departed from J as it does from a point to another."""
        t, y, F = map(self.backend.detach, point)
        linear, flow = trial.stages.linear, trial.stages.flow
        departure = step.h * (self.equation.rates(t, moved) - F) - linear.product(moved - y)
        return self.backend.detach(flow.damped(departure))

    def _rounding(self, step: Step, trial: Trial, scale: Array, wanted: Array) -> Array:
        """The error of the step's φⱼ, in units of what all steps together are allowed.

        It can reach u·‖hJ‖ times the motion of the slow modes, and no estimate from f sees it.
        Where a bound from the sizes of the entries does not rule it out, a second evaluation with
        other roundings measures it.
        """
        backend, tolerance, detach = self.backend, self.tolerance, self.backend.detach
        linear, flow, zero = trial.stages.linear, trial.stages.flow, 0 * trial.memory.mismatches
        if not isinstance(flow, FormedFlow):  # an action measures its own, and warns
            return zero
        u, sizes = 2.0 ** -backend.precision(scale), abs(detach(linear.operator))

        def bounded(zero: Array) -> Array:
            motion, phi = abs(detach(trial.end.y - step.start.y)), detach(flow.phis[0, -1, ...])
            bound = u * tolerance.largest((motion @ sizes) @ abs(phi) / scale)

            def measured(zero: Array) -> Array:
                again = linear.phis(1 - 14 * u + zero, (1,))[0, ...]  # so that it rounds otherwise
                error = tolerance.norm(trial.stages.hF @ (again - phi) @ phi, scale)
                # Single precision has errors of some hundred roundoffs in any case.
                allowed = _ROUNDING_ALLOWED + 300 * u / tolerance.rtol
                return backend.choose(wanted & (bound > 0.1), error / allowed, zero)

            return backend.if_anywhere(wanted & (bound > 0.1), measured, zero)

        is_large = wanted & (u * tolerance.largest(sizes) > 0.1 * tolerance.rtol)
        return backend.if_anywhere(is_large, bounded, zero)

    def response(self, step: Step, trial: Trial, forcing: Array) -> Array:
        return trial.stages.flow.damped(step.h * forcing)

    def worst_response(self, step: Step, trial: Trial, forcing: Array) -> Array:
        return step.h * forcing

    def terms(self, trial: Trial) -> Terms:
        backend, D = self.backend, trial.stages.remainder
        w = backend.combine(backend.constant(D, _terms, len(_NODES)), D)
        return [None, trial.stages.hF, *backend.unstack(w)]

    def linear_part(self, trial: Trial) -> Dense | MatrixFree:
        return trial.stages.linear

    def linear_inputs(self, start: Point, memory: Memory) -> list[Array]:
        return [start.t, start.f, memory.mismatches]

    def rebuild(self, linear_inputs: list[Array], y: Array, h: Array) -> Dense | MatrixFree:
        t, F, mismatches = linear_inputs
        return self.jacobian(t, y, F, h, mismatches)

    def between(
        self, linear: Any, y: Array, h: Array, w: Terms, theta: Array, tols: ActionTolerances
    ) -> Array:
        return y + linear.between(self.backend.xp.ones_like(h), w, theta, tols)
