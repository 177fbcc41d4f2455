"""What the routes to a gradient share: their task, their sums, and checkpoints."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from phimat_backends import Array

from ..problem import Problem, length, worst

_CHECKPOINTS = 16  # states that are kept at each level of the recursion
_GATHERED = 1 << 15  # numbers that are gathered at once, and so stay in the cache
_HELD = 16  # outer products that wait, to share one pass over the pattern

T = TypeVar("T")


class Task(NamedTuple):
    places: tuple[Array, Array] | None  # the rows and columns where A's gradient is wanted
    u: Array  # (stops, n, columns): the solution
    g: Array  # the same shape: the weights


class Gradient:
    """In the entries of tA, the start and the forcing."""

    def __init__(self, task: Task, problem: Problem) -> None:
        self.places = task.places
        self._entries = np.zeros(len(task.places[0]) if task.places else 0, problem.start.dtype)
        self.start, self.forcing = np.zeros_like(problem.start), np.zeros_like(problem.forcing)
        self._left: list[Array] = []
        self._right: list[Array] = []

    def add(self, left: Array, right: Array) -> None:
        """Add left·rightᵀ, for (n, k) factors, to the gradient in the entries."""
        if self.places:
            self._left.append(left)
            self._right.append(right)
            if sum(x.shape[1] for x in self._left) >= _HELD:
                self._settle()

    def add_entries(self, G: Array) -> None:
        if self.places:
            self._entries += G[self.places]

    @property
    def entries(self) -> Array:
        self._settle()
        return self._entries

    def distance(self, other: "Gradient") -> float:
        """The largest relative difference of the parts in tA, the start and the forcing."""
        pairs = (
            (self.entries, other.entries),
            (self.start, other.start),
            (self.forcing, other.forcing),
        )
        sizes = np.array([[length(x - y), length(x)] for x, y in pairs])
        return worst(*sizes.T)

    def _settle(self) -> None:
        if not self.places or not self._left:
            return
        left, right = (x[0] if len(x) == 1 else np.hstack(x) for x in (self._left, self._right))
        left, right = np.ascontiguousarray(left.conj()), np.ascontiguousarray(right)
        self._left, self._right = [], []
        count = max(_GATHERED // left.shape[1], 1)
        for first in range(0, len(self._entries), count):
            rows, columns = (x[first : first + count] for x in self.places)
            sums = np.vecdot(left.take(rows, 0), right.take(columns, 0))
            self._entries[first : first + count] += sums


def backward(
    first: int, last: int, x: T, advance: Callable[[T, int, list[int]], list[T]]
) -> Iterator[tuple[int, T]]:
    """(k, the state before step k) for k from last − 1 down to first, whose state is x.

    `advance(x, k, marks)` gives the states at some later steps. Each level of checkpoints costs
    one more pass forward, and serves sixteen times as many steps.
    """
    if last - first <= 1:
        yield from [(first, x)] * (last - first)
        return
    marks = list(range(first, last, -(-(last - first) // _CHECKPOINTS)))
    states = [x, *advance(x, first, marks[1:])]
    while marks:
        yield from backward(marks[-1], last, states.pop(), advance)
        last = marks.pop()
