"""Small operations on one CPU as a call to the tape machine, which leaves nothing to compile."""

import re
from functools import cache
from pathlib import Path

import jax

from phimat_backends._interface.aliases import Array
from phimat_backends._interface.operation import Operation
from phimat_backends._native import settings
from phimat_backends._native.programs import prepare

_TARGET = "phimat_tape_1"  # the number changes with the format, since JAX caches programs on disk


def replay(operation: Operation, *operands: Array) -> Array | None:
    """The result, if the machine serves these operands."""
    dtype, shapes = operands[0].dtype, [x.shape for x in operands]
    if not (settings.variant and _registered()):
        return None
    launch = prepare(settings.variant, operation, dtype, *shapes)
    if not launch or not (program := launch.recording.as_text()):
        return None
    call = jax.ffi.ffi_call(_TARGET, jax.ShapeDtypeStruct(launch.shape, dtype))
    return call(*operands, program=program)


@cache
def _registered() -> bool:
    """Register the handler, if XLA's interface is of the major version that it was written for."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return False
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    if version.get("MAJOR") != "0" or "MINOR" not in version:
        return False
    handler = settings.machine.xla_handler(int(version["MINOR"]), settings.thread_limit())
    jax.ffi.register_ffi_target(_TARGET, handler, platform="cpu")
    return True
