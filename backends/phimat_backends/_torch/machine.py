"""CPU tensors on the tape machine, and CUDA tensors in device kernels."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch.utils.dlpack import to_dlpack

from phimat_backends._interface.engine import Array, Arrays, Shape
from phimat_backends._interface.operation import Operation
from phimat_backends._native import settings, threads
from phimat_backends._native.devices import Device, Launch, Layout
from phimat_backends._native.generate import Source
from phimat_backends._native.programs import prepare

_OPENMP = torch.backends.openmp.is_available()
_DTYPES = {
    getattr(torch, name): np.dtype(name)
    for name in ("float32", "float64", "complex64", "complex128")
}


def replay(operation: Operation, operands: Arrays) -> Array | None:
    """The result, if the machine serves these operands."""
    first, shapes = operands[0], [x.shape for x in operands]
    launch = prepare(settings.variant, operation, _DTYPES[first.dtype], *shapes)
    if not launch:
        return None
    result = first.new_empty(launch.shape)
    # By DLPack, because `Tensor.numpy` would forbid the user ever to resize their storage.
    buffers = [to_dlpack(x.resolve_conj().resolve_neg()) for x in operands]
    done = launch.recording.run(_thread_limit, to_dlpack(result), *buffers, openmp=_OPENMP)
    return result if done else None


def _thread_limit() -> int:
    return threads.within_quota(torch.get_num_threads())


def is_nvidia(x: Array) -> bool:
    return x.is_cuda and not torch.version.hip


def launch(operation: Operation, operands: Arrays) -> Array | None:
    """The result, if a kernel serves these operands."""
    device, dtype = operands[0].device, operands[0].dtype
    # Forward mode has tensors of zeros with no memory.
    if any(x.device != device or x.dtype != dtype or not x.data_ptr() for x in operands):
        return None
    return _gpu(device).run(operation, _DTYPES[dtype], tuple([x.resolve_neg() for x in operands]))


class _TorchGpu(Device):
    dialect = "cuda"

    def __init__(self, device: Any) -> None:
        found = torch.cuda.get_device_properties(device)
        self.device, self.capability = device, 10 * found.major + found.minor
        shared_bytes = getattr(found, "shared_memory_per_block_optin", 48 << 10)
        super().__init__(f"GPU {device.index} (PyTorch)", shared_bytes)

    def compile(self, source: Source) -> Launch:
        # PyTorch's own `_compile_kernel` needs a CUDA toolkit, and passes an int in 32 bits.
        try:
            from phimat_backends._native.nvidia import load
        except ImportError as error:
            major = str(torch.version.cuda).partition(".")[0]
            raise ImportError(f"{error}; run `pip install 'cuda-bindings=={major}.*'`") from error
        start = load(source, self.device.index, self.capability)

        def launch(groups: int, arrays: Arrays, numbers: Sequence[int]) -> None:
            stream = torch.cuda.current_stream(self.device).cuda_stream
            start(groups, stream, [*[x.data_ptr() for x in arrays], *numbers])

        return launch

    def empty(self, shape: Shape, like: Array) -> Array:
        return torch.empty(shape, dtype=like.dtype, device=like.device)

    def layout(self, x: Array) -> Layout:
        parts = 1 + x.is_complex()
        return Layout(tuple([parts * stride for stride in x.stride()]), conjugate=x.is_conj())

    def upload(self, values: Array) -> Array:
        return torch.from_numpy(values).to(self.device)

    def download(self, x: Array) -> Array:
        return x.cpu().numpy()

    def is_capturing(self) -> bool:
        return torch.cuda.is_current_stream_capturing()


_gpu = cache(_TorchGpu)
