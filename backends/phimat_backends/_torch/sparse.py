"""PyTorch's sparse tensors."""

import warnings
from typing import Any

import torch

from phimat_backends._interface.aliases import Array
from phimat_backends._interface.sparse import Sparse


class TorchSparse(Sparse):
    def is_sparse(self, x: Any) -> bool:
        return x.layout != torch.strided

    def entries(self, A: Array) -> Array:
        return torch.zeros(0, dtype=A.dtype, device=A.device)

    def sparse(self, A: Array, dtype: Any) -> Array:
        if A.layout != torch.sparse_csr:
            with warnings.catch_warnings(action="ignore"):  # that the format is in beta
                A = A.to_sparse_coo().to_sparse_csr()
        return A.to(dtype)
