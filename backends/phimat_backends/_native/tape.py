"""A tape as it is recorded: steps on views, and constants."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .views import UnsupportedError, View

# Beyond these, as for an index in the hundreds, recording takes longer than it can save.
_MOST_STEPS, _MOST_CONSTANTS = 4000, 40_000


class Step:
    """One of the machine's codes; or MOVE, a copy into fresh memory; or a LABEL to go to."""

    __slots__ = ("code", "index", "link", "reads", "target", "views", "writes")

    def __init__(self, code: str, writes: View | None, reads: tuple[View, ...]) -> None:
        self.code, self.writes, self.reads = code, writes, reads
        self.views = reads if writes is None else (writes, *reads)
        self.link = self.index = 0
        self.target: Step | None = None


class Tape:
    def __init__(self, dtype: Any) -> None:
        self.real = np.finfo(dtype).dtype
        self.complex = np.result_type(dtype, np.complex64)
        self.steps: list[Step] = []
        self.constants: list[float] = []
        self._places: dict[Hashable, int] = {}

    def emit(self, code: str, writes: View | None, *reads: View) -> Step:
        step = Step(code, writes, reads)
        if writes is None or 0 not in writes.shape:
            self.steps.append(step)
            if len(self.steps) > _MOST_STEPS:
                raise UnsupportedError("too many steps")
        return step

    def label(self, *sources: Step) -> Step:
        """Mark the present place, as the target of these steps."""
        label = self.emit("LABEL", None)
        for source in sources:
            source.target = label
        return label

    def place(self, key: Hashable, values: Iterable[float], count: int) -> int:
        """Where some constants are, which are stored once for each key."""
        if key not in self._places:
            if len(self.constants) + count > _MOST_CONSTANTS:
                raise UnsupportedError("too many constants")
            self._places[key] = len(self.constants)
            self.constants += values
        return self._places[key]
