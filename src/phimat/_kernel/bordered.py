"""The action of dense matrices on vectors, as one operation.

In the time σ = τ/t, the action is u(1) for u′ = tA·u + Σⱼ cⱼσʲ⁻¹ with cⱼ = tʲw[j]/(j − 1)!.
The monomials σᵖ⁻¹, …, σ, 1 obey y′ = Jy, so (u, y) evolves by the matrix [[tA, C], [0, J]]:
Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011), Theorem 2.1.

One exponential, of tA with the vectors as a border, takes 1/(p + 1) of the products of the φⱼ.
But a matrix that serves several vectors is better off with its φⱼ. And squaring the bordered
matrix is equation 2.10, which can cancel above `SAFE_INDEX`: there it serves only where its
result can be looked at, and no derivative is taken.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from phimat._tables.scaling import exponent, ldexp
from phimat._tables.series import MAX_EXPONENT, lift
from phimat_backends import Array, Backend, Composite, Engine, Shape

from .flow import Time
from .operations import LIFTED, Phi
from .products import members, multiply
from .recover import SAFE_INDEX

_BORDER_UP_TO = 64  # the border's exponential holds binomials, which must stay in range
_BORDER_IN_PARTS_FROM = 48  # below this order, building it array by array costs what it saves
_RESCALED_EVERY = 64  # powers of t, which so stay well within single precision's range
_NEVER_TINY = 20  # up to this index, no precision lifts φⱼ
_TOLERATED = 8.0  # of a bound on how far the border's rounding errors have been magnified


@dataclass(frozen=True)
class Action(Composite):
    """(A, W, t) ↦ Σᵢ tʲφⱼ(tA)·W[i], for the rising j = indices[i] and each t as a 1×1 matrix."""

    indices: tuple[int, ...]

    def shape(self, *shapes: Shape) -> Shape:
        return (1, *shapes[1][1:])

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        A, W, t = operands
        xp, X, p = backend.xp, A * t, self.indices[-1]

        def by_phis() -> Array:
            if self._first_tiny(backend, X) < len(self.indices):
                F = Phi(self.indices, LIFTED).compute(backend, X)
                V, e = self._lifted_terms(backend, W, t)
                products = [backend.matmul(M, V[i, ...]) for i, M in enumerate(F)]
                forced = ldexp(backend, sum(products[self.indices[0] == 0 :]), e[0, ...])
                return forced + products[0] if self.indices[0] == 0 else forced
            F = Phi(self.indices).compute(backend, X)
            terms = {j: W[i, ...] for i, j in enumerate(self.indices)}
            terms, factors = Time(t[0, ...], None).shared_with(backend, terms)
            return self._sum(list(map(backend.matmul, F, terms.values())), factors)

        if W.shape[-1] > 1 or not 0 < p <= (_BORDER_UP_TO if backend.on_host(X) else SAFE_INDEX):
            return [by_phis()]
        border = self._border(backend, X, W, t)
        (F,) = Phi((0,), "bordered").compute(backend, border.matrix)
        E, u = border.parts(backend, F)
        u = u + backend.matmul(E, W[0, ...]) if self.indices[0] == 0 else u
        if p <= SAFE_INDEX:
            return [u]

        growth = xp.max(backend.frobenius_norm(E[..., None, :]), axis=-1)
        result = xp.max(xp.abs(ldexp(backend, u, -border.size)), axis=(-2, -1))
        doubtful = (growth > _TOLERATED) & (growth > _TOLERATED * result)
        if not backend.bounds(doubtful, usual=[0])[0]:
            return [u]
        mask = doubtful[..., None, None]
        return [backend.when(doubtful, lambda u: xp.where(mask, by_phis(), u), u)]

    def expand(self, backend: Backend, *operands: Array, unshared: bool = False) -> Array:
        A, W, t = operands
        p, (n, m) = self.indices[-1], W.shape[-2:]
        if (k := self._first_tiny(backend, A)) < len(self.indices):
            high = Action(self.indices[k:])
            V, e = high._lifted_terms(backend, W[k:, ...], t)
            products = multiply(backend, backend.apply(Phi(high.indices, LIFTED), A * t), V)
            u = ldexp(backend, backend.xp.sum(products, axis=0, keepdims=True), e)
            return u + Action(self.indices[:k]).expand(backend, A, W[:k, ...], t) if k else u
        bordered = unshared and 0 < p <= SAFE_INDEX and m == 1 and n >= _BORDER_IN_PARTS_FROM
        time = Time.of(backend, A, t, linear=p < 2 and not bordered)
        X = time.scale(A)
        if not bordered:
            factors = [time] * p
            if p and time.unit is not None:
                terms = dict(zip(self.indices, members(backend, W), strict=True))
                terms, factors = time.shared_with(backend, terms)
                shape = terms[p].shape
                W = backend.xp.concat([backend.xp.broadcast_to(v, shape) for v in terms.values()])
            products = multiply(backend, time.phis(backend, X, self.indices, "auto"), W)
            return self._sum(members(backend, products), factors)
        border = self._border(backend, X, W, time.unit)
        E, u = border.parts(backend, time.phis(backend, border.matrix, (0,), "bordered"))
        return u + multiply(backend, E, W[:1, ...]) if self.indices[0] == 0 else u

    def _first_tiny(self, backend: Engine, A: Array) -> int:
        """The place of the first index whose φⱼ may underflow, where tʲφⱼ need not."""
        bits = backend.precision(A)
        if self.indices[-1] <= _NEVER_TINY or 0 in A.shape:
            return len(self.indices)
        return sum([lift(j, bits) <= MAX_EXPONENT[bits] // 4 for j in self.indices])

    def _lifted_terms(self, backend: Engine, W: Array, t: Array) -> tuple[Array, Array]:
        """(V, e), with 2ᵉ·V[i] = tʲ·W[i] over the lift of φⱼ; but w[0] stays as it is."""
        p, bits = self.indices[-1], backend.precision(W)

        def transposed(x: Array) -> Array:  # not all arrays have the attribute
            return x.mT if hasattr(x, "mT") else backend.xp.matrix_transpose(x)

        terms = {j: transposed(W[i, ...]) for i, j in enumerate(self.indices)}
        C, e = forcing(backend, terms, t[0, ...])
        V = [
            C[..., p - j] * (math.factorial(j - 1) / 2 ** lift(j, bits)) if j else v
            for j, v in terms.items()
        ]
        return transposed(backend.xp.stack(V)), transposed(e)[None, ...]

    def _sum(self, products: Sequence[Array], factors: list[Time]) -> Array:
        """Σᵢ tʲ·products[i], by Horner's rule, so that no power overflows on its own."""
        terms, total = dict(zip(self.indices, products, strict=True)), products[-1]
        for j in range(self.indices[-1] - 1, -1, -1):
            total = factors[j].scale(total)
            total = total + terms[j] if j in terms else total
        return total

    def _border(self, backend: Engine, X: Array, W: Array, t: Array) -> "_Border":
        xp, n, p = backend.xp, int(X.shape[-1]), self.indices[-1]
        terms = {j: W[i, ..., 0] for i, j in enumerate(self.indices)}
        C, e = forcing(backend, terms, t[0, ..., 0])
        size = e - n.bit_length()
        if 0 in terms:
            # Beside a far larger w[0], C's share of a gradient would underflow. They meet halfway.
            rise = xp.floor(backend.at_least(exponent(backend, terms[0], -1) - e, 0.0) / 2)
            C, e = ldexp(backend, C, -rise[..., None]), e + rise
        J = xp.broadcast_to(backend.constant(X, monomials, p, n), (*C.shape[:-2], p, n + p))
        M = xp.concat([xp.concat([X[0, ...], C], axis=-1), J], axis=-2)
        return _Border(M[None, ...], n, e[..., None], size[..., None])


class _Border(NamedTuple):
    matrix: Array  # [[X, C], [0, J]], as a stack of one
    n: int  # the order of X
    e: Array  # the exponent that was taken out of C
    size: Array  # that of the forcing's largest entry

    def parts(self, backend: Engine, F: Array) -> tuple[Array, Array]:
        """From the matrix's exponential, that of X, and the response to the forcing."""
        return F[..., : self.n, : self.n], ldexp(backend, F[..., : self.n, -1:], self.e)


def monomials(p: int, n: int = 0) -> list[list[float]]:
    """J, of order p, after n columns of zeros."""
    return [[float(k == i + 1) * (p - k) for k in range(-n, p)] for i in range(p)]


def forcing(backend: Engine, terms: dict[int, Array], t: Array) -> tuple[Array, Array]:
    """(C, e): the columns cₚ, …, c₁ over 2ᵉ, which leaves them a norm of about 1.

    So the size of w has no say in the scaling, and tʲ cannot overflow on its own. The terms
    have one shape (..., n), to which t broadcasts; e keeps a last axis of length 1.
    """
    xp, p = backend.xp, max(terms)
    t_size = exponent(backend, t, -1)
    t = ldexp(backend, t, -t_size)
    columns, sizes, largest = {}, {}, None
    weight, weight_size = t, t_size
    for j in range(1, p + 1):
        if j in terms:
            size = exponent(backend, terms[j], -1)
            columns[j], sizes[j] = weight * ldexp(backend, terms[j], -size), weight_size + size
            present = xp.any(terms[j] != 0, axis=-1, keepdims=True)
            size = xp.where(present, sizes[j], xp.full_like(sizes[j], -math.inf))
            largest = size if largest is None else xp.maximum(largest, size)
        shift = round(math.log2(math.factorial(j))) - round(math.log2(math.factorial(j - 1)))
        weight, weight_size = weight * t * (2.0**shift / j), weight_size + t_size - shift
        if j % _RESCALED_EVERY == 0:  # each factor of t may have halved it
            drift = exponent(backend, weight, -1)
            weight, weight_size = ldexp(backend, weight, -drift), weight_size + drift

    e = xp.where(xp.isfinite(largest), largest, xp.zeros_like(largest))
    e = e + int(terms[p].shape[-1]).bit_length()
    most = 2.0 * MAX_EXPONENT[backend.precision(t)] - 4  # only a zero column can reach it
    columns = {
        j: ldexp(backend, c, backend.at_most(sizes[j] - e, most)) for j, c in columns.items()
    }
    zero = xp.zeros_like(columns[p])
    return xp.stack([columns.get(j, zero) for j in range(p, 0, -1)], axis=-1), e
