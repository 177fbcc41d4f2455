"""What PyTorch is doing with a tensor: tracing it, watching it, differentiating it, or nothing."""

from collections.abc import Callable
from itertools import count

import torch
from torch.autograd.forward_ad import unpack_dual

from phimat_backends._interface.engine import Array, Arrays

from . import private

_ORDINARY = (torch.Tensor, torch.nn.Parameter)


def are_plain(tensors: Arrays) -> bool:
    """Whether these are ordinary dense tensors, and nothing would notice a read of their memory."""
    if private.is_watched():
        return False
    for x in tensors:  # noqa: SIM110  (a generator would add a tenth to the smallest call)
        if type(x) not in _ORDINARY or x.is_meta or _is_wrapper(x):
            return False
    return True


def is_recorded() -> bool:
    """Whether a tracer is making a graph that will be run on other inputs."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or private.is_in_make_fx()


def is_transformed(x: Array) -> bool:
    """Whether x may have no values to read: compiled, traced, fake, meta, or inside torch.func."""
    if is_recorded() or x.is_meta or private.may_be_fake(x):
        return True
    if (active := private.is_in_func()) is None:
        return x.layout == torch.strided and _is_wrapper(x)
    return active


def is_observed(x: Array) -> bool:
    """Whether anything at all sees what is done with x, and so might repeat it on other values."""
    return torch.compiler.is_compiling() or not are_plain((x,))


def has_derivative(x: Array) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or unpack_dual(x).tangent is not None


def may_vary(x: Array) -> bool:
    """Whether a derivative in x may be taken, now or through a recording of this call."""
    return is_recorded() or type(x) not in _ORDINARY or _is_wrapper(x) or has_derivative(x)


def _is_wrapper(x: Array) -> bool:
    """The tensors of vmap and grad have no memory of their own, even once those have returned."""
    try:
        return not x.data_ptr() and x.numel() > 0
    except RuntimeError:
        return True


_REFUSAL = (
    "{} takes steps that depend on the values, so it cannot be traced, exported or replayed; "
    "call it outside the recorded part, or under torch.compile without fullgraph"
)
_tickets = count()
_valid: set[int] = set()


def _once(x: Array, ticket: int, name: str) -> Array:
    if ticket not in _valid:
        raise TypeError(_REFUSAL.format(name))
    return x.new_ones(())


_library = torch.library.Library("phimat", "FRAGMENT")
_library.define("once(Tensor x, int ticket, str name) -> Tensor")
_library.impl("once", _once, "CompositeExplicitAutograd")


def unrecorded(name: str, work: Callable[[], Array]) -> Array:
    """Work whose course depends on values, and which a recording would therefore repeat wrongly.

    A known tracer is refused. An unknown mode may only be counting or logging, so it gets its
    result, but by way of an operator that runs once: if the mode was recording, its replay raises.
    """
    if torch.compiler.is_dynamo_compiling():  # it breaks its graph wherever a value is read
        return work()
    if torch.jit.is_tracing() or private.is_in_make_fx():
        raise TypeError(_REFUSAL.format(name))
    result = work()
    if private.is_in_func() is not False or not private.is_watched():
        return result
    _valid.add(ticket := next(_tickets))
    try:
        return result * torch.ops.phimat.once(result.detach(), ticket, name)
    finally:
        _valid.remove(ticket)
