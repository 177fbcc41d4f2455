from collections.abc import Callable

CODES: dict[str, int]
VARIANTS: dict[str, int]  # those that this processor runs, best first, with their vectors' bytes

VIEWS: int
MOST_LANES: int
MOST_BUFFERS: int
MOST_AXES: int
FORMAT: int  # of tapes; it changes with the codes

class Refusal(ValueError):
    """A program, tape or buffer that the machine cannot take."""

def xla_handler(minor_version: int, thread_limit: int, allowed: int = 0, /) -> object:
    """A capsule for XLA's foreign function interface.

    `allowed` is the address of a C function that gives a further limit on threads, or 0.
    """

class Program:
    """Tapes for one operation, each tried if a guard of the one before it fails."""

    def __init__(
        self,
        variant: str,
        real_bytes: int,
        parts: int,
        lanes: int,
        extents: tuple[tuple[int, ...], ...],
        /,
    ) -> None:
        """`extents` has the (stack, rows, columns) of the result, and then of each operand."""

    def add(self, instructions: bytes, constants: bytes, workspace: int, /) -> None:
        """Check a tape, and put it after the others."""

    def run(self, thread_limit: Callable[[], int], result: object, *operands: object) -> int | None:
        """Fill the result; or return the place of a tape that is needed first."""

    def run_in_openmp(
        self, thread_limit: Callable[[], int], result: object, *operands: object
    ) -> int | None:
        """As `run`, on the threads of the process's OpenMP runtime if it has one."""
