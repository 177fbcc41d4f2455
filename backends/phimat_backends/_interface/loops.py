"""Loops of unknown length around a user's function, and that function's derivatives.

Unlike a kernel's control flow, these are seen by the library's transformations.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

from .engine import Array, Engine, Operator, Tree, each
from .running import Intake, Runner


class Progress(Protocol):
    """The state of a loop over a batch: a named tuple of trees, with these masks among them."""

    @property
    def running(self) -> Array:
        """The members that need another pass."""

    @property
    def met_nan(self) -> Array:
        """Those whose last pass met an infinity or a NaN, and was thrown away."""

    @property
    def progress(self) -> Array:
        """What to show to someone who watches."""


Carry = TypeVar("Carry", bound=Progress)
Outcome = TypeVar("Outcome")
# (state, mask) -> state. A result that is thrown away still puts 0·NaN into a gradient. So a
# failed pass can be made again with those members masked, to the same end by finite numbers.
Advance: TypeAlias = Callable[[Carry, Array | None], Carry]
Show: TypeAlias = Callable[[Array | None], None]  # takes each state's progress, and None at the end


def anywhere(backend: Engine, mask: Array) -> bool:
    """Whether any entry is true, in a library whose values can be read."""
    return bool(backend.xp.any(mask) if mask.ndim else mask)


class Loops(Intake, Runner):
    """The defaults serve a library whose values can be read, and that has no derivatives."""

    # Supply these where the library differentiates

    def iterate(self, advance: Advance[Carry], state: Carry, most: int, show: Show | None) -> Carry:
        """Advance while any member is running, at most `most` times."""
        for _ in range(most):
            if not anywhere(self, state.running):
                break
            state = advance(state, None)
            if show:
                show(state.progress)
        return state

    def with_derivative_of(self, value: Array, other: Array) -> Array:
        """The value, but with the derivatives of another array of its shape."""
        return value

    def derivatives(self, function: Operator, x: Array, directions: Array) -> Array | None:
        """The derivative at x along each of a stack of directions, if the library can find it."""
        return None

    # Supply these where it traces

    def run_loops(self, function: Callable[[], Outcome], like: Array) -> Outcome:
        """Call a function that has such loops, in `context`; or raise a TypeError."""
        if self.is_tracked(like) and not self.compiles_loops:
            raise TypeError(
                f"the steps depend on values, which a lazy {self.name} array does not have; "
                "compute it first, or map the call over its blocks"
            )
        with self.context(like):
            return function()

    def if_anywhere(self, mask: Array, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        """function(x) if any entry is true, and else x."""
        return function(x) if anywhere(self, mask) else x

    def while_anywhere(
        self, condition: Callable[[Tree], Array], function: Callable[[Tree], Tree], x: Tree
    ) -> Tree:
        """Apply a function while any entry of the condition is true. It needs no derivatives."""
        while anywhere(self, condition(x)):
            x = function(x)
        return x

    def scan(
        self, function: Callable[[Tree, Any], tuple[Tree, Array]], carry: Tree, rows: Any
    ) -> Array:
        """The stack of the values from `carry, value = function(carry, row)`.

        `rows` is a list of stacks, and a row has one member of each.
        """
        values = []
        for row in zip(*[self.unstack(stack) for stack in rows], strict=True):
            carry, value = function(carry, row)
            values.append(value)
        return self.xp.stack(values)

    # Supply this where loops are compiled

    def add_at(self, rows: Array, index: Array, values: Array) -> Array:
        """`rows` with values[i] added to rows[index[i], i], or all to rows[index] for one index."""
        raise NotImplementedError

    # Tuning

    def reduce(self, name: str, x: Array, axes: tuple[int, ...] | None) -> Array:
        """The "sum" or "max" over some axes, which stay; or over all, which go."""
        return getattr(self.xp, name)(x, axis=axes, keepdims=axes is not None)

    def unstack(self, x: Array) -> Sequence[Array]:
        return self.xp.unstack(x)

    def choose(self, mask: Array, new: Tree, old: Tree) -> Tree:
        """`where` on each array of two trees."""
        if not mask.ndim and self.on_host(mask):
            return new if mask else old
        return each(lambda x, y: self.xp.where(mask, x, y), new, old)
