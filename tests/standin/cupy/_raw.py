"""Raw kernels, whose CUDA C is compiled for the host."""

from functools import cached_property, partial

from cuda_on_host import HostKernel

from ._array import counts, ndarray, require_here
from .cuda import Device, get_current_stream


class RawKernel:
    def __init__(self, code, name, options=(), backend="nvrtc"):
        if type(options) is not tuple:
            raise TypeError("Argument 'options' has incorrect type")
        self.code, self.name, self.options = code, name, options
        self._limits = {}  # of dynamic shared memory, for each device

    @cached_property
    def kernel(self):
        return HostKernel(self.code, self.name, (*self.options, "-ftz=true"))  # as CuPy adds

    @property
    def max_dynamic_shared_size_bytes(self):
        return self._limits.get(Device().id, 48 << 10)

    @max_dynamic_shared_size_bytes.setter
    def max_dynamic_shared_size_bytes(self, size):
        if size > Device().attributes["MaxSharedMemoryPerBlockOptin"]:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE")
        self._limits[Device().id] = size

    def __call__(self, grid, block, args, *, shared_mem=0):
        if {type(grid), type(block), type(args)} != {tuple}:
            raise TypeError("grid, block and args must be tuples")
        if shared_mem > self.max_dynamic_shared_size_bytes:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE")
        for x in args:
            if isinstance(x, ndarray):
                require_here(x)
            elif type(x) is not int:
                raise TypeError(f"Unsupported type {type(x)}")
        counts.launches += 1
        stream, launch = get_current_stream(), partial(self._run, *grid, *block, shared_mem, args)
        stream._captured.append(launch) if stream.is_capturing() else launch()

    def _run(self, blocks, threads, shared, args):
        parameters = [x if type(x) is int else x._values.ctypes.data for x in args]
        self.kernel.launch(blocks, threads, shared, parameters)
