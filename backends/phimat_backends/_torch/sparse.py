"""PyTorch's sparse tensors, and a function of NumPy arrays as its transformations see it."""

import sys
from collections.abc import Callable
from itertools import compress
from typing import Any, NoReturn

import numpy as np
import torch

from phimat_backends._interface.engine import Array, Arrays, Shape
from phimat_backends._interface.sparse import (
    CSR,
    ONLY_REVERSE_MODE,
    Accumulator,
    Capabilities,
    HostFunction,
    Pullback,
    Sparse,
    accumulator,
)


class TorchSparse(Sparse):
    def is_sparse(self, x: Any) -> bool:
        return x.layout != torch.strided

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        return _uncompiled(_triplets)(A)

    def capabilities(self, like: Array) -> Capabilities:
        # MPS has no sparse tensors in PyTorch 2.8, nor has XLA.
        return Capabilities(products=like.is_cpu or like.is_cuda, on_cpu=like.is_cpu)

    def assemble(self, M: CSR, like: Array, often: bool) -> Accumulator:
        # Making a CSR tensor would warn the user that the format is in beta.
        indices = self.from_host(np.stack([M.rows, M.columns]), torch.int64, like)
        values, shape = self.from_host(M.values, like.dtype, like), (M.n, M.n)
        tensor = torch.sparse_coo_tensor(
            indices, values, shape, device=like.device, check_invariants=False, is_coalesced=True
        )
        return accumulator(tensor.__matmul__)

    def call_on_host(self, function: HostFunction, shape: Shape, *arrays: Array) -> Array:
        return _uncompiled(_call_on_host)(function, *arrays)

    def host_array(self, x: Array) -> Array:
        return _host_array(x)


def _triplets(A: Array) -> tuple[Array, Array, Array]:
    """They are copies, since torch.compile fails on a view of a sparse tensor."""
    if A.layout == torch.sparse_csr:
        counts = A.crow_indices().diff()
        return torch.repeat_interleave(counts), A.col_indices().clone(), A.values().clone()
    if A.layout != torch.sparse_coo:
        A = A.to_sparse_coo()
    if A.dense_dim():
        A = A.to_dense().to_sparse()
    A = A.coalesce()
    rows, columns = A.indices().clone()
    return rows, columns, A.values().clone()


def _uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, hidden from torch.compile. Asking for that would load the compiler."""
    loaded = "torch.fx.experimental.symbolic_shapes" in sys.modules  # the compiler needs it
    return torch.compiler.disable(function) if loaded else function


def _host_array(x: Array) -> Array:
    return x.detach().resolve_conj().resolve_neg().cpu().numpy()


def _call_on_host(function: HostFunction, *arrays: Array) -> Array:
    return _Call.apply(function, *arrays)[0]


def _tensor(x: Array, dtype: Any, device: Any) -> Array:
    return torch.from_numpy(np.array(x, order="C")).to(dtype).to(device)


def _refuse(*_: object) -> NoReturn:
    raise TypeError(ONLY_REVERSE_MODE)


def _members(info: Any, axes: Arrays, arguments: Arrays) -> list[list[Any]]:
    """The arguments of each member of a mapped call."""
    pairs = list(zip(arguments, axes, strict=True))
    return [
        [x.select(axis, i) if isinstance(axis, int) else x for x, axis in pairs]
        for i in range(info.batch_size)
    ]


class _Saved:
    """What the backward pass needs. Transformations pass it along unopened."""

    def __init__(self, function: HostFunction, pullback: Pullback | None) -> None:
        self.function, self.pullback = function, pullback


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(function: HostFunction, *arrays: Array) -> tuple[Array, _Saved]:
        result, pullback = function(*map(_host_array, arrays))
        return _tensor(result, arrays[-1].dtype, arrays[-1].device), _Saved(function, pullback)

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: tuple[Array, _Saved]) -> None:
        ctx.saved = output[1]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, weight: Array, _: None) -> Arrays:
        wanted = ctx.needs_input_grad[1:]
        gradients = iter(_Pull.apply(ctx.saved, wanted, weight, *ctx.saved_tensors))
        return None, *(next(gradients) if needed else None for needed in wanted)

    jvp = staticmethod(_refuse)

    @staticmethod
    def vmap(info: Any, axes: Arrays, *arguments: Any) -> tuple[Arrays, Arrays]:
        results = [_Call.apply(*member)[0] for member in _members(info, axes, arguments)]
        return (torch.stack(results), _Saved(arguments[0], None)), (0, None)


class _Pull(torch.autograd.Function):
    """The backward pass. It takes the arrays too, so that a second derivative must come by."""

    @staticmethod
    def forward(saved: _Saved, wanted: tuple[bool, ...], weight: Array, *arrays: Array) -> Arrays:
        pullback = saved.pullback or saved.function(*map(_host_array, arrays))[1]
        # PyTorch wants the conjugate transpose.
        pairs = zip(
            pullback(_host_array(weight).conj(), wanted), compress(arrays, wanted), strict=True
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
