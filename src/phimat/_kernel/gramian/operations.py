"""The Gramian as operations that an adapter can batch, compile and differentiate.

It depends on Aᴴ, so its derivatives in A are linear over the reals only. Transposes are taken
for the pairing Re Σ W∘G, as PyTorch and JAX expect.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from phimat._kernel.derivatives import embed
from phimat._kernel.operations import Phi
from phimat._tables.scaling import ldexp
from phimat_backends import Apply, Array, Arrays, Engine, Operation, Product, Shape

from .gradient import gradient
from .integral import integrate


@dataclass(frozen=True)
class Gramian(Operation):
    """(A, Q, t) ↦ t·G(tA, Q), with each real t as a 1×1 matrix."""

    def shape(self, *shapes: Shape) -> Shape:
        return shapes[0]

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        A, Q, t = (x[0, ...] for x in operands)
        t = backend.real(t)
        return [integrate(backend, A * t, Q, t)]

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        A, Q, t = operands
        if i == 0:
            return apply(GramianSlope(), A * t, Q, direction) * t * t
        return apply(self, A, direction, t) if i == 1 else _integrand(apply, A, Q, t) * direction

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        A, Q, t = operands
        if i == 0:
            return apply(GramianSlope(transposed=True), A * t, Q, weight) * t * t
        if i == 1:
            return apply(self, A.mT, weight, t)
        return (_integrand(apply, A, Q, t) * weight).sum(axis=(-2, -1), keepdims=True)


def _integrand(apply: Apply, A: Array, Q: Array, t: Array) -> Array:
    """The derivative in t. By the chain rule, it would cancel as G nears its steady state."""
    E = apply(Phi((0,)), A * t)
    return apply(Product(), apply(Product(), E, Q), E.conj().mT)


@dataclass(frozen=True)
class GramianSlope(Operation):
    """The derivatives of G(A, Q) in A, of every order.

        (A, Q, E₁, …, Eᵣ)     ↦  DʳG(A, Q)[E₁, …, Eᵣ]
        (A, Q, W, E₁, …, Eᵣ)  ↦  the gradient in A of Re Σ W∘DʳG(A, Q)[E₁, …, Eᵣ], if `transposed`

    Either is the gradient of one real number in one of its arguments, and a cotangent is that
    in another.
    """

    transposed: bool = False

    def shape(self, *shapes: Shape) -> Shape:
        return shapes[0]

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        if len(operands) == 2 + self.transposed:
            kernel = gradient if self.transposed else integrate
            return [kernel(backend, *(x[0, ...] for x in operands))]
        # The derivative of G is the sum of the two corners of G([[A, E], [0, A]], I₂ ⊗ Q).
        (A, Q, *rest), size = embed(backend, operands[0], operands[-1], operands[1:-1])
        n = operands[0].shape[-1]
        if self.transposed:  # W weighs those corners, and A is in both diagonal blocks
            rest[0] = backend.xp.concat([rest[0][..., n:, :], rest[0][..., :n, :]], axis=-2)
        (M,) = self.compute(backend, A, Q, *rest)
        M = M[..., :n, :n] + M[..., n:, n:] if self.transposed else M[..., :n, n:] + M[..., n:, :n]
        return [ldexp(backend, M, size[0, ...])]

    def tangent(self, apply: Apply, i: int, operands: Arrays, direction: Array) -> Array:
        place = i or len(operands)  # a direction in A is one more E
        return apply(self, *operands[:place], direction, *operands[place + 1 :])

    def cotangent(self, apply: Apply, i: int, operands: Arrays, weight: Array) -> Array:
        A, Q, W, *Es = (
            (*operands, weight) if self.transposed else (*operands[:2], weight, *operands[2:])
        )
        if i == 1:
            return apply(GramianSlope(), A.mT, W, *(E.mT for E in Es))
        if self.transposed and i == 2:
            return apply(GramianSlope(), A, Q, *Es)
        others = (E for k, E in enumerate(Es, 2 + self.transposed) if k != i)
        return apply(GramianSlope(transposed=True), A, Q, W, *others)
