"""Devices and streams. Each thread has a current stream for each device."""

import itertools
import threading
from types import SimpleNamespace

from .device import Device

_addresses = itertools.count()
runtime = SimpleNamespace(is_hip=False)


class Stream:
    def __init__(self, null=False, non_blocking=False, ptds=False):
        self.ptr, self.device_id = next(_addresses), Device().id
        self._captured = None  # the launches of raw kernels, while it is capturing

    def begin_capture(self, mode=None):
        self._captured = []

    def is_capturing(self):
        return self._captured is not None

    def end_capture(self):
        launches, self._captured = self._captured, None
        return SimpleNamespace(launch=lambda stream=None: [launch() for launch in launches])

    def synchronize(self):
        pass

    def __enter__(self):
        _current.stacks[self.device_id].append(self)
        return self

    def __exit__(self, *_):
        _current.stacks[self.device_id].pop()


Stream.null = Stream(null=True)


class _Current(threading.local):
    def __init__(self):
        self.stacks = [Stream.null], [Stream.null]


_current = _Current()


def get_current_stream(device_id=-1):
    return _current.stacks[Device().id if device_id == -1 else device_id][-1]
