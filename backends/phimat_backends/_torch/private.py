"""Every private name of PyTorch that the adapter uses, and what it does without each."""

import sys
from collections.abc import Callable, Sequence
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


_functorch = _find("_C._functorch")
_NEEDED = (
    "peek_interpreter_stack pop_dynamic_layer_stack push_dynamic_layer_stack TransformType "
    "_unwrap_batched _add_batch_dim is_functionaltensor maybe_get_level "
    "_unwrap_functional_tensor _wrap_functional_tensor"
)
_CAN_PEEL = all(hasattr(_functorch, name) for name in _NEEDED.split()) and hasattr(torch, "_sync")


def below_layer(function: Callable[[Any, Any], Any], tensors: Sequence[Any]) -> Any:
    """The result from outside torch.func's innermost layer; None unless that only wraps tensors.

    `function` takes the bare tensors and their mapped axes, and returns a tensor and its own.
    An autograd.Function takes ten times as long to leave vmap, and cannot leave functionalize.
    """
    if not _CAN_PEEL or (top := _functorch.peek_interpreter_stack()) is None:
        return None
    kind, level = top.key(), top.level()
    if kind == _functorch.TransformType.Vmap:
        tensors, axes = zip(*[_functorch._unwrap_batched(x, level) for x in tensors], strict=True)
    elif kind == _functorch.TransformType.Functionalize:
        tensors, axes = [_without_functional(x, level) for x in tensors], (None,) * len(tensors)
    else:
        return None
    layer = _functorch.pop_dynamic_layer_stack()
    try:
        result, axis = function(tensors, axes)
    finally:
        _functorch.push_dynamic_layer_stack(layer)
    if kind == _functorch.TransformType.Functionalize:
        return _functorch._wrap_functional_tensor(result, level)
    return result if axis is None else _functorch._add_batch_dim(result, axis, level)


def _without_functional(x: torch.Tensor, level: int) -> torch.Tensor:
    if not _functorch.is_functionaltensor(x) or _functorch.maybe_get_level(x) != level:
        return x
    torch._sync(x)
    return _functorch._unwrap_functional_tensor(x, True)


def is_compiler_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def is_in_make_fx() -> bool:
    finders = (_mode, _pre_dispatch_mode) if _PROXY is not None else ()
    return any(finder(_PROXY) is not None for finder in finders if finder is not None)


def may_be_fake(x: torch.Tensor) -> bool:
    if _FakeTensor is None:
        return type(x) not in (torch.Tensor, torch.nn.Parameter)
    return isinstance(x, _FakeTensor)
