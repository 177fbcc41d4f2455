"""The array libraries under test, behind one small interface."""

import importlib
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"  # before JAX starts

import array_api_strict
import jax
import numpy as np
import torch

jax.config.update("jax_enable_x64", True)

STAND_IN = Path(__file__).parent / "standin"  # for CuPy, where there is no GPU


@dataclass(frozen=True)
class Library:
    name: str
    _from_numpy: Callable
    numpy: Callable

    def array(self, x, dtype=None):
        return self._from_numpy(np.array(x, dtype=dtype))

    def call(self, function, *args, **options):
        """Call with this library's arrays in place of NumPy's, and bring the results back."""
        args = [self.array(x) if isinstance(x, np.ndarray) else x for x in args]
        result = function(*args, **options)
        return tuple(map(self.numpy, result)) if isinstance(result, tuple) else self.numpy(result)


def _torch(device):
    return Library(
        f"torch-{device}".removesuffix("-cpu"),
        lambda x: torch.from_numpy(x).to(device),
        lambda x: x.detach().cpu().resolve_conj().numpy(),
    )


def _strict():
    # On this device, any array made without `device=` and any copy to NumPy raises.
    device, host = array_api_strict.Device("device1"), array_api_strict.Device("CPU_DEVICE")
    return Library(
        "strict",
        lambda x: array_api_strict.asarray(x, device=device),
        lambda x: np.asarray(x.to_device(host)),
    )


def _has_real_cupy():
    try:
        return importlib.import_module("cupy").is_available()
    except (ImportError, RuntimeError):
        return False


def _cupy():
    if _has_real_cupy():
        import cupy

        return Library("cupy", cupy.asarray, cupy.asnumpy)
    for name in [name for name in sys.modules if name.partition(".")[0] in ("cupy", "cupyx")]:
        del sys.modules[name]  # a CuPy that found no GPU
    sys.path.insert(0, str(STAND_IN))
    import cupy

    def upload(x):
        # Device 0 stays current, so any array that is not made beside its operand raises.
        with cupy.cuda.Device(1):
            return cupy.asarray(x, blocking=True)

    return Library("standin", upload, cupy.asnumpy)


def _torch_gpus():
    if torch.cuda.is_available():
        yield _torch("cuda")


LIBRARIES = {
    library.name: library
    for library in (
        Library("numpy", np.asarray, np.asarray),
        _torch("cpu"),
        Library("jax", jax.numpy.asarray, np.asarray),
        _strict(),
        _cupy(),
        *_torch_gpus(),
    )
}
