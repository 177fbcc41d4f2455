"""Every private name of PyTorch that the adapter uses, and what it does without each."""

from functools import reduce
from typing import Any

import torch


def _find(path: str) -> Any:
    return reduce(lambda owner, name: getattr(owner, name, None), path.split("."), torch)


_transforms_active = _find("_C._are_functorch_transforms_active")
_mode = _find("_C._get_dispatch_mode")
_PROXY = _find("_C._TorchDispatchModeKey.PROXY")
_FakeTensor = _find("_subclasses.FakeTensor")

# A context in which operators skip their autograd kernels; or None.
below_autograd: Any = _find("_C._AutoDispatchBelowAutograd")

# The dispatch key at which torch.func meets an operator; or None.
FUNC_KEY: str | None = getattr(_find("_C.DispatchKey.FuncTorchDynamicLayerFrontMode"), "name", None)


def is_tracing() -> bool | None:
    """Whether torch.func or make_fx is at work in this thread; None if PyTorch will not say."""
    if _transforms_active is None or _mode is None or _PROXY is None:
        return None
    return _transforms_active() or _mode(_PROXY) is not None


def may_be_fake(x: torch.Tensor) -> bool:
    if _FakeTensor is None:
        return type(x) not in (torch.Tensor, torch.nn.Parameter)
    return isinstance(x, _FakeTensor)
