"""φ-functions of tA, with an exact derivative in the time.

Once a system has settled, tʲφⱼ(tA) hardly changes, and the two terms that the chain rule gives
for its slope cancel. But that slope is simply tʲ⁻¹φⱼ₋₁(tA). So a time t is written as the product
of a `unit`, which goes into the matrix, and a `pace` of 1, which carries the derivative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from phimat_backends import Apply, Array, Arrays, Backend, Engine, Operation, Product, Shape, find

from .operations import Phi


class Time(NamedTuple):
    """A time for each matrix, as 1×1 matrices."""

    unit: Array
    pace: Array | None  # None if no derivative in the time will be taken

    @staticmethod
    def of(backend: Backend, A: Array, t: Array) -> "Time":
        if not backend.may_vary(t):
            return Time(t, None)
        # Before anything can have settled, as at t = 0, the chain rule is right.
        xp, now = backend.xp, backend.detach(t)
        long = backend.frobenius_norm(backend.detach(A) * now)[..., None, None] > 1
        pace = 1 + (xp.where(long, t, now) - now) / xp.where(long, now, xp.ones_like(now))
        return Time(xp.where(long, now, t), pace)

    def phis(self, backend: Backend, X: Array, indices: tuple[int, ...], method: str) -> Array:
        """The stack of paceʲ·φⱼ(pace·X), for X = unit·A as a stack of one."""
        if self.pace is None:
            return backend.apply(Phi(indices, method), X)
        p, xp = max(indices), backend.xp
        pace = xp.broadcast_to(self.pace, (*X.shape[:-2], 1, 1))
        F = backend.apply(Flow(p, method), X, pace)
        return F if len(indices) > p else xp.stack([F[j, ...] for j in indices])


@dataclass(frozen=True)
class Flow(Operation):
    """(X, τ) ↦ the stack of τʲφⱼ(τX) for j from 0 to p, with each τ as a 1×1 matrix."""

    p: int
    method: str

    saves_result = True

    def shape(self, *shapes: Shape) -> Shape:
        return (self.p + 1, *shapes[0][1:])

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        X, tau = operands
        first, *rest = Phi(tuple(range(self.p + 1)), self.method).compute(backend, X * tau)
        return [first, *(F * tau[0, ...] ** j for j, F in enumerate(rest, 1))]

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        X, tau, F = operands
        if i == 1:
            return _namespace(F).concat([apply(Product(), F[:1], X), F[:-1]]) * direction
        return apply(Phi(tuple(range(self.p + 1))), X * tau, direction) * self._powers(tau, F)

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        X, tau, F = operands
        if i == 1:
            slopes = apply(Product(), F[:1], X) * weight[:1], F[:-1] * weight[1:]
            first, rest = (x.sum(axis=(0, -2, -1), keepdims=True) for x in slopes)
            return first + rest
        summed = Phi(tuple(range(self.p + 1)), summed=True)
        return apply(summed, (X * tau).mT, weight * self._powers(tau, F))

    def _powers(self, tau: Array, like: Array) -> Array:
        """τ, …, τᵖ⁺¹: the factors of the Fréchet derivatives."""
        powers = [tau]
        for _ in range(self.p):
            powers.append(powers[-1] * tau)
        return _namespace(like).concat(powers)


def _namespace(x: Array) -> Any:
    backend = find(x)
    assert backend, "only a library's own array is differentiated"
    return backend.xp
