"""PyTorch's sparse tensors."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from phimat_backends._interface.aliases import Array, Operator
from phimat_backends._interface.sparse import Entries, HostFunction, Sparse

from .sparse_rules import call_on_host, host_array


class TorchSparse(Sparse):
    def is_sparse(self, x: Any) -> bool:
        return x.layout != torch.strided

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        return _uncompiled(_triplets)(A)

    def can_assemble(self, like: Array) -> bool:
        return like.is_cpu or like.is_cuda  # MPS has no sparse tensors in PyTorch 2.8, nor has XLA

    def assemble(self, entries: Entries, like: Array) -> Operator:
        # Making a CSR tensor would warn the user that the format is in beta.
        indices = self.from_host(np.stack([entries.rows, entries.columns]), torch.int64, like)
        values, shape = self.from_host(entries.values, like.dtype, like), (entries.n, entries.n)
        M = torch.sparse_coo_tensor(
            indices, values, shape, device=like.device, check_invariants=False, is_coalesced=True
        )
        return lambda X: M @ X

    def call_on_host(self, function: HostFunction, shape: tuple[int, ...], *arrays: Array) -> Array:
        return _uncompiled(call_on_host)(function, *arrays)

    def on_cpu(self, x: Array) -> bool:
        return x.is_cpu

    def host_array(self, x: Array) -> Array:
        return host_array(x)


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
