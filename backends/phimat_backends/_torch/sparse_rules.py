"""A function of NumPy arrays, with its pullback, as PyTorch's transformations see it."""

from itertools import compress
from typing import Any, NoReturn

import numpy as np
import torch

from phimat_backends._interface.aliases import Array, Arrays
from phimat_backends._interface.sparse import HostFunction, Pullback

_UNSUPPORTED = (
    "phimat has only first derivatives, in reverse mode, for a sparse matrix; "
    "for forward mode or higher derivatives pass a dense A"
)


def host_array(x: Array) -> Array:
    return x.detach().resolve_conj().resolve_neg().cpu().numpy()


def call_on_host(function: HostFunction, *arrays: Array) -> Array:
    return _Call.apply(function, *arrays)[0]


def _tensor(x: Array, dtype: Any, device: Any) -> Array:
    return torch.from_numpy(np.array(x, order="C")).to(dtype).to(device)


def _refuse(*_: object) -> NoReturn:
    raise TypeError(_UNSUPPORTED)


def _members(info: Any, axes: Arrays, arguments: Arrays) -> list[list[Any]]:
    """The arguments of each member of a mapped call."""
    pairs = list(zip(arguments, axes, strict=True))
    return [
        [x.select(axis, i) if isinstance(axis, int) else x for x, axis in pairs]
        for i in range(info.batch_size)
    ]


class _Kept:
    """What the backward pass needs. Transformations pass it along unopened."""

    def __init__(self, function: HostFunction, pullback: Pullback | None) -> None:
        self.function, self.pullback = function, pullback


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(function: HostFunction, *arrays: Array) -> tuple[Array, _Kept]:
        result, pullback = function(*map(host_array, arrays))
        return _tensor(result, arrays[-1].dtype, arrays[-1].device), _Kept(function, pullback)

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: tuple[Array, _Kept]) -> None:
        ctx.kept = output[1]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, weight: Array, _: None) -> Arrays:
        wanted = ctx.needs_input_grad[1:]
        gradients = iter(_Pull.apply(ctx.kept, wanted, weight, *ctx.saved_tensors))
        return None, *(next(gradients) if needed else None for needed in wanted)

    jvp = staticmethod(_refuse)

    @staticmethod
    def vmap(info: Any, axes: Arrays, *arguments: Any) -> tuple[Arrays, Arrays]:
        results = [_Call.apply(*member)[0] for member in _members(info, axes, arguments)]
        return (torch.stack(results), _Kept(arguments[0], None)), (0, None)


class _Pull(torch.autograd.Function):
    """The backward pass. It takes the arrays too, so that a second derivative must come by."""

    @staticmethod
    def forward(kept: _Kept, wanted: tuple[bool, ...], weight: Array, *arrays: Array) -> Arrays:
        pullback = kept.pullback or kept.function(*map(host_array, arrays))[1]
        # PyTorch wants the conjugate transpose.
        pairs = zip(
            pullback(host_array(weight).conj(), wanted), compress(arrays, wanted), strict=True
        )
        return tuple(_tensor(gradient.conj(), x.dtype, x.device) for gradient, x in pairs)

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: Arrays) -> None:
        pass

    backward = jvp = staticmethod(_refuse)

    @staticmethod
    def vmap(info: Any, axes: Arrays, *arguments: Any) -> tuple[Arrays, Arrays]:
        each = [_Pull.apply(*member) for member in _members(info, axes, arguments)]
        gradients = tuple(torch.stack(alike) for alike in zip(*each, strict=True))
        return gradients, (0,) * len(gradients)
