"""The public functions' types. Other libraries' arrays are known by their methods, not by name.

A result has the type `T` of an argument that is `Foreign[T]`. Without one it is NumPy's.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")
_T_co = TypeVar("_T_co", covariant=True)
if TYPE_CHECKING:  # a default lets a generic class be named bare; checkers bring this module along
    import typing_extensions

    Field = typing_extensions.TypeVar("Field", default=Any)
else:
    Field = TypeVar("Field")


class _Standard(Protocol[_T_co]):
    """An array of the array API standard. NumPy's is none here: it admits only some versions."""

    def __array_namespace__(self, *, api_version: str | None = None) -> Any: ...
    def __neg__(self) -> _T_co: ...


class _Differentiable(Protocol[_T_co]):
    def detach(self) -> _T_co: ...


class _Lazy(Protocol[_T_co]):
    def compute(self) -> Any: ...
    def __neg__(self) -> _T_co: ...


Foreign: TypeAlias = _Standard[T] | _Differentiable[T] | _Lazy[T]
NumPyArray: TypeAlias = np.ndarray[tuple[Any, ...], np.dtype[Any]]

Index: TypeAlias = int | np.integer[Any] | Sequence[int] | np.ndarray[Any, Any]
Method: TypeAlias = Literal["auto", "pade"]
Holding: TypeAlias = Literal["zero", "first"]
