"""Control flow: the only ways in which a kernel's course may depend on its data."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from .aliases import Array
from .arithmetic import Arithmetic

Step: TypeAlias = Callable[[Any, Any, Any], Any]  # (level, state, fixed) -> state
Tree = TypeVar("Tree")  # an array, None, or a list or named tuple of trees


def each(function: Callable[..., Array], tree: Any, *others: Any) -> Any:
    """The tree of `function`'s values on the corresponding arrays of some trees."""
    if isinstance(tree, (tuple, list)):
        branches = [each(function, *alike) for alike in zip(tree, *others, strict=True)]
        return branches if isinstance(tree, list) else type(tree)(*branches)
    return None if tree is None else function(tree, *others)


class Engine(Arithmetic):
    """Arithmetic and control flow: all that a kernel sees of an adapter.

    The defaults suit an accelerator: whole batches, masks, and no host read but `bounds`.
    """

    # Supply these where values cannot be read, as under a tracer

    def bounds(self, *arrays: Array) -> list[float]:
        """The largest entry of each real array, in one host read; infinite under a tracer.

        The first array may hold anything, and a NaN there gives NaN. Up to four more follow,
        of whole numbers from 0 to 63: the standard reads only scalars, so all share one.
        """
        xp = self.xp
        first, *rest = (xp.max(self.cast(x, arrays[0].dtype)) for x in arrays)
        z = complex(first + 1j * sum(x * 64**i for i, x in enumerate(rest)))
        return [z.real, *(z.imag // 64**i % 64 for i in range(len(rest)))]

    def repeat(self, step: Step, counts: Array, most: float, state: Tree, fixed: Any) -> Tree:
        """Run `state = step(level, state, fixed)` for level = count, …, 1, for each member.

        `counts` has the batch's shape, which leads every array's. `most` is from `bounds`.
        """
        if counts.ndim and most:
            levels = self.xp.arange(int(most), dtype=counts.dtype, device=self.device(counts))
            busy = counts[..., None] > levels
        for level in range(int(most), 0, -1):
            new = step(level, state, fixed)
            state = self.merge(busy[..., level - 1], new, state) if counts.ndim else new
        return state

    # Tuning

    def on_host(self, x: Array) -> bool:
        """Whether reading x costs no synchronisation."""
        return False

    def may_skip(self, x: Array) -> bool:
        """Whether `when` can save work on arrays like x, so that a cheap test pays."""
        return self.on_host(x)

    def usual_bounds(self, usual: Sequence[float], *arrays: Array) -> list[float]:
        """`bounds`, for arrays that seldom exceed `usual`; the later ones less seldom.

        An adapter that records may answer with `usual`, and check that as it replays.
        """
        return self.bounds(*arrays)

    def when(self, needed: Array, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        """function(x); or x, at the adapter's choice, if no entry of `needed` is true."""
        return x if needed is False else function(x)

    def merge(self, mask: Array, new: Tree, old: Tree) -> Tree:
        """`new` for the members of the batch that `mask` picks, `old` for the rest."""

        def merged(x: Array, y: Array) -> Array:
            return x if x is y else self.xp.where(mask[(..., *[None] * (x.ndim - mask.ndim))], x, y)

        return each(merged, new, old)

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
