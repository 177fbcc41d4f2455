"""Two devices. Each thread has a current one, which starts as 0."""

import os
import threading

# With none, no kernel is generated, and the tests take the array path without waiting for g++.
_SHARED_BYTES = 99 << 10 if os.environ.get("PHIMAT_TEST_DEVICE") else 0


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

    @property
    def attributes(self):
        return {"MaxSharedMemoryPerBlockOptin": _SHARED_BYTES}

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __enter__(self):
        _current.stack.append(self.id)
        return self

    def __exit__(self, *_):
        _current.stack.pop()
