"""Small operations on one CPU as a call to the tape machine, which leaves nothing to compile."""

import re
from functools import cache
from pathlib import Path

import jax

from phimat_backends._interface.aliases import Array
from phimat_backends._interface.operation import Operation
from phimat_backends._native import settings, threads
from phimat_backends._native.programs import prepare


def replay(operation: Operation, *operands: Array) -> Array | None:
    """The result, if the machine serves these operands."""
    dtype, shapes = operands[0].dtype, [x.shape for x in operands]
    launch = prepare(settings.variant, operation, dtype, *shapes)
    if not launch or not (target := _target()) or not (program := launch.recording.as_text()):
        return None
    call = jax.ffi.ffi_call(target, jax.ShapeDtypeStruct(launch.shape, dtype))
    return call(*operands, program=program)


@cache
def _target() -> str | None:
    """The handler's name, if XLA's interface is of the major version that it was written for."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    version = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    if version.get("MAJOR") != "0" or "MINOR" not in version:
        return None
    name = f"phimat_tape_{settings.machine.FORMAT}"  # JAX caches programs on disk
    handler = settings.machine.xla_handler(int(version["MINOR"]), *threads.for_xla())
    jax.ffi.register_ffi_target(name, handler, platform="cpu")
    return name
