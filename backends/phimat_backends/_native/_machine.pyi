from collections.abc import Callable

CODES: dict[str, int]
VARIANTS: dict[str, int]  # those that this processor runs, best first, with their vectors' bytes

def xla_handler(minor_version: int, thread_limit: int, /) -> object:
    """A capsule for XLA's foreign function interface."""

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
