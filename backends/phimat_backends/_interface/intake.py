"""Taking arrays in: what a user's array is, and the way to and from the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .aliases import Array
from .engine import Arithmetic


class Intake(Arithmetic):
    """The defaults serve any library that follows the standard and does not trace."""

    # Supply this where the library traces or differentiates

    def is_tracked(self, x: Array) -> bool:
        """Whether x is being traced or differentiated."""
        return False

    # It answers these too, unless the library can tell more

    def may_vary(self, x: Array) -> bool:
        """Whether a derivative in x may be taken."""
        return self.is_tracked(x)

    def is_observed(self, x: Array) -> bool:
        """Whether x is tracked or even watched, so that its values must not steer a call."""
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

    def read(self, x: Array) -> list[float]:
        """A short real vector, on the host."""
        return [float(x[i]) for i in range(x.shape[0])]
