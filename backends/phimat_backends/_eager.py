"""What the libraries with mutable arrays share: updates in place, and cache-sized chunks."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from ._interface import Backend
from ._interface.engine import Array, Arrays, LoopBody, Shape, Tree, each
from ._interface.operation import Operation


class EagerBackend(Backend):
    """For libraries with NumPy's views, index assignment and `out=`."""

    chunk_bytes = 1 << 19  # of one matrix per member; a kernel holds some tens of these

    def bounds(self, *arrays: Array, usual: Sequence[float] = ()) -> list[float]:
        if self.on_host(arrays[0]):
            return [float(x.max() if x.ndim else x) for x in arrays]
        alike = len({x.shape for x in arrays}) == 1
        stack = self.xp.stack(arrays if alike else [x.max() for x in arrays])  # which promotes
        return (self.xp.max(stack.reshape(len(arrays), -1), axis=1) if alike else stack).tolist()

    def contiguous(self, x: Array) -> Array:
        return self.xp.ascontiguousarray(x)

    def empty(self, shape: Shape, like: Array) -> Array:
        return self.xp.empty(shape, dtype=like.dtype)

    def temporary(self, shape: Shape, like: Array) -> Array:
        """As `empty`, for an array that the caller will never see."""
        return self.empty(shape, like)

    def replay(self, operation: Operation, operands: Arrays) -> Array | None:
        """The result from the tape machine or a device kernel, if one serves these operands."""
        return None

    def apply(self, operation: Operation, *operands: Array) -> Array:
        result = self.replay(operation, operands)
        return super().apply(operation, *operands) if result is None else result

    def walk(self, operation: Operation, operands: Arrays) -> Array:
        first = operands[0]
        shape, count = operation.shape(*[x.shape for x in operands]), math.prod(first.shape[1:-2])
        if first.ndim <= 4 and not self.on_host(first):  # one launch, and no view is returned
            return self.contiguous(self.xp.stack(self._members(operation, operands)))
        result = self.empty(shape, first)
        if first.ndim == 3:
            self._fill(result, operation, operands)
            return result
        out, *flat = (x.reshape(x.shape[0], count, *x.shape[-2:]) for x in (result, *operands))
        size = count
        if self.on_host(first):
            chunks = math.ceil(math.prod(first.shape[1:]) * first.itemsize / self.chunk_bytes)
            size = math.ceil(count / chunks)
        for start in range(0, count, size):
            chunk = start if size == 1 else slice(start, start + size)
            self._fill(out[:, chunk], operation, tuple(x[:, chunk] for x in flat))
        return result

    def _members(self, operation: Operation, operands: Sequence[Array]) -> Sequence[Array]:
        # One memory order gives one order of summation, and so the same bits for any strides.
        return operation.compute(self, *map(self.contiguous, operands))

    def _fill(self, out: Array, operation: Operation, operands: Arrays) -> None:
        for i, member in enumerate(self._members(operation, operands)):
            out[i] = member

    def when(self, needed: Array, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        if not isinstance(needed, bool) and self.on_host(needed) and not needed.any():
            return x
        return super().when(needed, function, x)

    def repeat(self, step: LoopBody, counts: Array, most: float, state: Tree, fixed: Any) -> Tree:
        if counts.ndim == 0 or most == 0 or not self.on_host(counts):
            return super().repeat(step, counts, most, state, fixed)
        # Sorted by falling count, the members at work on any level are a leading slice.
        falling = -np.asarray(counts).astype(np.int16)  # short integers take a radix sort
        order = falling.argsort(kind="stable")[: np.count_nonzero(falling)]
        busy = falling[order].searchsorted(-np.arange(most + 1), side="right").tolist()
        index = self.xp.asarray(order, device=self.device(counts))
        work, fixed = (each(lambda x: self.take(x, index), tree) for tree in (state, fixed))
        for level in range(int(most), 0, -1):
            if busy[level] == len(order):
                work = step(level, work, fixed)
                continue
            leading = itemgetter(slice(busy[level]))
            head = each(leading, work)
            each(_overwrite, head, step(level, head, each(leading, fixed)))
        each(lambda x, y: self.put(x, index, y), state, work)
        return state

    def take(self, x: Array, index: Array) -> Array:
        return x.take(index, 0)

    def put(self, x: Array, index: Array, values: Array) -> None:
        x[index] = values

    def powers(self, X: Array, highest: int) -> Array:
        stack = self.temporary((highest, *X.shape), X)
        terms = list(stack)  # Xᵏ is terms[−k]
        terms[-1][...] = X
        for k in range(2, highest + 1):
            self.matmul(terms[-(k // 2)], terms[k // 2 - k], out=terms[-k])
        return stack

    def matmul(self, X: Array, Y: Array, out: Array = None) -> Array:
        return self.xp.matmul(X, Y, out=out)

    def add_product(self, Z: Array, X: Array, Y: Array) -> Array:
        Z += self.matmul(X, Y)
        return Z

    def add_multiples(self, stack: Array, weights: Array, X: Array) -> Array:
        if not self.on_host(X):
            return super().add_multiples(stack, weights, X)
        for Z, weight in zip(stack, weights.tolist(), strict=True):
            Z += X if weight == 1 else self.xp.multiply(X, weight, out=self.temporary(X.shape, X))
        return stack

    def reshape(self, x: Array, shape: Shape) -> Array:
        return x.reshape(shape)

    def diagonal(self, X: Array, offset: int = 0) -> Array:
        return X.diagonal(offset, -2, -1)

    def set_diagonal(self, X: Array, values: Array, offset: int = 0) -> Array:
        self.diagonal(X, offset)[...] = values
        return X

    def add_identity(self, X: Array, c: Array | float) -> Array:
        diagonal = self.diagonal(X)
        diagonal += c
        return X


def _overwrite(x: Array, values: Array) -> None:
    x[...] = values
