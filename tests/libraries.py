"""The array libraries under test, behind one small interface."""

import importlib.metadata
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

NUMPY_ONLY = bool(os.environ.get("PHIMAT_TEST_NUMPY_ONLY"))  # as when a wheel is tested
DEVICE = os.environ.get("PHIMAT_TEST_DEVICE")  # "opencl" in ci/device, and "cuda" in ci/gpu
if not NUMPY_ONLY:
    import array_api_strict
    import jax
    import torch

    # XLA reads these when it starts, and aborts on one that it does not know. The later ones more
    # than halve the time spent compiling. They keep its fused multiply-adds, as -O0 would not.
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] += (
            " --xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
            " --xla_cpu_parallel_codegen_split_count=1"
        )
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


def _dpnp():
    import dpctl
    import dpnp

    queue = dpctl.SyclQueue("opencl")  # which raises if there is no such device
    return Library("dpnp", lambda x: dpnp.asarray(x, sycl_queue=queue), dpnp.asnumpy)


def _installed():
    yield Library("numpy", np.asarray, np.asarray)
    if not NUMPY_ONLY:
        yield from (
            _torch("cpu"),
            Library("jax", jax.numpy.asarray, np.asarray),
            _strict(),
            _cupy(),
        )
        if torch.cuda.is_available():
            yield _torch("cuda")
    if DEVICE == "opencl":
        yield _dpnp()


LIBRARIES = {library.name: library for library in _installed()}
