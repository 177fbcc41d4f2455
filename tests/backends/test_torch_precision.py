"""TF32 and bfloat16 products are off for the operand's device, and the settings stay readable."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import torch
from torch import backends

from phimat import phi, phi_multiply
from phimat_backends._torch.precision import FullPrecision

HAS_NEW_WAY = hasattr(backends, "fp32_precision")
new_way = pytest.mark.skipif(not HAS_NEW_WAY, reason="fp32_precision came with PyTorch 2.9")
READERS = {
    "allow_tf32": lambda: backends.cuda.matmul.allow_tf32,
    "level": torch.get_float32_matmul_precision,
    "cuda": lambda: backends.cuda.matmul.fp32_precision,
    "cpu": lambda: backends.mkldnn.matmul.fp32_precision,
    "general": lambda: backends.fp32_precision,
}
OLD = "backends.cuda.matmul.allow_tf32 = True"
WAYS = [
    OLD,
    "torch.set_float32_matmul_precision('high')",
    "torch.set_float32_matmul_precision('medium')",
    *(
        pytest.param(way, marks=new_way)
        for way in (
            "backends.cuda.matmul.fp32_precision = 'tf32'",
            "backends.mkldnn.matmul.fp32_precision = 'bf16'",
            "backends.fp32_precision = 'tf32'",
            f"{OLD}; backends.mkldnn.matmul.fp32_precision = 'bf16'",
        )
    ),
]


def settings():
    """Those that can be read."""
    found = {}
    for name, read in READERS.items():
        with suppress(RuntimeError, AttributeError):
            found[name] = read()
    return found


def is_full(device, found):
    if HAS_NEW_WAY:
        return found[device] in ("none", "ieee")
    return found["level"] in (("highest", "high") if device == "cpu" else ("highest",))


@pytest.fixture(params=WAYS)
def lowered(request):
    exec(request.param)
    yield settings()
    torch.set_float32_matmul_precision("highest")
    if HAS_NEW_WAY:
        for setting in backends, backends.cuda.matmul, backends.mkldnn.matmul:
            setting.fp32_precision = "none"


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_another_thread_can_read_them_at_every_step(lowered, device):
    def trace(*_):
        assert settings().keys() >= lowered.keys()
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with FullPrecision(device):
            inside = settings()
    finally:
        sys.settrace(before)
    assert is_full(device, inside)
    assert settings() == lowered


def test_calls_on_two_devices_may_overlap(lowered):
    cpu, cuda = FullPrecision("cpu"), FullPrecision("cuda")
    for first, second in (cpu, cuda), (cuda, cpu):
        first.__enter__()
        second.__enter__()
        first.__exit__()
        inside = settings()
        second.__exit__()
        assert is_full(second.device, inside)
        assert settings() == lowered


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_what_the_users_function_sees(lowered, dtype):
    seen = []
    with ThreadPoolExecutor(1) as other:

        def negate(v):
            seen.extend([settings(), other.submit(settings).result()])
            return -v

        phi_multiply(negate, torch.ones(3, dtype=dtype))
    assert seen
    for found in seen:
        assert found.get("allow_tf32") == lowered.get("allow_tf32")
        assert found == lowered if dtype == torch.float64 else is_full("cpu", found)
    assert settings() == lowered


def test_an_error_restores_them(lowered):
    with torch.autocast("cpu"):
        with pytest.raises(ZeroDivisionError):
            phi_multiply(lambda v: 1 / 0, torch.ones(3))
        assert torch.is_autocast_enabled("cpu")
    assert settings() == lowered


@new_way
def test_inherited_precision_stays_inherited():
    backends.mkldnn.matmul.fp32_precision = backends.cuda.matmul.fp32_precision = "none"
    backends.fp32_precision = "tf32"
    try:
        with FullPrecision("cuda"):
            phi(torch.eye(40), 1)
    finally:
        backends.fp32_precision = "none"
    assert settings()["cuda"] == settings()["cpu"] == "none"
