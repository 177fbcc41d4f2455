"""The kernels as operations that an adapter can batch, compile and differentiate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from phimat._tables.candidates import column
from phimat._tables.scaling import exponent, ldexp
from phimat_backends import (
    Apply,
    Array,
    Arrays,
    Backend,
    Engine,
    Operation,
    Shape,
    estimate_one_norm,
)

from .adjoint import frechet_sum
from .algorithm import evaluate
from .derivatives import embed, frechet
from .planning import schedule, table_name
from .products import conjugate

LIFTED = "lifted"


@dataclass(frozen=True)
class Phi(Operation):
    """The φⱼ, for j in `indices`, and their derivatives of every order.

        (A, E₁, …, Eᵣ)     ↦  the stack of Dʳφⱼ(A)[E₁, …, Eᵣ]
        (A, G, E₁, …, Eᵣ)  ↦  Σⱼ Dʳ⁺¹φⱼ(A)[Gⱼ, E₁, …, Eᵣ], if `summed`

    Differentiating in A adds a direction. And trace(W·Dʳφⱼ(A)[E₁, …, Eᵣ]) is symmetric in W
    and the Es, so transposing swaps W for one of them. The two forms are thus closed under
    both modes of differentiation.

    The method `LIFTED` is "auto" with each φⱼ times 2 to its `lift`, so that none underflows.
    """

    indices: tuple[int, ...]
    method: str = "auto"
    summed: bool = False

    def shape(self, *shapes: Shape) -> Shape:
        return (1 if self.summed else len(self.indices), *shapes[0][1:])

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        (A, *rest), lifted = operands, self.method == LIFTED
        if not rest:
            method = "auto" if lifted else self.method
            return evaluate(backend, A[0, ...], self.indices, method, lifted)
        if len(rest) == 1 and self.summed and lifted:  # in one pass the weights would overflow
            pairs = enumerate(self.indices)
            return [
                sum(frechet(backend, A[0, ...], rest[0][i, ...], (j,), True)[0] for i, j in pairs)
            ]
        if len(rest) == 1 and self.summed:
            return [frechet_sum(backend, A[0, ...], rest[0], self.indices)]
        if len(rest) == 1:
            return frechet(backend, A[0, ...], rest[0][0, ...], self.indices, lifted)
        n = A.shape[-1]
        wider, size = embed(backend, A, rest[-1], tuple(rest[:-1]))
        return [ldexp(backend, M[..., :n, n:], size[0, ...]) for M in self.compute(backend, *wider)]

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        if i == 0:
            return apply(self, *operands, direction)
        return apply(self, *operands[:i], direction, *operands[i + 1 :])

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        # The weight takes the place of operand i; but A stays, and gains a direction.
        A, *kept = (x.mT for k, x in enumerate(operands) if k == 0 or k != i)
        method = LIFTED if self.method == LIFTED else "auto"
        if not self.summed:
            return apply(Phi(self.indices, method, summed=True), A, weight, *kept)
        return apply(Phi(self.indices, method, summed=i != 1), A, *kept, weight)


@dataclass(frozen=True)
class Planning(Operation):
    """Each matrix's degree, scaling and cost, as three 1×1 matrices. It has no derivative."""

    p: int
    method: str

    def shape(self, *shapes: Shape) -> Shape:
        return (3, *shapes[0][1:-2], 1, 1)

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        xp, A = backend.xp, operands[0][0, ...]
        plan = schedule(backend, A, self.p, self.method, highest=False)
        name = table_name(self.method, self.p, A.shape[-1])

        def chosen(field: str) -> Array:
            s, bits = plan.scaling, backend.precision(A)
            values = backend.constant(s, column, field, name, self.p, bits)
            places = backend.constant(s, range, values.shape[0])
            own = backend.cast(plan.rank, s.dtype)[..., None] == places
            return xp.sum(backend.cast(own, s.dtype) * values, axis=-1)

        fields = chosen("degree"), plan.scaling, chosen("cost") + plan.scaling * (self.p + 1)
        return [backend.cast(x[..., None, None], A.dtype) for x in fields]


def condition(backend: Backend, A: Array, j: int) -> Array:
    """‖K‖₁‖A‖₁/‖φⱼ(A)‖₁, with an estimate for the Kronecker matrix K of the Fréchet derivative."""
    xp, n = backend.xp, int(A.shape[-1])  # a tracer must not take it for a variable
    F = backend.apply(Phi((j,)), A[None, ...])[0, ...]
    size = exponent(backend, F, (-2, -1))  # dividing by it keeps sums over K in range

    def derivative(M: Array, rows: Array) -> Array:
        E = xp.reshape(rows, (1, *rows.shape[:-1], n, n))
        L = backend.apply(Phi((j,)), xp.broadcast_to(M[..., None, :, :], E.shape), E)
        return ldexp(backend, xp.reshape(L, rows.shape), -size)

    adjoint = xp.matrix_transpose(conjugate(backend, A))
    estimate = estimate_one_norm(
        backend,
        lambda rows: derivative(A, rows),
        lambda rows: derivative(adjoint, rows),
        xp.reshape(A, (*A.shape[:-2], n * n)),
    )
    norm = backend.one_norm(ldexp(backend, F, -size))
    in_range = (norm > 0) & (norm < math.inf)
    return xp.where(in_range, estimate / norm * backend.one_norm(A), math.nan)
