"""The adapter interface, implemented with the array API standard alone."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from ._norm_estimate import estimate_one_norm
from ._operation import Array, Arrays, Operation, Shape

Step: TypeAlias = Callable[[Any, Arrays, Arrays], Arrays]


class Backend:
    """Serves any array API library as it is. Other adapters override what they do better.

    The defaults suit an accelerator: whole batches, masks, and no host read but `bounds`.
    """

    def __init__(self, xp: Any) -> None:
        self.xp = xp
        self.name: str = xp.__name__.removeprefix("array_api_compat.").partition(".")[0]

    # Taking arrays in

    def device(self, x: Array) -> Any:
        """The `device=` argument that puts a new array beside x."""
        return x.device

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

    def itemsize(self, dtype: Any) -> int:
        """The bytes in a floating dtype, or in its real part."""
        return self.xp.finfo(dtype).bits // 8

    def is_sparse(self, x: object) -> bool:
        return False

    def dense(self, x: Array) -> Array:
        """The plain dense array that x stands for."""
        return x

    def entries(self, A: Array) -> Array:
        """Some dense array with the dtype and device of a sparse matrix."""
        return A.data

    def sparse(self, A: Array, dtype: Any) -> Array:
        """A sparse matrix in this dtype, and in the format that is best for `A @ v`."""
        return A.tocsr().astype(dtype)

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def is_complex(self, x: Array) -> bool:
        return x.dtype in (self.xp.complex64, self.xp.complex128)

    def precision(self, x: Array) -> int:
        """The bits in the significand of a single or double precision array."""
        return 24 if x.dtype in (self.xp.float32, self.xp.complex64) else 53

    def from_host(self, values: Any, dtype: Any, like: Array) -> Array:
        """A number, a list of them or a NumPy array, on the device of `like`."""
        return self.xp.asarray(values, dtype=dtype, device=self.device(like))

    def to_host(self, x: Array) -> Array:
        """A short vector as a NumPy array of doubles."""
        if not self.is_complex(x):
            return np.array(self.read(x))
        parts = self.xp.stack([self.xp.real(x), self.xp.imag(x)], axis=1)
        return np.array(self.read(self.xp.reshape(parts, (-1,)))).view(complex)

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        """`table(*args)` in the dtype of `like`, sent to its device once. Never write to it."""
        return _constant(self, like.dtype, self.device(like), table, args)

    def upload(self, values: Any, dtype: Any, device: Any) -> Array:
        """Host values as an array that may be kept from call to call."""
        return self.xp.asarray(np.asarray(values), dtype=dtype, device=device)

    # Running operations

    def apply(self, operation: Operation, *operands: Array) -> Array:
        """Run an operation, with its derivative rules attached if the library can use them."""
        first = operands[0]
        shape = operation.shape(*[x.shape for x in operands])
        if 0 in shape or 0 in first.shape:
            return self.xp.zeros(shape, dtype=first.dtype, device=self.device(first))
        with self.context(first):
            return self.walk(operation, operands)

    def walk(self, operation: Operation, operands: Arrays) -> Array:
        """Compute an operation over the batch in the way that suits the device."""
        return self.xp.stack(operation.compute(self, *operands))

    def context(self, like: Array) -> AbstractContextManager[Any]:
        """Inside it, products have full precision and overflow is silent."""
        return np.errstate(all="ignore")  # for the libraries that compute with NumPy

    def detach(self, x: Array) -> Array:
        """x as a constant for differentiation."""
        return x

    def is_tracked(self, x: Array) -> bool:
        """Whether x is being traced or differentiated."""
        return False

    # Control flow

    def on_host(self, x: Array) -> bool:
        """Whether reading x costs no synchronisation."""
        return False

    def bounds(self, *arrays: Array) -> list[float]:
        """The largest entry of each real array, in one host read; infinite under a tracer.

        The first array may hold anything, and a NaN there gives NaN. One or two more follow,
        of whole numbers from 0 to 255: the standard reads only scalars, so all share one.
        """
        xp = self.xp
        first, *rest = (xp.max(self.cast(x, arrays[0].dtype)) for x in arrays)
        z = complex(first + 1j * sum(x * 256**i for i, x in enumerate(rest)))
        return [z.real, *(z.imag // 256**i % 256 for i in range(len(rest)))]

    def read(self, x: Array) -> list[float]:
        """A short real vector, on the host."""
        return [float(x[i]) for i in range(x.shape[0])]

    def when(self, needed: Array, function: Callable[[Array], Array], x: Array) -> Array:
        """function(x); or x, at the adapter's choice, if no entry of `needed` is true."""
        return x if needed is False else function(x)

    def repeat(
        self, step: Step, counts: Array, most: float, state: Arrays, fixed: Arrays
    ) -> Arrays:
        """Run `state = step(level, state, fixed)` for level = count, …, 1, for each member.

        `counts` has the batch's shape, which leads every array's. `most` is from `bounds`.
        """
        for level in range(int(most), 0, -1):
            new = step(level, state, fixed)
            state = self.merge(counts >= level, new, state) if counts.ndim else new
        return state

    def merge(self, mask: Array, new: Arrays, old: Arrays) -> Arrays:
        """`new` for the members of the batch that `mask` picks, `old` for the rest."""
        return tuple(
            self.xp.where(mask[(..., *[None] * (x.ndim - mask.ndim))], x, y)
            for x, y in zip(new, old, strict=True)
        )

    def unfold(self, step: Callable[[Any, Array], Array], start: Array, indices: range) -> Array:
        """The matrices xⱼ = step(j, the one before), stacked by rising j on axis −3.

        The first index stands for `start`.
        """
        terms = [start]
        for j in indices[1:]:
            terms.append(step(j, terms[-1]))
        if len(terms) == 1:
            return start[..., None, :, :]
        return self.xp.stack(terms[:: indices.step], axis=-3)

    # Arithmetic

    def reshape(self, x: Array, shape: Shape) -> Array:
        return self.xp.reshape(x, shape)

    def matmul(self, X: Array, Y: Array) -> Array:
        return X @ Y

    def add_product(self, Z: Array, X: Array, Y: Array) -> Array:
        """Z + XY. Z may be overwritten."""
        return Z + self.matmul(X, Y)

    def solve(self, X: Array, Y: Array) -> Array:
        """X⁻¹Y, for arrays of one shape."""
        return self.xp.linalg.solve(X, Y)

    def powers(self, X: Array, highest: int) -> Array:
        """The stack Xʰⁱᵍʰᵉˢᵗ, …, X², X."""
        terms = {1: X}
        for k in range(2, highest + 1):
            terms[k] = self.matmul(terms[k // 2], terms[k - k // 2])
        return self.xp.stack([terms[k] for k in range(highest, 0, -1)])

    def combine(self, C: Array, stack: Array) -> Array:
        """The linear combinations Σₖ C[j, k]·stack[k], on the first axis."""
        flat = self.reshape(stack, (stack.shape[0], -1))
        return self.reshape(C @ flat, (C.shape[0], *stack.shape[1:]))

    def mix(self, C: Array, stack: Array) -> Array:
        """As `combine`, on axis −3."""
        *batch, k, rows, columns = stack.shape
        if k == 1:
            return C[..., None] * stack
        flat = self.reshape(stack, (*batch, k, rows * columns))
        return self.reshape(C @ flat, (*batch, C.shape[0], rows, columns))

    def multiply_each(self, stack: Array, Y: Array) -> Array:
        """Each matrix on axis −3 of `stack` times Y, as one tall product."""
        shape = stack.shape
        return self.reshape(
            self.matmul(self.reshape(stack, (*shape[:-3], -1, shape[-1])), Y), shape
        )

    def exp2(self, k: Array) -> Array:
        """2ᵏ exactly, for whole numbers held as floats; maybe zero below the normal range."""
        return 2.0**k

    def expm1(self, z: Array) -> Array:
        """eᶻ − 1, accurate near zero for complex z too."""
        return self.xp.expm1(z)

    def larger(self, x: Array, y: Array) -> Array:
        """The larger of two arrays, or NaN if either is."""
        return self.xp.maximum(x, y)

    def at_least(self, x: Array, floor: float) -> Array:
        """The larger of x and a number. NaN stays NaN."""
        return self.xp.maximum(x, self.xp.full_like(x, floor))

    def count_below(self, rising: Array, x: Array) -> Array:
        """For each entry of x, how many entries of a short sorted vector it exceeds; NaN all."""
        return self.xp.count_nonzero(~(x[..., None] <= rising), axis=-1)

    def row_sums(self, X: Array) -> Array:
        return self.xp.sum(X, axis=-1)

    def real(self, x: Array) -> Array:
        return self.xp.real(x) if self.is_complex(x) else x

    # Rows of a workspace

    def set_row(self, V: Array, k: int, row: Array) -> Array:
        """V with row k replaced. V may be overwritten."""
        V[k, ...] = row
        return V

    def rows(self, V: Array, start: int, stop: int) -> Array:
        """V[start:stop], and maybe some rows of zeros after them."""
        return V[start:stop, ...]

    # Diagonals

    def eye(self, like: Array, offset: int = 0, dtype: Any = None) -> Array:
        dtype = like.dtype if dtype is None else dtype
        return self.xp.eye(like.shape[-1], k=offset, dtype=dtype, device=self.device(like))

    def diagonal(self, X: Array, offset: int = 0) -> Array:
        """A diagonal of each matrix. It may be a view."""
        return self.xp.linalg.diagonal(X, offset=offset)

    def trace(self, X: Array) -> Array:
        return self.row_sums(self.diagonal(X))

    def set_diagonal(self, X: Array, values: Array, offset: int = 0) -> Array:
        """X with its diagonal −1, 0 or 1 replaced. X may be overwritten."""
        if offset:
            values = self.xp.concat([values, values[..., :1]], axis=-1)
        spread = values[..., None, :] if offset < 0 else values[..., :, None]
        return self.xp.where(self.eye(X, offset, self.xp.bool), spread, X)

    def add_identity(self, X: Array, c: Array | float) -> Array:
        """X + cI, where c broadcasts against the diagonals. X may be overwritten."""
        return X + (c if isinstance(c, float) else c[..., None]) * self.eye(X)

    # Norms

    def one_norm(self, X: Array) -> Array:
        return self.xp.max(self.xp.sum(self.xp.abs(X), axis=-2), axis=-1)

    def frobenius_norm(self, X: Array) -> Array:
        """The plain formula, which overflows once the squares do."""
        size = self.xp.abs(X) if self.is_complex(X) else X
        return self.xp.sqrt(self.xp.sum(size * size, axis=(-2, -1)))

    estimate_one_norm = estimate_one_norm


@lru_cache(maxsize=512)
def _constant(
    backend: Backend, dtype: Any, device: Any, table: Callable[..., Any], args: tuple[Hashable, ...]
) -> Array:
    return backend.upload(table(*args), dtype, device)
