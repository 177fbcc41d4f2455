"""Every private name of PyTorch that the adapter uses, and what it does without each."""

from contextlib import suppress
from functools import reduce
from typing import Any

import torch

with suppress(ImportError):  # PyTorch itself loads it only with the first default device
    import torch.utils._device


def _find(path: str) -> Any:
    return reduce(lambda owner, name: getattr(owner, name, None), path.split("."), torch)


_transforms_active = _find("_C._are_functorch_transforms_active")
_mode = _find("_C._get_dispatch_mode")
_PROXY = _find("_C._TorchDispatchModeKey.PROXY")
_pre_dispatch_mode = _find("_ops._get_dispatch_mode_pre_dispatch")
_included_keys = _find("_C._dispatch_tls_local_include_set")
_count_function_modes = _find("_C._len_torch_function_stack")
_function_mode = _find("_C._get_function_stack_at")
_DeviceContext = _find("utils._device.DeviceContext")
_FakeTensor = _find("_subclasses.FakeTensor")

# A context in which operators skip their autograd kernels; or None.
below_autograd: Any = _find("_C._AutoDispatchBelowAutograd")

# The dispatch key at which torch.func meets an operator; or None.
FUNC_KEY: str | None = getattr(_find("_C.DispatchKey.FuncTorchDynamicLayerFrontMode"), "name", None)


def _unusual_keys() -> int | None:
    """The bits of all dispatch keys but the two that a thread has when it is left alone."""
    keys, key = _find("_C.DispatchKeySet"), _find("_C.DispatchKey")
    try:
        _included_keys().raw_repr()
        return ~(keys(key.BackendSelect) | keys(key.ADInplaceOrView)).raw_repr()
    except (AttributeError, TypeError):
        return None


_UNUSUAL = _unusual_keys() if _count_function_modes and _function_mode else None


def is_watched() -> bool:
    """Whether anything may see this thread's operators; true if PyTorch will not say.

    Every tracer, transformation and dispatch mode works by adding a dispatch key, and the rest are
    function modes. Of those only the default device is known to keep nothing that it sees.
    """
    if _UNUSUAL is None or _included_keys().raw_repr() & _UNUSUAL:
        return True
    count = _count_function_modes()
    return count > 1 or (count == 1 and type(_function_mode(0)) is not _DeviceContext)


def is_in_func() -> bool | None:
    """Whether torch.func is at work in this thread; None if PyTorch will not say."""
    return None if _transforms_active is None else _transforms_active()


def is_in_make_fx() -> bool:
    finders = (_mode, _pre_dispatch_mode) if _PROXY is not None else ()
    return any(finder(_PROXY) is not None for finder in finders if finder is not None)


def may_be_fake(x: torch.Tensor) -> bool:
    if _FakeTensor is None:
        return type(x) not in (torch.Tensor, torch.nn.Parameter)
    return isinstance(x, _FakeTensor)
