"""The discrete-time system for an input that is held between samples, as one operation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from phimat_backends import Array, Backend, Composite, Engine, Shape

from .flow import Time
from .operations import Phi
from .products import members, multiply

_CLEARLY = 4.0  # the factor by which the longer formula's terms must be the smaller


@dataclass(frozen=True)
class Hold(Composite):
    """(A, B, dt) ↦ [Ad, Bd] side by side if `order` is 0, or [Ad, B0, B1] if it is 1."""

    order: int

    def shape(self, *shapes: Shape) -> Shape:
        return (*shapes[0][:-1], sum(self.widths(*shapes[1][-2:])))

    def widths(self, n: int, m: int) -> list[int]:
        return [n, m, m] if self.order else [n, m]

    def compute(self, backend: Engine, *operands: Array) -> Sequence[Array]:
        A, B, dt = operands
        F = Phi(tuple(range(self.order + 2))).compute(backend, A * dt)
        inputs = _inputs(backend, backend.matmul, F, B[0, ...], Time(dt[0, ...], None))
        return [backend.xp.concat([F[0], *inputs], axis=-1)]

    def expand(self, backend: Backend, *operands: Array, unshared: bool = False) -> Array:
        return backend.xp.concat(self.matrices(backend, *operands), axis=-1)

    def matrices(self, backend: Backend, A: Array, B: Array, dt: Array) -> list[Array]:
        """The parts of the result, each as a stack of one."""
        xp, time = backend.xp, Time.of(backend, A, dt, linear=self.order == 0)
        stack = time.phis(backend, time.scale(A), tuple(range(self.order + 2)), "auto")
        F = members(backend, stack)
        inputs = _inputs(backend, partial(multiply, backend), F, B, time)
        Ad = xp.broadcast_to(F[0], (*inputs[0].shape[:-1], A.shape[-1]))
        return [Ad * 1.0, *inputs]  # a copy, which the caller may change


def _inputs(
    backend: Engine, times: Callable[[Array, Array], Array], F: Sequence[Array], B: Array, dt: Time
) -> list[Array]:
    """[Bd] from F = [φ₀, φ₁], or [B0, B1] from [φ₀, φ₁, φ₂]; each φⱼ with the factor paceʲ."""
    terms, (dt,) = dt.shared_with(backend, {1: B})
    xp, B = backend.xp, terms[1]
    Bd = dt.scale(times(F[1], B))
    if len(F) == 2:
        return [Bd]
    B1, driven = dt.scale(times(F[2], B)), Bd
    if dt.pace is not None:
        B1, driven = B1 / dt.pace, Bd / dt.pace

    # φ₁ − φ₂ cancels for the modes that die out in the step, and its equal φ₁² − φ₀φ₂ for those
    # that grow. Each entry takes the one with the smaller terms, whatever the states' units.
    P0, P1, Rd, R1 = (xp.abs(backend.detach(M)) for M in (F[0], F[1], Bd, B1))
    settled = _CLEARLY * (backend.matmul(P1, Rd) + backend.matmul(P0, R1)) < Rd + R1
    B0 = xp.where(settled, times(F[1], driven) - times(F[0], B1), Bd - B1)
    if dt.pace is None:
        return [B0, B1]
    # Likewise B1's slope, which is B0/dt. Its value is better as it stands.
    other = Bd - B0
    return [B0, xp.where(settled, backend.detach(B1) + (other - backend.detach(other)), B1)]
