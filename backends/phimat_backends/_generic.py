"""Any other library that offers `__array_namespace__`, and may follow the standard only in part.

A call fails only for what it needs itself, and then with an error that names the lack.
"""

from collections.abc import Sequence
from typing import Any

from ._interface import Backend
from ._interface.engine import Array

_ATTRIBUTES = ("device", "dtype", "ndim", "shape", "mT")  # of arrays, which nearly all calls need


class GenericBackend(Backend):
    def __init__(self, xp: Any, example: Array) -> None:
        name = getattr(xp, "__name__", type(example).__module__)
        super().__init__(_Checked(xp, name))
        for attribute in _ATTRIBUTES:
            # `mT` may raise for a vector, so the class is asked first.
            if not hasattr(type(example), attribute) and not _answers(example, attribute):
                raise _lack(name, f"the attribute .{attribute} on its arrays")

        def dtypes(*names: str) -> list[Any]:
            return [getattr(xp, name) for name in names if hasattr(xp, name)]

        self._complex = dtypes("complex64", "complex128")
        self._single = dtypes("float32", "complex64")

    def is_complex(self, x: Array) -> bool:
        return x.dtype in self._complex

    def precision(self, x: Array) -> int:
        return 24 if x.dtype in self._single else 53

    def bounds(self, *arrays: Array, usual: Sequence[float] = ()) -> list[float]:
        if len(self._complex) == 2:  # then one complex number carries them all
            return super().bounds(*arrays)
        return [float(self.xp.max(self.cast(x, arrays[0].dtype))) for x in arrays]


class _Checked:
    """A namespace whose missing names raise a TypeError."""

    def __init__(self, namespace: Any, name: str) -> None:
        self._namespace, self.__name__ = namespace, name

    def __getattr__(self, attribute: str) -> Any:
        path = f"{self.__name__}.{attribute}"
        if not hasattr(self._namespace, attribute):
            raise _lack(self.__name__, path)
        found = getattr(self._namespace, attribute)
        return _Checked(found, path) if attribute == "linalg" else found


def _answers(x: Array, attribute: str) -> bool:
    try:
        return hasattr(x, attribute)
    except ValueError:
        return True


def _lack(module: str, what: str) -> TypeError:
    return TypeError(
        f"{module.partition('.')[0]} lacks {what}, which is in the array API standard and which "
        "this call needs; convert the arrays to NumPy, PyTorch, JAX or CuPy"
    )
