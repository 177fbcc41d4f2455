"""CUDA C, compiled by g++ and run on the CPU. It shows nothing about a real GPU's timing."""

import ctypes
import subprocess
import tempfile
import threading
from pathlib import Path

_HEADER = Path(__file__).with_suffix(".h")
_one_at_a_time = threading.Lock()


def shared_library(text, *flags):
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/library.so"
        command = ["g++", "-std=c++17", "-shared", "-fPIC", *flags, "-xc++", "-", "-o", path]
        subprocess.run(command, input=text, text=True, check=True)
        return ctypes.CDLL(path)


class HostKernel:
    def __init__(self, text, name, options):
        self.library = shared_library(
            f"{text}\nENTRY({name})",
            *("-include", _HEADER, "-march=native", "-U_FORTIFY_SOURCE", "-fvisibility=hidden"),
            f"-ffp-contract={'off' if '--fmad=false' in options else 'fast'}",
            f"-DFLUSH={int('-ftz=true' in options)}",
        )
        self.library.launch.restype = ctypes.c_char_p
        self.arity = ctypes.c_long.in_dll(self.library, "arity").value

    def launch(self, blocks, threads, shared, parameters):
        """The `parameters` are integers, pointers too."""
        assert len(parameters) == self.arity
        sizes = map(ctypes.c_long, (blocks, threads, shared))
        with _one_at_a_time:
            if fault := self.library.launch(*sizes, (ctypes.c_int64 * self.arity)(*parameters)):
                raise RuntimeError(fault.decode())
