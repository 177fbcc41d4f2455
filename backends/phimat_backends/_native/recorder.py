"""An engine that computes nothing, and writes down what a kernel asks of it."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from phimat_backends._interface.engine import Array, Engine, LoopBody, Shape, Tree, each
from phimat_backends._interface.operation import Operation

from . import namespace as xp
from .complex import Complex, as_complex, from_parts, multiply, parts, partwise
from .real import Real, apply, constant, number, solve
from .tape import CONSTANTS, Tape


class _Probed(Exception):
    pass


class Recorder(Engine):
    """Records for one member, which may have others beside it in `lanes`.

    It assumes the `usual` bounds behind guards, except the last `doubts` of them. A `probe` ends
    at the first guards, so that data which fails them does not wait for a tape that it cannot use.
    """

    def __init__(self, dtype: Any, lanes: int, doubts: int, probe: bool = False) -> None:
        super().__init__(xp)
        self.probe = probe
        self.tape, self.dtype, self.lanes, self.doubts = Tape(dtype), dtype, lanes, doubts

    def record(self, operation: Operation, extents: Sequence[Shape]) -> Tape:
        """The tape for operands of these shapes (stack, rows, columns)."""
        operands = []
        for buffer, extent in enumerate(extents, 1):
            loaded = [number(self.tape, 0).new(extent) for _ in range(1 + (self.dtype.kind == "c"))]
            for part, x in enumerate(loaded):
                self.tape.emit("LOAD", x).link = 2 * buffer + part
            operands.append(from_parts(loaded))
        try:
            members = operation.compute(self, *operands)
        except _Probed:
            self.tape.emit("STOP", None)
            return self.tape
        for index, member in enumerate(members):
            for part, x in enumerate(parts(self.cast(member, self.dtype))):
                step = self.tape.emit("STORE", None, _variable(x)[None])
                step.link, step.index = part, index
        return self.tape

    # Control flow

    def on_host(self, x: Array) -> bool:
        return True

    def bounds(self, *arrays: Array, usual: Sequence[float] = ()) -> list[float]:
        found = [math.inf] * len(arrays)
        if not usual:
            return found
        for i, x in enumerate(arrays[: max(len(arrays) - self.doubts, 0)]):
            if x.block is not CONSTANTS and usual[i] < math.inf:
                self.tape.emit("GUARD", None, xp.any(~(x <= usual[i])))
                found[i] = usual[i]
        if self.probe:
            raise _Probed
        return found

    def when(self, needed: Array, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        if isinstance(needed, bool):
            return function(x) if needed else x
        x = each(self._writable, x)
        result = each(lambda a: partwise(lambda part: part.new(part.shape), self.tape, a), x)
        skip = self.tape.emit("UNLESS", None, _variable(xp.any(needed)))
        for z, y in self._assignments(result, function(x), x):
            self.tape.emit("COPY", z, y)
        leave = self.tape.emit("JUMP", None)
        self.tape.label(skip)
        for z, y in zip(_leaves(result), _leaves(x), strict=True):
            self.tape.emit("MOVE", z, y)
        self.tape.label(leave)
        return result

    def repeat(self, step: LoopBody, counts: Array, most: float, state: Tree, fixed: Any) -> Tree:
        state = each(lambda x: partwise(Real.copy, self.tape, x), state)
        level = counts.new(())
        enter, top = self.tape.emit("ENTER", level, _variable(counts)), self.tape.label()
        pairs = self._assignments(state, step(level, state, fixed), state)
        busy = counts >= level
        for z, y in pairs:
            if self.lanes == 1:
                self.tape.emit("COPY", z, y)
            else:
                self.tape.emit("WHERE", z, busy, y, z)
        self.tape.emit("AGAIN", level).target = top
        self.tape.label(enter)
        return state

    def _assignments(self, targets: Tree, values: Tree, old: Tree) -> list[tuple[Real, Real]]:
        """Pairs that are safe to copy in turn, although `targets` may lie where `old` does."""
        at_risk = [x.block for x in _leaves(old)]
        values = each(lambda x, like: self.cast(x, like.dtype), values, old)
        return [
            (z, y.copy() if y.block in at_risk and not y.is_same(x) else y)
            for z, y, x in zip(_leaves(targets), _leaves(values), _leaves(old), strict=True)
        ]

    # Arithmetic

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        values = _table(table, args)
        if values.dtype.kind == "c":
            return Complex(constant(self.tape, values.real), constant(self.tape, values.imag))
        return self.cast(constant(self.tape, values), like.dtype)

    def cast(self, x: Array, dtype: Any) -> Array:
        return as_complex(self.tape, x) if np.dtype(dtype).kind == "c" else x

    def is_complex(self, x: Array) -> bool:
        return type(x) is Complex

    def precision(self, x: Array) -> int:
        return 24 if self.tape.real.itemsize == 4 else 53

    def exp2(self, k: Array) -> Array:
        return apply("EXP2", k)

    def scale(self, X: Array, factors: Array) -> Array:
        X = self._writable(X)
        for x in parts(X):
            self.tape.emit("MUL", x, x, factors)
        return X

    def matmul(self, X: Array, Y: Array) -> Array:
        return multiply(X, Y)

    def add_product(self, Z: Array, X: Array, Y: Array) -> Array:
        return multiply(X, Y, Z)

    def add_multiples(self, stack: Array, weights: Array, X: Array) -> Array:
        if type(stack) is Complex and parts(weights)[1].is_zero():  # so that each sum is fused
            halves = zip(parts(stack), parts(X), strict=True)
            return Complex(*[self.add_multiples(z, weights.real, x) for z, x in halves])
        return super().add_multiples(stack, weights, X)

    def solve(self, X: Array, Y: Array) -> Array:
        return from_parts(solve(parts(xp.concat([X, Y], axis=-1))))

    def diagonal(self, X: Array, offset: int = 0) -> Array:
        return partwise(lambda part: part.diagonal(offset), self.tape, X)

    def set_diagonal(self, X: Array, values: Array, offset: int = 0) -> Array:
        X = self._writable(X)
        for z, x in zip(parts(X), parts(self.cast(values, X.dtype)), strict=True):
            self.tape.emit("COPY", z.diagonal(offset), x)
        return X

    def add_identity(self, X: Array, c: Array | float) -> Array:
        X = self._writable(X)
        for z, x in zip(parts(X), parts(as_complex(self.tape, c)), strict=False):
            if not x.is_zero():
                self.tape.emit("ADD", z.diagonal(0), z.diagonal(0), x)
        return X

    def sum_of_sizes(self, X: Array) -> Array:
        return xp.sum(abs(X), axis=(-2, -1))

    def frobenius_norm(self, X: Array) -> Array:
        if self.lanes > 1 and X.shape[-1] > 4 and X.shape[-1] * X.shape[-2] % 4 == 0:
            X = xp.reshape(
                X, (*X.shape[:-2], -1, 4)
            )  # which the machine reads in the memory's order
        first, *second = (xp.sum(x * x, axis=(-2, -1)) for x in parts(X))
        return xp.sqrt(sum(second, first))

    def _writable(self, X: Array) -> Array:
        return partwise(lambda part: part if part.is_writable() else part.copy(), self.tape, X)


def _variable(x: Real) -> Real:
    """x in the workspace, where each lane has its own."""
    return x.copy() if x.block is CONSTANTS else x


def _leaves(tree: Any) -> list[Real]:
    found: list[Real] = []
    each(lambda x: found.extend(parts(x)), tree)
    return found


@lru_cache(maxsize=256)
def _table(table: Callable[..., Any], args: tuple[Hashable, ...]) -> Array:
    return np.asarray(table(*args))
