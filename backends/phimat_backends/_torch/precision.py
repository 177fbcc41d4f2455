"""Full precision for products in single precision, whatever the user has switched on.

Autocast belongs to a thread, but TF32 and bfloat16 products are settings of the process. They
are touched only if they would affect the operand. PyTorch has an old and a new way to set them,
and refuses to read the old one while the two disagree, so no step here makes them disagree.
"""

from contextlib import suppress
from functools import cache, partial
from typing import Any

import torch

from phimat_backends._shared import SettingsHold, Undo

_CUDA = torch.backends.cuda.matmul
_ONEDNN: Any = getattr(torch.backends.mkldnn, "matmul", None)
_FULL = ("none", "ieee")
_hold = SettingsHold()
_has_autocast = cache(torch.amp.is_autocast_available)


class FullPrecision:
    """A context for one type of device."""

    __slots__ = ("autocast", "device")

    def __init__(self, device: str) -> None:
        self.device = device

    def __enter__(self) -> None:
        device = self.device
        _hold.enter(_CHANGES.get(device))
        self.autocast = _has_autocast(device) and torch.is_autocast_enabled(device)
        if self.autocast:
            torch.set_autocast_enabled(device, False)

    def __exit__(self, *_: object) -> None:
        if self.autocast:
            torch.set_autocast_enabled(self.device, True)
        _hold.leave()


def _raise_new(setting: Any) -> Undo | None:
    if (value := setting.fp32_precision) in _FULL:
        return None
    setting.fp32_precision = "ieee"
    return partial(_restore, setting, value)


def _restore(setting: Any, value: str) -> None:
    # A value that was inherited from the general setting must stay inherited.
    if value == torch.backends.fp32_precision:
        setting.fp32_precision = "none"
    if setting.fp32_precision != value:
        setting.fp32_precision = value


def _raise_cuda() -> Undo | None:
    if _CUDA.fp32_precision in _FULL:
        return None
    old_way = False
    with suppress(RuntimeError):  # it was switched on the new way alone
        old_way = _CUDA.allow_tf32
    if not old_way:
        return _raise_new(_CUDA)
    # The old setting covers oneDNN too, so the two must move together.
    onednn = _ONEDNN.fp32_precision
    _raise_new(_ONEDNN)
    level = torch.get_float32_matmul_precision()
    _CUDA.allow_tf32 = False

    def undo() -> None:
        torch.set_float32_matmul_precision(level)
        _restore(_ONEDNN, onednn)

    return undo


def _raise_old(harmless: tuple[str, ...]) -> Undo | None:
    if (level := torch.get_float32_matmul_precision()) in harmless:
        return None
    torch.set_float32_matmul_precision(harmless[-1])
    return partial(torch.set_float32_matmul_precision, level)


if _ONEDNN is None:  # PyTorch 2.8 has the old way alone
    _for_cpu, _for_cuda = (
        partial(_raise_old, ("highest", "high")),
        partial(_raise_old, ("highest",)),
    )
else:
    _for_cpu, _for_cuda = partial(_raise_new, _ONEDNN), partial(_raise_cuda)
_CHANGES = {"cpu": _for_cpu, "xpu": _for_cpu, "cuda": _for_cuda}
