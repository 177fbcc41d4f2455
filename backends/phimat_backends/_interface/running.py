"""Running operations: batches, derivatives and the library's settings."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from .aliases import Array, Arrays
from .engine import Engine
from .operation import Operation

Result = TypeVar("Result")  # an array, or a list of them


class Runner(Engine):
    """The way from the public functions into a kernel."""

    # Supply these where the library differentiates, or may lower the precision of products

    def apply(self, operation: Operation, *operands: Array) -> Array:
        """Run an operation, with its derivative rules attached if the library can use them."""
        first = operands[0]
        shape = operation.shape(*[x.shape for x in operands])
        if 0 in shape or 0 in first.shape:
            return self.xp.zeros(shape, dtype=first.dtype, device=self.device(first))
        with self.context(first):
            return self.walk(operation, operands)

    def context(self, like: Array) -> AbstractContextManager[Any]:
        """Inside it, products have full precision and overflow is silent."""
        return np.errstate(all="ignore")  # for the libraries that compute with NumPy

    def locally(self, function: Callable[..., Result], *operands: Array) -> Result:
        """A function that treats the members of a batch apart, on each process's share of them.

        The operands and the result, or each in a list of results, are shaped as an operation's;
        but the batch shapes may broadcast.
        """
        return function(*operands)

    # Tuning

    def will_expand(self, *operands: Array) -> bool:
        """Whether `apply` is sure to take a `Composite` apart, for these operands."""
        return False

    def apply_to_entries(self, operation: Operation, x: Array) -> Array:
        """The stack of an entrywise operation, with x's shape after its first axis."""
        return self.apply(operation, x[None, ..., None, None])[..., 0, 0]

    def only(self, stack: Array) -> Array:
        """The member of a stack of one."""
        return stack[0, ...]

    def split(self, x: Array, widths: Sequence[int]) -> list[Array]:
        """The matrices that stand side by side in x, each as an array of its own."""
        parts, start = [], 0
        for width in widths:
            parts.append(self.xp.asarray(x[..., start : start + width], copy=True))
            start += width
        return parts

    def walk(self, operation: Operation, operands: Arrays) -> Array:
        """Compute an operation over the batch in the way that suits the device."""
        return self.xp.stack(operation.compute(self, *operands))
