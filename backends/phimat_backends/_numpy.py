"""NumPy. Its own namespace follows the standard, and imports faster than a wrapper of it.

Nothing here calls scipy.linalg: its BLAS has a second thread pool, which fights NumPy's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._eager import EagerBackend
from ._interface import Backend
from ._interface.engine import Array, Arrays, Shape, Tree
from ._interface.operation import Operation
from ._native import settings
from ._native.programs import prepare
from ._native.threads import thread_limit
from ._scipy import SciPySparse
from ._workspace import SMALLEST, borrow, trim

_COMPLEX = frozenset("FDG")
_SINGLE = frozenset("fF")
# OpenBLAS gives a longer thin or dot product to its threads, which then spin and slow what follows.
_STRIP = 6144
_UFUNCS: dict[str, Any] = {"sum": np.add, "max": np.maximum}


class NumPyBackend(SciPySparse, EagerBackend):
    def device(self, x: Array) -> Any:
        return None

    def kind(self, dtype: Any) -> str:
        if dtype.char in "gG":
            return "long"
        if dtype.kind in "biu":
            return "integer"
        if dtype.kind == "c":
            return "complex"
        # bfloat16 and its kin come from extension packages, as a void kind.
        return "real" if dtype.kind == "f" or "float" in dtype.name else "other"

    def dense(self, x: Array) -> Array:
        x = x.toarray() if self.is_sparse(x) else np.asarray(x)
        return x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))

    def is_complex(self, x: Array) -> bool:
        return x.dtype.char in _COMPLEX

    def precision(self, x: Array) -> int:
        return 24 if x.dtype.char in _SINGLE else 53

    def replay(self, operation: Operation, operands: Arrays) -> Array | None:
        variant, first = settings.variant, operands[0]
        if len(operands) == 1:  # a small call is mostly such lines as these
            launch = prepare(variant, operation, first.dtype, first.shape)
        else:
            launch = prepare(variant, operation, first.dtype, *[x.shape for x in operands])
        if not launch:
            return None
        result = np.empty(launch.shape, launch.recording.dtype)
        return result if launch.recording.run(thread_limit, result, *operands) else None

    def walk(self, operation: Operation, operands: Arrays) -> Array:
        try:
            return super().walk(operation, operands)
        finally:
            trim()

    def on_host(self, x: Array) -> bool:
        return True

    def temporary(self, shape: Shape, like: Array) -> Array:
        return borrow(shape, like.dtype)

    def matmul(self, X: Array, Y: Array, out: Array = None) -> Array:
        if out is None and X.nbytes >= SMALLEST and _stacked_alike(X, Y):
            out = borrow((*X.shape[:-1], Y.shape[-1]), X.dtype)
        # For one pair of matrices, dot has half the overhead of matmul.
        return X.dot(Y, out) if X.ndim == 2 == Y.ndim else np.matmul(X, Y, out)

    def stack(self, matrices: list[Array]) -> Array:
        first = matrices[0]
        result = borrow((*first.shape[:-2], len(matrices), *first.shape[-2:]), first.dtype)
        for k, M in enumerate(matrices):
            result[..., k, :, :] = M
        return result

    def mix(self, C: Array, stack: Array) -> Array:
        if stack.nbytes < SMALLEST or C.shape[1] == 1:
            return super().mix(C, stack)
        flat = stack.reshape(*stack.shape[:-2], -1)
        result = borrow((*flat.shape[:-2], len(C), flat.shape[-1]), flat.dtype)
        return np.matmul(C, flat, result).reshape(*result.shape[:-1], *stack.shape[-2:])

    def combine(self, C: Array, stack: Array) -> Array:
        flat = stack.reshape(len(stack), -1)
        if flat.shape[1] <= _STRIP:
            return C.dot(flat).reshape(len(C), *stack.shape[1:])
        result = borrow((len(C), flat.shape[1]), flat.dtype)
        for start in range(0, flat.shape[1], _STRIP):
            np.matmul(C, flat[:, start : start + _STRIP], result[:, start : start + _STRIP])
        return result.reshape(len(C), *stack.shape[1:])

    def diagonal(self, X: Array, offset: int = 0) -> Array:
        view = X.diagonal(offset, -2, -1)
        view.setflags(X.flags.writeable)
        return view

    def exp2(self, k: Array) -> Array:
        return 2.0**k if k.size < 32 else np.ldexp(k.dtype.type(1), k.astype(np.intc))

    # One matrix's norms and one equation's step are scalars, on which Python beats a ufunc.

    def at_least(self, x: Array, floor: Array | float) -> Array:
        if x.ndim or getattr(floor, "ndim", 0):
            return np.maximum(x, floor)
        return x.dtype.type(floor) if x < floor or floor != floor else x

    def choose(self, mask: Array, new: Tree, old: Tree) -> Tree:
        return super().choose(mask, new, old) if mask.ndim else new if mask else old

    def if_anywhere(self, mask: Array, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        return function(x) if (mask.any() if mask.ndim else mask) else x

    def reduce(self, name: str, x: Array, axes: tuple[int, ...] | None) -> Array:
        return _UFUNCS[name].reduce(x, axes, None, None, axes is not None)

    def unstack(self, x: Array) -> Sequence[Array]:
        return list(x)

    def row_sums(self, X: Array) -> Array:
        # A reduction is slow to start on each of many short rows.
        return np.einsum("...i->...", X) if X.ndim > 1 else np.add.reduce(X)

    def one_norm(self, X: Array) -> Array:
        size = np.abs(X, borrow(X.shape, X.real.dtype))
        return (np.ones(X.shape[-2], size.dtype) @ size).max(axis=-1)

    def frobenius_norm(self, X: Array) -> Array:
        flat = X.reshape(*X.shape[:-2], X.shape[-2] * X.shape[-1])
        if flat.shape[-1] <= _STRIP:
            return np.sqrt(np.vecdot(flat, flat).real)
        whole = flat.shape[-1] // _STRIP * _STRIP
        strips, rest = (
            flat[..., :whole].reshape(*flat.shape[:-1], whole // _STRIP, _STRIP),
            flat[..., whole:],
        )
        return np.sqrt((np.vecdot(strips, strips).sum(-1) + np.vecdot(rest, rest)).real)


def _stacked_alike(X: Array, Y: Array) -> bool:
    return X.ndim == Y.ndim > 1 and X.shape[:-2] == Y.shape[:-2] and X.dtype == Y.dtype


NUMPY: Backend = NumPyBackend(np)
