"""An operation as one launch on a device: its kernel is generated, compiled and checked once.

No GPU has run these kernels. So each must first agree with NumPy on a few probes, and after any
failure its device takes the array path for good, with one warning.
"""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from phimat_backends._interface.engine import Array, Arrays, Shape
from phimat_backends._interface.operation import Operation
from phimat_backends._numpy import NUMPY
from phimat_backends._shared import warn

from . import settings
from .assemble import merged
from .generate import Source, generate
from .recorder import Recorder
from .tape import UnsupportedError

_AXES = 3  # of a batch, in every kernel; one with more that do not merge gets a kernel of its own
_MOST_GROUPS = 2**31 - 1  # in a launch
_EVERY_ASSUMPTION = 64  # the recorder's doubts, for a tape that has no guard
_PROBES = 11  # of each kind, so that together they are more than one group's
_TOLERANCE = 1024  # times eps: right kernels differ by up to 20, and TF32 has errors of 4096
_CAPTURED_TOO_SOON = (
    "phimat checks each kernel before its first use, which it cannot do while a CUDA graph is "
    "being captured. Make the same call, and its backward pass, once before the capture"
)

# Given the number of groups, the arrays and the integers, it queues a kernel on the current stream.
Launch: TypeAlias = Callable[[int, Arrays, Sequence[int]], None]


class Layout(NamedTuple):
    """Where an array's entries are, counted in reals from the pointer that a launch passes."""

    strides: Shape
    start: int = 0
    conjugate: bool = False


class _Kernel(NamedTuple):
    launch: Launch
    members: int  # for each group

    def groups(self, batch: Shape) -> int:
        return -(-math.prod(batch) // self.members)


class Device:
    """One device, as one library reaches it. A subclass supplies the first five methods."""

    dialect: str

    def __init__(self, name: str, shared_bytes: int) -> None:
        self.name, self.shared_bytes = name, shared_bytes
        self.failure = ""
        self.kernels: dict[Hashable, _Kernel | None] = {}  # all kept: a CUDA graph may hold one
        self._lock = threading.RLock()
        _devices.append(self)

    def compile(self, source: Source) -> Launch:
        raise NotImplementedError

    def empty(self, shape: Shape, like: Array) -> Array:
        raise NotImplementedError

    def layout(self, x: Array) -> Layout:
        raise NotImplementedError

    def upload(self, values: Array) -> Array:
        raise NotImplementedError

    def download(self, x: Array) -> Array:
        raise NotImplementedError

    def is_capturing(self) -> bool:
        """Whether launches are being recorded in a graph, so that no result can be read."""
        return False

    def run(self, operation: Operation, dtype: Any, operands: Arrays) -> Array | None:
        """The result for operands on this device, of this NumPy dtype; None if no kernel serves."""
        if self.failure or not settings.on_devices:
            return None
        shapes = tuple([tuple(x.shape) for x in operands])
        shape = tuple(operation.shape(*shapes))
        extents = tuple([(x[0], *x[-2:]) for x in (shape, *shapes)])
        batch = shape[1:-2]
        if 0 in batch or any(x[1:-2] != batch for x in shapes):
            return None
        if not all(0 < math.prod(x) * dtype.itemsize <= self.shared_bytes for x in extents):
            return None
        axes, numbers = _numbers(batch, *map(self.layout, operands))
        kernel = self._kernel(operation, dtype, extents[1:], axes)
        if not kernel or (groups := kernel.groups(batch)) > _MOST_GROUPS:
            return None
        result = self.empty(shape, operands[0])  # a lack of memory is no fault of the kernel's
        try:
            kernel.launch(groups, (result, *operands), numbers)
        except Exception as error:
            self._fail(error)
            return None
        return result

    def _kernel(
        self, operation: Operation, dtype: Any, extents: tuple[Shape, ...], axes: int
    ) -> _Kernel | None:
        if (key := (operation, dtype, extents, axes)) in self.kernels:
            return self.kernels[key]
        if self.is_capturing():
            warn(_CAPTURED_TOO_SOON, UserWarning)
            return None
        with self._lock:
            if not self.failure and key not in self.kernels:  # else another thread came first
                try:
                    source = source_of(
                        operation, dtype, extents, self.dialect, self.shared_bytes, axes
                    )
                    kernel = _Kernel(self.compile(source), source.members)
                    self._check(kernel, operation, _probes(dtype, extents), axes)
                    self.kernels[key] = kernel
                except UnsupportedError:
                    self.kernels[key] = None
                except Exception as error:
                    self._fail(error)
        return self.kernels.get(key)

    def _check(self, kernel: _Kernel, operation: Operation, probes: Arrays, axes: int) -> None:
        with NUMPY.context(probes[0]):
            expected = NUMPY.walk(operation, probes)
        # With the batch's axes swapped in memory, the strides are put to the test too.
        operands = tuple([self.upload(x.swapaxes(1, 2).copy()).swapaxes(1, 2) for x in probes])
        batch = expected.shape[1:-2]
        _, numbers = _numbers(batch, *map(self.layout, operands), least=axes)
        result = self.upload(np.full(expected.shape, np.inf, expected.dtype))
        kernel.launch(kernel.groups(batch), (result, *operands), numbers)
        if not _agree(self.download(result), expected):
            raise ArithmeticError(f"the kernel of {operation} disagrees with the CPU")

    def _fail(self, error: Exception) -> None:
        with self._lock:
            if self.failure:
                return
            self.failure = f"{type(error).__name__}: {error}"
        warn(
            f"phimat's kernels are off on {self.name}, so small matrices take many launches and "
            f"much longer. The cause is {self.failure}. To go without the kernels and this "
            "warning, set PHIMAT_NATIVE=0",
            UserWarning,
        )


_devices: list[Device] = []


def source_of(
    operation: Operation,
    dtype: Any,
    extents: Sequence[Shape],
    dialect: str,
    shared_bytes: int,
    axes: int = _AXES,
) -> Source:
    """The kernel for operands with these `extents`, each (stack, rows, columns)."""
    tape = Recorder(dtype, 1, _EVERY_ASSUMPTION).record(operation, extents)
    return generate(tape, (operation.shape(*extents), *extents), axes, dialect, shared_bytes)


def describe() -> str:
    """The state of the kernels on each device that has been used."""
    if not settings.on_devices:
        return "off, by PHIMAT_NATIVE"
    states = [
        f"off on {x.name} ({x.failure})"
        if x.failure
        else f"{sum(map(bool, list(x.kernels.values())))} in use on {x.name}"
        for x in _devices
    ]
    return "; ".join(states) or "on; no device has been used yet"


@lru_cache(maxsize=256)
def _numbers(batch: Shape, *layouts: Layout, least: int = _AXES) -> tuple[int, Shape]:
    """The number of batch axes that a kernel needs, and its integer parameters."""
    loops = merged([(n, [x.strides[k] for x in layouts]) for k, n in enumerate(batch, 1)])
    loops += [(1, [0] * len(layouts))] * (least - len(loops))
    numbers = [n for n, _ in loops]
    for i, (strides, start, conjugate) in enumerate(layouts):
        numbers += start, int(conjugate), strides[0], *[x[i] for _, x in loops], *strides[-2:]
    return len(loops), tuple(numbers)


def _probes(dtype: Any, extents: Sequence[Shape]) -> Arrays:
    """Operands with the batch shape (kinds, _PROBES), which take most branches of a tape."""
    rng, operands = np.random.default_rng(0), []
    for stack, rows, columns in extents:
        real, imaginary = rng.uniform(-1, 1, (2, stack, 6, _PROBES, rows, columns)) / columns**0.5
        operands.append(real + 1j * imaginary if dtype.kind == "c" else real)
    first, *rest = operands
    small, large, triangular, stiff, invalid, _ = first.swapaxes(0, 1)
    small *= 0.01
    large *= 8
    triangular[...] = 8 * np.triu(triangular)
    stiff -= np.eye(*first.shape[-2:]) * np.linspace(0, 60, first.shape[-1])
    invalid[..., 0, 0] = np.nan
    # A lone number may be a time, which should not turn decay into growth.
    rest = [0.75 + x / 8 if x.shape[-2:] == (1, 1) else x for x in rest]
    return tuple([x.astype(dtype) for x in (first, *rest)])


def _agree(found: Array, expected: Array) -> bool:
    """Whether the errors are small beside the largest result of their kind, and NaN is alike."""
    finite, info = np.isfinite(expected), np.finfo(expected.dtype)
    with np.errstate(all="ignore"):
        scale = np.max(abs(expected), axis=(2, 3, 4), where=finite, initial=0, keepdims=True)
        close = abs(found - expected) <= _TOLERANCE * (info.eps * scale + info.tiny)
    return bool(np.where(finite, close, ~np.isfinite(found)).all())
