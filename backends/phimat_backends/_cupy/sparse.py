"""CuPy's sparse matrices."""

import cupy

from phimat_backends._interface.sparse import Sparse


class CuPySparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        return not isinstance(x, cupy.ndarray)
