"""Which calls the C machine serves, in which layout, and the cache of their programs.

A program's tapes are recorded as the data first needs them. Whatever the recorder or the machine
refuses ends here, and the caller then takes the array path.
"""

import math
import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from phimat_backends._interface.engine import Shape
from phimat_backends._interface.operation import Operation

from . import settings
from .assemble import Assembled, assemble
from .recorder import Recorder
from .tape import UnsupportedError

_LARGEST_WORKSPACE = 16 << 20  # bytes


class Recording:
    """`extents` has each operand's (stack, rows, columns)."""

    def __init__(
        self, variant: str, operation: Operation, dtype: Any, extents: tuple[Shape, ...], lanes: int
    ) -> None:
        self.variant, self.operation, self.dtype = variant, operation, dtype
        self.extents, self.lanes = (operation.shape(*extents), *extents), lanes
        self.real_bytes, self.parts = np.finfo(dtype).bits // 8, 1 + (dtype.kind == "c")
        self.tapes: dict[int, Assembled] = {}
        self.refused: set[int] = set()
        self.program: Any = None

    def tape(self, place: int, probe: bool = False) -> Assembled | None:
        """The tape that doubts so many of the kernel's assumptions, unless it is refused."""
        if place in self.refused:
            return None
        width = settings.machine.VARIANTS[self.variant] // self.real_bytes
        try:
            recorder = Recorder(self.dtype, self.lanes, place, probe)
            steps = recorder.record(self.operation, self.extents[1:])
            tape = assemble(steps, settings.machine.CODES, self.lanes, width)
        except UnsupportedError:
            tape = None
        if tape and tape.workspace * self.real_bytes <= _LARGEST_WORKSPACE:
            return tape
        self.refused.add(place)
        return None

    def checked(self, tapes: list[Assembled]) -> Any:
        """The machine's program of these tapes, unless it refuses them."""
        try:
            program = settings.machine.Program(
                self.variant, self.real_bytes, self.parts, self.lanes, self.extents
            )
            for x in tapes:
                program.add(x.instructions, x.constants, x.workspace)
        except (settings.machine.Refusal, MemoryError):
            return None
        return program

    def add(self, place: int, probe: bool = False) -> bool:
        """Make a new program with this tape in its place. Other threads may be running the old."""
        if not (tape := self.tape(place, probe)):
            return False
        tapes = self.tapes.copy() | {place: tape}
        if not (program := self.checked([tapes[k] for k in sorted(tapes)])):
            self.refused.add(place)
            return False
        # Of two threads, one may put the older program back. Its successor is then made again.
        self.tapes[place], self.program = tape, program
        return True

    def run(self, thread_limit: Callable[[], int], *buffers: object, openmp: bool = False) -> bool:
        """Fill the first buffer from the others, unless a buffer or a tape is refused."""
        while True:
            run = self.program.run_in_openmp if openmp else self.program.run
            try:
                if (place := run(thread_limit, *buffers)) is None:
                    return True
            except (settings.machine.Refusal, MemoryError):
                return False
            if not self.add(place):
                return False

    def as_text(self) -> bytes | None:
        """The whole program, in the format of c/xla.c; None if any tape is refused."""
        from hashlib import sha256  # slow to import

        tapes: list[Assembled] = []
        while not tapes or tapes[-1].guarded:
            if not (tape := self.tape(len(tapes))):
                return None
            tapes.append(tape)
            if not self.checked(tapes):
                return None
        counts = self.real_bytes, self.parts, self.lanes, len(self.extents), len(tapes)
        extents = [n for extent in self.extents for n in extent]
        extents += [0] * (3 * settings.machine.MOST_BUFFERS - len(extents))
        text = struct.pack(f"=16s5i{len(extents)}i", self.variant.encode(), *counts, *extents)
        for x in tapes:
            sizes = struct.pack("=3I", len(x.instructions), len(x.constants), x.workspace)
            text += sizes + x.instructions + x.constants
        return sha256(text).digest()[:16] + text


# The order above which BLAS is faster: if complex, and if there is a batch for threads to share.
_LARGEST = {(False, False): 128, (True, False): 104, (False, True): 128, (True, True): 104}
_LARGEST_IN_LANES = {4: 20, 8: 12}  # by a real's bytes; the lanes of larger ones leave the cache
KEPT = 256  # programs, of some tens of kilobytes each


class Program(NamedTuple):
    recording: Recording
    shape: Shape  # the result's


@lru_cache(maxsize=KEPT)
def prepare(
    variant: str | None, operation: Operation, dtype: Any, *shapes: Shape
) -> Program | None:
    """How to run an operation on operands of these shapes; None if the machine should not."""
    shape, members = tuple(operation.shape(*shapes)), math.prod(shapes[0][1:-2])
    extents = tuple([(x[0], x[-2], x[-1]) for x in shapes])
    order = max([n for x in (shape, *shapes) for n in x[-2:]])
    if any(0 in x for x in (shape, *shapes)) or order > _LARGEST[dtype.kind == "c", members > 1]:
        return None
    if not variant:
        settings.warn_if_missing()
        return None
    if len(shape) > settings.machine.MOST_AXES:  # under JAX, a refusal as it runs comes too late
        return None
    dtype = np.dtype(dtype.char)  # without the byte order or metadata that a file's reader gave it
    real_bytes = np.finfo(dtype).bits // 8
    lanes = _lanes(order, members, real_bytes, settings.machine.VARIANTS[variant] // real_bytes)
    recording = recording_of(variant, operation, dtype, extents, lanes)
    return Program(recording, shape) if recording else None


def _lanes(order: int, members: int, real_bytes: int, width: int) -> int:
    """How many members go side by side. Tiny ones need many, to share each instruction's cost."""
    if order > _LARGEST_IN_LANES[real_bytes] or members < (3 if order <= 4 else width):
        return 1
    most = settings.machine.MOST_LANES // width
    vectors = min({1: 32, 2: 8, 3: 4, 4: 4, 5: 2, 6: 2}.get(order, 1), most)
    while vectors > 1 and vectors * width >= 2 * members:
        vectors //= 2
    return vectors * width


@lru_cache(maxsize=KEPT)
def recording_of(*arguments: Any) -> Recording | None:
    recording = Recording(*arguments)
    return recording if recording.add(0, probe=True) else None


def forget() -> None:
    prepare.cache_clear()
    recording_of.cache_clear()
