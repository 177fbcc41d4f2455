"""The libraries that have device kernels: on a GPU if there is one, and else behind stand-ins."""

import importlib
from functools import cache
from types import SimpleNamespace

import pytest
import torch

from libraries import LIBRARIES, Library
from phimat_backends._native import devices, generate, nvidia
from phimat_backends._torch import machine
from phimat_backends._torch.arrays import PlainTorchBackend

_CUPY = "cupy" if "cupy" in LIBRARIES else "standin"
_STREAM = 0x7F00_0000_0010  # an address that needs more than 32 bits


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def driver(monkeypatch):
    """The stand-in for the driver, beneath CPU tensors that pass for those of GPU 1."""
    if torch.cuda.is_available():
        pytest.skip("the real driver is here")
    driver, build, gpu = importlib.import_module("cuda_driver"), nvidia.build, machine._gpu
    driver.install()

    def recorded_build(text, *args):
        code, log = build(text, *args)
        driver.sources[code] = text, generate.OPTIONS["cuda"]
        return code, log

    driver.state.stream, driver.streams[_STREAM] = _STREAM, 1
    card = SimpleNamespace(major=8, minor=6, shared_memory_per_block_optin=driver.SHARED_BYTES)
    for owner, name, value in [
        (nvidia, "build", recorded_build),
        (PlainTorchBackend, "on_host", lambda self, x: False),
        (machine, "is_nvidia", lambda x: True),
        (machine, "_gpu", lambda _: gpu(torch.device("cpu", 1))),
        (torch.cuda, "get_device_properties", lambda _: card),
        (torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=driver.state.stream)),
        (torch.cuda, "is_current_stream_capturing", lambda: driver.state.captured is not None),
    ]:
        monkeypatch.setattr(owner, name, value)
    machine._gpu.__wrapped__ = lambda _: gpu.__wrapped__(torch.device("cpu", 1))
    yield driver
    assert not driver.thread.contexts


@pytest.fixture
def tensors(request):
    """PyTorch on a GPU, or on the stand-in for one."""
    if "torch-cuda" in LIBRARIES:
        return LIBRARIES["torch-cuda"]
    request.getfixturevalue("driver")
    return Library("torch-driver", torch.from_numpy, LIBRARIES["torch"].numpy)


@pytest.fixture(params=[name for name in ("dpnp", _CUPY) if name in LIBRARIES] + ["torch"])
def target(request):
    """Each library that has kernels."""
    name = request.param
    return request.getfixturevalue("tensors") if name == "torch" else LIBRARIES[name]


@pytest.fixture
def served(monkeypatch):
    """For each operation that was offered to a device, whether a kernel ran it."""
    answers, run = [], devices.Device.run

    def watched(*args):
        result = run(*args)
        answers.append(result is not None)
        return result

    monkeypatch.setattr(devices.Device, "run", watched)
    return answers


@pytest.fixture
def fresh(target, monkeypatch):
    """The target, with devices that have compiled nothing yet and may be broken."""
    module, name = {
        "dpnp": ("_dpnp", "_device"),
        _CUPY: ("_cupy.machine", "_gpu"),
    }.get(target.name, ("_torch.machine", "_gpu"))
    owner = importlib.import_module(f"phimat_backends.{module}")
    monkeypatch.setattr(owner, name, cache(getattr(owner, name).__wrapped__))
    monkeypatch.setattr(devices, "_devices", [])
    return target
