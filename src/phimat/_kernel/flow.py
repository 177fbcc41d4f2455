"""φ-functions of tA, with an exact derivative in the time.

Once a system has settled, tʲφⱼ(tA) hardly changes, and the two terms that the chain rule gives
for its slope cancel. But that slope is simply tʲ⁻¹φⱼ₋₁(tA), which `Flow` has at hand.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

from phimat._tables.series import MAX_EXPONENT
from phimat_backends import Apply, Array, Arrays, Backend, Engine, Operation, Product, Shape, find

from .operations import Phi
from .products import in_one_batch


class Time(NamedTuple):
    """A time t = unit·pace for each matrix, as 1×1 matrices. None stands for a constant 1.

    Only the powers of `pace` are formed, so they must be in range; and only its slope is exact.
    """

    unit: Array | None
    pace: Array | None

    @staticmethod
    def of(backend: Backend, A: Array, t: Array, linear: bool) -> "Time":
        """The pace is t itself if the caller needs no higher power (`linear`), and otherwise 1."""
        if not backend.may_vary(t):
            return Time(t, None)
        if linear:
            return Time(None, t)
        # Before anything can have settled, as at t = 0, the chain rule is right.
        xp, now = backend.xp, backend.detach(t)
        long = backend.frobenius_norm(backend.detach(A) * now)[..., None, None] > 1
        pace = 1 + (xp.where(long, t, now) - now) / xp.where(long, now, xp.ones_like(now))
        return Time(xp.where(long, now, t), pace)

    def scale(self, M: Array) -> Array:
        return M if self.unit is None else M * self.unit

    def shared_with(
        self, backend: Engine, terms: dict[int, Array]
    ) -> tuple[dict[int, Array], list["Time"]]:
        """For Σⱼ unitʲ·Fⱼ·terms[j]: the terms, and the p factors of Horner's rule, lowest first.

        Fⱼ·terms[j] may be out of range although the sum is not. So each column takes, as a power of
        two, that part of unitʲ which brings it towards 1, and the factors hold the rest.
        """
        xp, p = backend.xp, max(terms)
        if self.unit is None or not p or terms[p].shape[-2] == 0:
            return terms, [self] * p
        limit = MAX_EXPONENT[backend.precision(self.unit)] - 2.0

        def exponent(sizes: Array) -> Array:
            return xp.ceil(xp.log2(backend.at_least(sizes, 2.0**-limit)))

        step = exponent(xp.abs(backend.detach(self.unit)))
        down, up = backend.at_most(step, 0.0), backend.at_least(step, 0.0)
        largest, shares = None, {}
        for j in range(p, 0, -1):
            if j in terms:
                size = xp.max(xp.abs(backend.detach(terms[j])), axis=-2, keepdims=True)
                largest = size if largest is None else xp.maximum(largest, size)
                wanted = backend.at_least(-exponent(largest), -limit)
            shares[j] = backend.exp2(xp.minimum(xp.maximum(wanted, j * down), j * up))
        factors = [shares[j - 1] / shares[j] if j > 1 else 1 / shares[j] for j in range(1, p + 1)]
        scaled = {j: v * shares[j] if j else v for j, v in terms.items()}
        return scaled, [Time(self.unit * factor, self.pace) for factor in factors]

    def phis(self, backend: Backend, X: Array, indices: tuple[int, ...], method: str) -> Array:
        """The stack of paceʲ·φⱼ(pace·X), for X = unit·A as a stack of one."""
        if self.pace is None:
            return backend.apply(Phi(indices, method), X)
        p, xp = max(indices), backend.xp
        F = backend.apply(Flow(p, method), *in_one_batch(backend, X, self.pace))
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
        slopes = apply(Phi(tuple(range(self.p + 1))), X * tau, direction * tau)
        return self._weighted(slopes, tau, F)

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        X, tau, F = operands
        if i == 1:
            slopes = apply(Product(), F[:1], X) * weight[:1], F[:-1] * weight[1:]
            first, rest = (x.sum(axis=(0, -2, -1), keepdims=True) for x in slopes)
            return first + rest
        summed = Phi(tuple(range(self.p + 1)), summed=True)
        return apply(summed, (X * tau).mT, self._weighted(weight, tau, F)) * tau

    def _weighted(self, stack: Array, tau: Array, like: Array) -> Array:
        """The stack, with the factors 1, τ, …, τᵖ."""
        if not self.p:
            return stack
        xp = _namespace(like)
        return stack * xp.concat([xp.ones_like(tau), *accumulate([tau] * self.p, mul)])


def _namespace(x: Array) -> Any:
    backend = find(x)
    assert backend, "only a library's own array is differentiated"
    return backend.xp
