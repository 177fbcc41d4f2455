"""Two devices. Each thread has a current one, which starts as 0."""

import threading


class _Current(threading.local):
    def __init__(self):
        self.stack = [0]


_current = _Current()


class Device:
    __hash__ = None

    def __init__(self, device=None):
        self.id = _current.stack[-1] if device is None else int(device)
        if self.id not in (0, 1):
            raise RuntimeError("cudaErrorInvalidDevice")

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        _current.stack.append(self.id)
        return self

    def __exit__(self, *_):
        _current.stack.pop()
