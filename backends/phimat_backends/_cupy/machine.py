"""CuPy's arrays in device kernels. CuPy compiles them, and keeps them in its cache on disk."""

from collections.abc import Sequence
from functools import cache

import cupy

from phimat_backends._interface.engine import Array, Arrays, Shape
from phimat_backends._interface.operation import Operation
from phimat_backends._native.devices import Device, Launch, Layout
from phimat_backends._native.generate import NAME, OPTIONS, Source


def replay(operation: Operation, operands: Arrays) -> Array | None:
    """The result, if a kernel serves these operands."""
    device, dtype = operands[0].device, operands[0].dtype
    if cupy.cuda.runtime.is_hip or any(x.device != device or x.dtype != dtype for x in operands):
        return None
    with cupy.cuda.Device(device.id):
        return _gpu(device.id).run(operation, dtype, operands)


class _CuPyGpu(Device):
    """It is used only while it is the current device."""

    dialect = "cuda"

    def __init__(self, index: int) -> None:
        shared_bytes = cupy.cuda.Device(index).attributes["MaxSharedMemoryPerBlockOptin"]
        super().__init__(f"GPU {index} (CuPy)", shared_bytes)

    def compile(self, source: Source) -> Launch:
        kernel = cupy.RawKernel(source.text, NAME, OPTIONS[self.dialect])
        kernel.max_dynamic_shared_size_bytes = source.shared

        def launch(groups: int, arrays: Arrays, numbers: Sequence[int]) -> None:
            # CuPy passes an array as the address of its first entry, and an int in 64 bits.
            kernel((groups,), (source.threads,), (*arrays, *numbers), shared_mem=source.shared)

        return launch

    def empty(self, shape: Shape, like: Array) -> Array:
        return cupy.empty(shape, like.dtype)

    def layout(self, x: Array) -> Layout:
        real_bytes = x.itemsize // (1 + (x.dtype.kind == "c"))
        return Layout(tuple([stride // real_bytes for stride in x.strides]))

    def upload(self, values: Array) -> Array:
        return cupy.asarray(values, blocking=True)

    def download(self, x: Array) -> Array:
        return x.get()

    def is_capturing(self) -> bool:
        return cupy.cuda.get_current_stream().is_capturing()


_gpu = cache(_CuPyGpu)
