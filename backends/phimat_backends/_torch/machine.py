"""CPU tensors on the tape machine.

They go by DLPack, because `Tensor.numpy` would forbid the user ever to resize their storage.
"""

import numpy as np
import torch
from torch.utils.dlpack import to_dlpack

from phimat_backends._interface.aliases import Array, Arrays
from phimat_backends._interface.operation import Operation
from phimat_backends._native import settings, threads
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
    buffers = [to_dlpack(x.resolve_conj().resolve_neg()) for x in operands]
    done = launch.recording.run(_thread_limit, to_dlpack(result), *buffers, openmp=_OPENMP)
    return result if done else None


def _thread_limit() -> int:
    return threads.within_quota(torch.get_num_threads())
