"""CuPy's sparse matrices."""

import threading
from importlib import import_module
from typing import Any

import cupy

from phimat_backends._interface.engine import Array, Operator
from phimat_backends._interface.sparse import (
    CSR,
    Accumulator,
    Capabilities,
    Factors,
    Ordering,
    Sparse,
    accumulator,
    superlu,
)
from phimat_backends._scipy import host_capabilities


class CuPySparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        return not isinstance(x, cupy.ndarray)

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        with cupy.cuda.Device(self.device(A)):
            return super().triplets(A)

    def host_array(self, x: Array) -> Array:
        return cupy.asnumpy(x)

    def capabilities(self, like: Array) -> Capabilities:
        # CuPy factorises with SciPy, and solves on the device.
        return Capabilities(products=True, lu=host_capabilities().lu)

    def assemble(self, M: CSR, like: Array, often: bool) -> Accumulator:
        return accumulator(self._csr(M, like).__matmul__)

    def factorize(self, M: CSR, like: Array, ordering: Ordering, pivoting: float) -> Factors | None:
        splu = import_module("cupyx.scipy.sparse.linalg").splu
        factors = superlu(splu, self._csr(M, like).tocsc(), ordering, pivoting)
        return factors and _in_turn(factors)

    def _csr(self, M: CSR, like: Array) -> Any:
        values = self.from_host(M.values, like.dtype, like)
        indices = (self.from_host(x, cupy.int32, like) for x in (M.columns, M.starts))
        shape = M.n, M.n
        return import_module("cupyx.scipy.sparse").csr_matrix((values, *indices), shape=shape)


def _in_turn(factors: Factors) -> Factors:
    """Factors that serve one thread at a time.

    From CuPy 14.3 on they keep cuSPARSE's descriptors and workspace, and point those at each new
    right-hand side. So a solve must be over, on its stream too, before the next begins.
    """
    lock = threading.Lock()

    def guarded(solve: Operator) -> Operator:
        def solve_alone(B: Array) -> Array:
            with lock:
                X = solve(B)
                cupy.cuda.get_current_stream().synchronize()
            return X

        return solve_alone

    return Factors(guarded(factors.solve), guarded(factors.solve_transposed), factors.is_definite)
