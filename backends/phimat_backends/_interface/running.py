"""The border of an adapter: taking a user's arrays in, and running operations on them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from .engine import Arithmetic, Array, Arrays, Engine
from .operation import Operation


class Intake(Arithmetic):
    """The defaults serve any library that follows the standard and does not trace."""

    # Supply this where the library traces or differentiates

    def is_tracked(self, x: Array) -> bool:
        """Whether x is being traced or differentiated."""
        return False

    # It answers this too, unless the library can tell more

    def may_vary(self, x: Array) -> bool:
        """Whether a derivative in x may be taken."""
        return self.is_tracked(x)

    def unrecorded(self, name: str, work: Callable[[], Array]) -> Array:
        """The result of work that reads values, with an error for whoever would replay it."""
        return work()

    # Supply these where it strays from the standard

    def default_dtype(self, like: Array, kind: str) -> Any:
        """The library's default "real floating" or "integral" dtype on the device of `like`."""
        return self.xp.__array_namespace_info__().default_dtypes(device=self.device(like))[kind]

    def kind(self, dtype: Any) -> str:
        """One of "integer" (booleans too), "real", "complex", "long" (double) and "other"."""
        if self.xp.isdtype(dtype, ("bool", "integral")):
            return "integer"
        if self.xp.isdtype(dtype, "real floating"):
            return "real"
        return "complex" if self.xp.isdtype(dtype, "complex floating") else "other"

    def dense(self, x: Array) -> Array:
        """The plain dense array that x stands for."""
        return x

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        """A number, a list of them or a NumPy array, on the device of `like`."""
        with np.errstate(all="ignore"):  # as in `cast`
            return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def beside(self, x: Array, like: Array) -> Array:
        """One of the library's arrays on the device of `like`. Derivatives pass through."""
        device = self.device(like)
        return x if self.device(x) == device else self.xp.asarray(x, device=device)

    # Tuning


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
