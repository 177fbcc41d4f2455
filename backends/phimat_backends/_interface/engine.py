"""The engine: all that a kernel sees of an adapter, besides the standard's own functions in `xp`.

That is some arithmetic, and the few ways in which a kernel's course may depend on its data.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any  # arrays of several libraries share no type
Arrays: TypeAlias = tuple[Array, ...]
Shape: TypeAlias = tuple[int, ...]
Apply: TypeAlias = Callable[..., Array]  # (operation, *operands) -> result
Operator: TypeAlias = Callable[[Array], Array]  # v -> Av


LoopBody: TypeAlias = Callable[[Any, Any, Any], Any]  # (level, state, fixed) -> state
Tree = TypeVar("Tree")  # an array, None, or a list or named tuple of trees


def each(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """The tree of `function`'s values on the corresponding arrays of some trees."""
    if isinstance(tree, (tuple, list)):
        branches = [each(function, *alike) for alike in zip(tree, *others, strict=True)]
        return branches if isinstance(tree, list) else type(tree)(*branches)
    return None if tree is None else function(tree, *others)


class Arithmetic:
    """Only the first group can be wrong for a library. All the others tune."""

    def __init__(self, xp: Any) -> None:
        self.xp = xp
        self.name = getattr(xp, "__name__", "").removeprefix("array_api_compat.").partition(".")[0]

    # Supply these where the library traces, differentiates or strays from the standard

    def device(self, x: Array) -> Any:
        """The `device=` argument that puts a new array beside x."""
        return x.device

    def detach(self, x: Array) -> Array:
        """x as a constant for differentiation."""
        return x

    def constant(self, like: Array, table: Callable[..., Any], *args: Hashable) -> Array:
        """`table(*args)` in the dtype of `like`, sent to its device once. Never write to it."""
        return _constant(self, like.dtype, self.device(like), table, args)

    def upload(self, values: Any, dtype: Any, device: Any) -> Array:
        """Host values as an array that may be kept from call to call."""
        return self.xp.asarray(np.asarray(values), dtype=dtype, device=device)

    def exp2(self, k: Array) -> Array:
        """2ᵏ exactly, for whole numbers held as floats; maybe zero below the normal range."""
        return 2.0**k

    # Tuning: dtypes and entries

    def cast(self, x: Array, dtype: Any) -> Array:
        if x.dtype == dtype:
            return x
        with np.errstate(all="ignore"):  # for the libraries that round with NumPy
            return self.xp.astype(x, dtype)

    def is_complex(self, x: Array) -> bool:
        return x.dtype in (self.xp.complex64, self.xp.complex128)

    def precision(self, x: Array) -> int:
        """The bits in the significand of a single or double precision array."""
        return 24 if x.dtype in (self.xp.float32, self.xp.complex64) else 53

    def reshape(self, x: Array, shape: Shape) -> Array:
        return self.xp.reshape(x, shape)

    def scale(self, X: Array, factors: Array) -> Array:
        """X times real factors that broadcast against it. X may be overwritten."""
        X *= factors
        return X

    def at_least(self, x: Array, floor: Array | float) -> Array:
        """The larger of x and an array or a number, or NaN if either is."""
        is_number = isinstance(floor, (int, float))
        return self.xp.maximum(x, self.xp.full_like(x, floor) if is_number else floor)

    def at_most(self, x: Array, ceiling: float) -> Array:
        """The smaller of x and a number. NaN stays NaN."""
        return self.xp.minimum(x, self.xp.full_like(x, ceiling))

    def horner(self, x: Array, coefficients: tuple[float, ...]) -> Array:
        """Σ cᵢxⁱ for each entry of x. There are at least two coefficients, lowest first."""
        total: Array = coefficients[-1]
        for c in coefficients[-2::-1]:
            total = total * x + c
        return total

    # Tuning: products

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

    def stack(self, matrices: list[Array]) -> Array:
        """A new array with these on axis −3."""
        return self.xp.stack(matrices, axis=-3)

    def combine(self, C: Array, stack: Array) -> Array:
        """The linear combinations Σₖ C[j, k]·stack[k], on the first axis."""
        flat = self.reshape(stack, (stack.shape[0], -1))
        return self.reshape(C @ flat, (C.shape[0], *stack.shape[1:]))

    def add_multiples(self, stack: Array, weights: Array, X: Array) -> Array:
        """stack[k] + weights[k]·X, on the first axis. The stack may be overwritten."""
        return stack + weights[(..., *[None] * X.ndim)] * X

    def mix(self, C: Array, stack: Array) -> Array:
        """As `combine`, on axis −3."""
        *batch, k, rows, columns = stack.shape
        if k == 1:
            return C[..., None] * stack
        flat = self.reshape(stack, (*batch, k, rows * columns))
        return self.reshape(C @ flat, (*batch, C.shape[0], rows, columns))

    # Tuning: diagonals

    def diagonal(self, X: Array, offset: int = 0) -> Array:
        """A diagonal of each matrix. It may be a view."""
        return self.xp.linalg.diagonal(X, offset=offset)

    def set_diagonal(self, X: Array, values: Array, offset: int = 0) -> Array:
        """X with its diagonal −1, 0 or 1 replaced. X may be overwritten."""
        if offset:
            values = self.xp.concat([values, values[..., :1]], axis=-1)
        spread = values[..., None, :] if offset < 0 else values[..., :, None]
        return self.xp.where(eye(self, X, offset, self.xp.bool), spread, X)

    def add_identity(self, X: Array, c: Array | float) -> Array:
        """X + cI, where c broadcasts against the diagonals. X may be overwritten."""
        return X + (c if isinstance(c, float) else c[..., None]) * eye(self, X)

    # Tuning: sums and norms

    def row_sums(self, X: Array) -> Array:
        return self.xp.sum(X, axis=-1)

    def sum_of_sizes(self, X: Array) -> Array:
        """Σ|xᵢⱼ| for each matrix."""
        return self.row_sums(self.row_sums(self.xp.abs(X)))

    def one_norm(self, X: Array) -> Array:
        return self.xp.max(self.xp.sum(self.xp.abs(X), axis=-2), axis=-1)

    def frobenius_norm(self, X: Array) -> Array:
        """The plain formula, which overflows once the squares do."""
        size = self.xp.abs(X) if self.is_complex(X) else X
        return self.xp.sqrt(self.xp.sum(size * size, axis=(-2, -1)))


@lru_cache(maxsize=512)
def _constant(
    backend: Arithmetic,
    dtype: Any,
    device: Any,
    table: Callable[..., Any],
    args: tuple[Hashable, ...],
) -> Array:
    return backend.upload(table(*args), dtype, device)


def real_part(backend: Arithmetic, x: Array) -> Array:
    return backend.xp.real(x) if backend.is_complex(x) else x


def eye(backend: Arithmetic, like: Array, offset: int = 0, dtype: Any = None) -> Array:
    """The identity, or another diagonal of ones, for the last axis of `like`."""
    dtype = like.dtype if dtype is None else dtype
    return backend.xp.eye(like.shape[-1], k=offset, dtype=dtype, device=backend.device(like))


def merge(backend: Arithmetic, mask: Array, new: Tree, old: Tree) -> Tree:
    """`new` for the members of the batch that `mask` picks, `old` for the rest."""

    def merged(x: Array, y: Array) -> Array:
        return x if x is y else backend.xp.where(mask[(..., *[None] * (x.ndim - mask.ndim))], x, y)

    return each(merged, new, old)


class Engine(Arithmetic):
    """Arithmetic and control flow: all that a kernel sees of an adapter.

    The defaults suit an accelerator: whole batches, masks, and no host read but `bounds`.
    """

    # Supply these where values cannot be read, as under a tracer

    compiles_loops = False  # if it does, a state keeps its shapes, and nothing in it is read

    def bounds(self, *arrays: Array, usual: Sequence[float] = ()) -> list[float]:
        """The largest entry of each real array, in one host read; infinite under a tracer.

        The first array may hold anything, and a NaN there gives NaN. Up to four more follow,
        of whole numbers from 0 to 63. The standard reads only scalars, so the first becomes the
        real part of one, and the rest the digits in base 64 of its imaginary part.

        The arrays may seldom exceed their `usual` bounds, the later ones less seldom. An adapter
        that records may then answer with those, and check them as it replays.
        """
        xp = self.xp
        first, *rest = (xp.max(self.cast(x, arrays[0].dtype)) for x in arrays)
        z = complex(first + 1j * sum(x * 64**i for i, x in enumerate(rest)))
        return [z.real, *(z.imag // 64**i % 64 for i in range(len(rest)))]

    def repeat(self, step: LoopBody, counts: Array, most: float, state: Tree, fixed: Any) -> Tree:
        """Run `state = step(level, state, fixed)` for level = count, …, 1, for each member.

        `counts` has the batch's shape, which leads every array's. `most` is from `bounds`.
        """
        if counts.ndim and most:
            levels = self.xp.arange(int(most), dtype=counts.dtype, device=self.device(counts))
            busy = counts[..., None] > levels
        for level in range(int(most), 0, -1):
            new = step(level, state, fixed)
            state = merge(self, busy[..., level - 1], new, state) if counts.ndim else new
        return state

    # Tuning

    def on_host(self, x: Array) -> bool:
        """Whether reading x costs no synchronisation."""
        return False

    def when(self, needed: Array, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        """function(x); or x, at the adapter's choice, if no entry of `needed` is true."""
        return x if needed is False else function(x)

    def unfold(self, step: Callable[[Any, Array], Array], start: Array, indices: range) -> Array:
        """The matrices xⱼ = step(j, the one before), stacked by rising j on axis −3.

        The first index stands for `start`.
        """
        terms = [start]
        for j in indices[1:]:
            terms.append(step(j, terms[-1]))
        if len(terms) == 1:
            return start[..., None, :, :]
        return self.stack(terms[:: indices.step])
