"""Whether the fast modes that rational steps wipe out have really died.

A rational function that vanishes at infinity also removes fast waves that should survive, and then
two step sizes agree on the wrong answer. Often Gershgorin's discs show that all that is fast is
damped. Where they cannot, the start is sent through Crank–Nicolson steps of rising length. Those
keep the size of an undamped mode of any frequency, yet soon remove a damped one near 1/h. What
fast content is left after them is what the rational steps may have lost.
"""

import math

import numpy as np

from phimat_backends import Array

from ...operator.shifts import Resolvent
from ...problem import Budget, Problem, State, logger, worst

_RESOLVED = 6.0  # a Padé step of length h keeps the size of modes up to this over h
_NEARLY = 1.5  # and of those this much faster, nearly
_MORE_EFFORT = 4  # after a failure
_OWN_ROUNDING = 1e3  # roundoffs, below which the check sees nothing
_RUNG = 8.0  # the ratio of successive step lengths
_REPEATS = 16  # steps of one length, which take a real mode down by 1e-16
# The filter (hz/(hz − 4))³² passes 3% at |hz| = 8, and under 1e-17 at 1.2, where Padé is exact.
_FILTER_POLE, _FILTER_POWER, _FILTER_PASSES = 4.0, 32, 0.03
_FLOOR = 100  # a solution that decays further counts as this many roundoffs of its first size
_DEEP_FALL = 30  # of the solution's size; beyond it, the check's own rounding would show
_DAMPING_STEPS = 16  # of backward Euler, for the modes that the discs show to be damped


class Watch:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.cleared: dict[int, float] = {}  # by stop: the frequency above which all has died
        self.target = max(problem.goal.enough / 4, _OWN_ROUNDING * problem.eps)
        self.effort, self.left = 1, math.inf  # how many steps it takes, and what they last left

    def lost(self, lengths: list[float], u: Array) -> float:
        """The relative size of what may be missing from u, which steps of these lengths made."""
        problem, cleared = self.problem, math.inf
        first = np.maximum(problem.sizes(problem.start), problem.sizes(u).max(axis=0))
        sizes = np.maximum(problem.sizes(u), _FLOOR * problem.eps * first)
        for i, (stop, h) in enumerate(zip(problem.stops.tolist(), lengths, strict=True)):
            cleared = min(cleared, self.cleared.get(i, math.inf))
            if cleared <= _NEARLY * _RESOLVED / h:
                continue
            fall = max(worst(first, sizes[i]), 1)
            # A bound on |z| for the modes that have not decayed enough by this stop
            decay, spectrum = math.log(fall / self.target) / stop, problem.spectrum
            reach = min(cleared, math.hypot(spectrum.height(decay), max(spectrum.right, decay)))
            if reach > _RESOLVED / h:
                error = self._survivors(stop, h, reach, sizes[i], fall)
                if error > self.target:
                    return error
            cleared = self.cleared[i] = min(reach, _RESOLVED / h)
        return 0.0

    def _survivors(self, stop: float, h: float, reach: float, sizes: Array, fall: float) -> float:
        """Weakly damped modes need more steps, which are added for as long as they help."""
        while True:
            # The first descent leaves its own rounding errors, which a second one removes.
            shares = (0.9, 0.1) if fall > _DEEP_FALL or self.effort > 1 else (1.0,)
            x = self.problem.state(self.problem.start, 0.0)
            for share in shares:
                x = self._descend(x, share * stop, h, reach)
            error = worst(self._fast_content(x, h, self.target * sizes), sizes)
            logger.debug("fast modes up to %.1e hold at most %.1e of the result", reach, error)
            if error <= self.target:
                return error
            self.effort *= _MORE_EFFORT
            helped, self.left = error < self.left / 2, error
            if not helped:
                return error

    def _descend(self, x: State, time: float, h: float, reach: float) -> State:
        """Steps of rising length, from 1/reach to about h, which take at most `time` together."""
        rungs = math.ceil(math.log(reach * h / _FILTER_POLE, _RUNG))
        poles = [*(reach * _RUNG ** -np.arange(rungs)).tolist(), _FILTER_POLE / h]
        if self.problem.spectrum.norm > _RUNG * reach:
            poles.insert(0, _RUNG * reach)
            solver = self._solver(poles[0])
            for _ in range(_DAMPING_STEPS):
                x = self._combine(solver, x, poles[0], 0)
        for q in poles:
            # The long steps need most of the time, and the short ones can do with little.
            repeats = int(time * q / 2)
            repeats = repeats if q == poles[-1] else min(repeats // 2, _REPEATS * self.effort)
            solver, time = self._solver(q), time - 2 * repeats / q
            for _ in range(repeats):
                x = self._combine(solver, x, 2 * q, -1)
        return x

    def _fast_content(self, x: State, h: float, allowed: Array) -> Array:
        solver = self._solver(_FILTER_POLE / h)
        for _ in range(_FILTER_POWER):
            x = self._combine(solver, x, -solver.q, 1)
            if ((sizes := self.problem.sizes(x.u)) <= _FILTER_PASSES * allowed).all():
                break
        return sizes

    def _solver(self, q: float) -> Resolvent:
        problem = self.problem
        return Resolvent.paid(problem, problem.start, q / abs(problem.t), self.budget)

    def _combine(self, solver: Resolvent, x: State, weight: complex, identity: int) -> State:
        """(weight·(q − M)⁻¹ + identity·I)x."""
        u, y = solver.of_system(self.problem, x, self.problem.goal.enough * _FILTER_PASSES / 4)
        return State(weight * u + identity * x.u, weight * y + identity * x.y)
