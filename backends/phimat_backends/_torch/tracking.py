"""What PyTorch is doing with a tensor: tracing it, differentiating it, or nothing."""

import torch
from torch.autograd.forward_ad import unpack_dual

from phimat_backends._interface.aliases import Array

from . import private


def is_plain(x: Array) -> bool:
    """Whether x is surely an ordinary dense tensor, whose memory a kernel may read."""
    return (
        type(x) is torch.Tensor
        and private.is_tracing() is False
        and not (x.is_meta or torch.jit.is_tracing() or _is_wrapper(x))
    )


def is_transformed(x: Array) -> bool:
    """Whether x may have no values to read: compiled, traced, fake, meta, or inside torch.func."""
    if torch.compiler.is_compiling() or x.is_meta or private.may_be_fake(x):
        return True
    if (tracing := private.is_tracing()) is None:
        tracing = x.layout == torch.strided and _is_wrapper(x)
    return tracing or torch.jit.is_tracing()


def may_keep(x: Array) -> bool:
    """Whether a tensor made beside x can outlive the call, as none of a transformation's can."""
    return not is_transformed(x) and private.is_tracing() is not None


def has_derivative(x: Array) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or unpack_dual(x).tangent is not None


def _is_wrapper(x: Array) -> bool:
    """The tensors of vmap and grad have no memory of their own, even once those have returned."""
    try:
        return not x.data_ptr() and x.numel() > 0
    except RuntimeError:
        return True
