"""One operation's program, whose tapes are recorded as the data first needs them.

Whatever the recorder or the machine refuses ends here, and the caller then takes the array path.
"""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from phimat_backends._interface.aliases import Shape
from phimat_backends._interface.operation import Operation

from . import settings
from .assemble import Assembled, assemble
from .recorder import Recorder
from .views import UnsupportedError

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
