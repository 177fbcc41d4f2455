"""What is shared with the rest of the process: a library's settings, GPU streams, and warnings."""

import inspect
import threading
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

Undo: TypeAlias = Callable[[], object]


class SettingsHold:
    """Keeps process-wide settings changed while any thread is inside, and then puts them back.

    It is the last resort, for a setting that has no form for one thread or one call.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._undo: list[Undo] = []

    def enter(self, change: Callable[[], Undo | None] | None) -> None:
        """The change returns the way to undo it, or None if it found nothing to do."""
        with self._lock:
            if change and (undo := change()):
                self._undo.append(undo)
            self._inside += 1

    def leave(self) -> None:
        with self._lock:
            self._inside -= 1
            while self._undo and not self._inside:
                self._undo.pop()()


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """A warning, addressed to the line of the user's that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("phimat.", "phimat_backends.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def on_stream(stream: Hashable, table: Callable[..., Any], *args: Hashable) -> Any:
    """`table(*args)`, as a table of which the cache of constants keeps a copy for each stream.

    A memory pool reuses a freed block on the stream that made it, without waiting for others.
    """
    return table(*args)
