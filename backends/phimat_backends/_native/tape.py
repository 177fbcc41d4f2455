"""A tape as it is recorded: steps on views, and constants."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .views import UnsupportedError, View

# Beyond these, as for an index in the hundreds, recording takes longer than it can save.
_MOST_STEPS, _MOST_CONSTANTS = 4000, 40_000
_KINDS = {
    **dict.fromkeys(["SUM", "SUM_ABS", "SUM_SQUARES", "LARGEST"], "fold"),
    **dict.fromkeys(["PRODUCT", "ADD_PRODUCT"], "product"),
    **dict.fromkeys(["SOLVE", "LOAD", "ENTER", "AGAIN"], "writes"),
    **dict.fromkeys(["STORE", "GUARD", "STOP", "UNLESS", "JUMP"], "reads"),  # and writes no view
}


def kind(code: str) -> str:
    """How a code's loops relate to its views."""
    return _KINDS.get(code, "map")


class Step:
    """One of the machine's codes; or MOVE, a copy into fresh memory; or a LABEL to go to."""

    __slots__ = ("code", "imaginary", "index", "link", "reads", "target", "views", "writes")

    def __init__(self, code: str, writes: View | None, reads: tuple[View, ...]) -> None:
        self.code, self.writes, self.reads = code, writes, reads
        self.views = reads if writes is None else (writes, *reads)
        self.link = self.index = 0
        self.target: Step | None = None
        self.imaginary: Step | None = None  # the other half of a complex step

    @property
    def parts(self) -> tuple["Step", ...]:
        return (self,) if self.imaginary is None else (self, self.imaginary)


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

    def emit_parts(self, code: str, real: Sequence[View], *imaginary: Sequence[View]) -> None:
        """A product or a solve, which is complex if it has a second list of views."""
        step = self.emit(code, *real)
        for writes, *reads in imaginary:
            step.index, step.imaginary = 1, Step(code, writes, tuple(reads))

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
