"""The names of types. Arrays of several libraries share none of their own."""

from collections.abc import Callable
from typing import Any, TypeAlias

Array: TypeAlias = Any
Arrays: TypeAlias = tuple[Array, ...]
Shape: TypeAlias = tuple[int, ...]
Apply: TypeAlias = Callable[..., Array]  # (operation, *operands) -> result
Operator: TypeAlias = Callable[[Array], Array]  # v -> Av
