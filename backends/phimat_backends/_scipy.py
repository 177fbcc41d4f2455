"""SciPy's sparse matrices."""

import sys
from typing import Any

import numpy as np

from ._interface.aliases import Array
from ._interface.sparse import Sparse


class SciPySparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        sparse = sys.modules.get("scipy.sparse")
        return sparse is not None and sparse.issparse(x)

    def entries(self, A: Array) -> Array:
        return np.zeros(0, A.dtype)  # the dok and lil formats keep no array of numbers

    def sparse(self, A: Array, dtype: Any) -> Array:
        return A.tocsr().astype(dtype, copy=False)
