"""PyTorch's sparse tensors."""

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
        if A.layout == torch.sparse_csr:
            counts = A.crow_indices().diff()
            return torch.repeat_interleave(counts), A.col_indices(), A.values()
        if A.layout != torch.sparse_coo:
            A = A.to_sparse_coo()
        if A.dense_dim():
            A = A.to_dense().to_sparse()
        A = A.coalesce()
        rows, columns = A.indices()
        return rows, columns, A.values()

    def assemble(self, entries: Entries, like: Array) -> Operator:
        # Making a CSR tensor would warn the user that the format is in beta.
        indices = self.from_host(np.stack([entries.rows, entries.columns]), torch.int64, like)
        values, shape = self.from_host(entries.values, like.dtype, like), (entries.n, entries.n)
        M = torch.sparse_coo_tensor(
            indices, values, shape, check_invariants=False, is_coalesced=True
        )
        return lambda X: M @ X

    def call_on_host(self, function: HostFunction, shape: tuple[int, ...], *arrays: Array) -> Array:
        return call_on_host(function, *arrays)

    def on_cpu(self, x: Array) -> bool:
        return x.is_cpu

    def host_array(self, x: Array) -> Array:
        return host_array(x)
