"""CUDA C to a launch, through NVIDIA's own bindings, for a library that cannot compile it itself.

This needs the driver and NVRTC, which comes with a library's CUDA build, but no CUDA toolkit.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from cuda.bindings import driver, nvrtc

from .generate import NAME, OPTIONS, Source


def load(source: Source, index: int, capability: int) -> Callable[[int, int, Sequence[int]], None]:
    """A function of the groups, a stream and the parameters, which launches on this device."""
    # The runtime, and so the library, works in the primary context.
    context = _checked(driver.cuDevicePrimaryCtxRetain(_checked(driver.cuDeviceGet(index))))
    with _inside(context):
        module = _checked(driver.cuModuleLoadData(_cached(source.text, capability)))
        function = _checked(driver.cuModuleGetFunction(module, NAME.encode()))
        limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        _checked(driver.cuFuncSetAttribute(function, limit, source.shared))

    def launch(groups: int, stream: int, parameters: Sequence[int]) -> None:
        values = np.array(parameters, np.int64)  # pointers too
        addresses = values.ctypes.data + 8 * np.arange(len(values), dtype=np.int64)
        sizes = groups, 1, 1, source.threads, 1, 1, source.shared
        with _inside(context):
            _checked(driver.cuLaunchKernel(function, *sizes, stream, addresses.ctypes.data, 0))

    return launch


def build(text: str, capability: int, *more_options: str) -> tuple[bytes, str]:
    """Machine code, or PTX for a GPU that NVRTC does not know; and the compiler's messages."""
    known = _checked(nvrtc.nvrtcGetSupportedArchs())
    nearest = max([x for x in known if x <= capability], default=capability)
    target, size, get = (
        (f"sm_{capability}", nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN)
        if nearest == capability
        else (f"compute_{nearest}", nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX)
    )
    options = [x.encode() for x in (*OPTIONS["cuda"], f"-arch={target}", *more_options)]
    program = _checked(nvrtc.nvrtcCreateProgram(text.encode(), b"phimat.cu", 0, [], []))

    def read(size: Any, get: Any) -> bytes:
        buffer = bytearray(_checked(size(program)))
        _checked(get(program, buffer))
        return bytes(buffer)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = read(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode().strip("\0")
        if int(status):
            raise RuntimeError(f"{status.name} for {target}. {log[-500:]}")
        return read(size, get), log
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _cached(text: str, capability: int) -> bytes:
    """The code from the user's cache folder, where each file begins with its checksum."""
    key = text, capability, OPTIONS["cuda"], nvrtc.nvrtcVersion()[1:]
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(folder, "phimat", hashlib.sha256(repr(key).encode()).hexdigest())
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    code, _ = build(text, capability)
    with suppress(OSError):  # without a cache, the next process compiles again
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
    return code


@contextmanager
def _inside(context: Any) -> Iterator[None]:
    """The thread may have another device's context, or none, as in a backward pass."""
    _checked(driver.cuCtxPushCurrent(context))
    try:
        yield
    finally:
        driver.cuCtxPopCurrent()


def _checked(answer: tuple[Any, ...]) -> Any:
    """The bindings return a status, and then the result if there is one."""
    if int(answer[0]):
        raise RuntimeError(answer[0].name)
    return answer[-1]
