"""CuPy's sparse matrices."""

import threading
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import cupy

from phimat_backends._interface.aliases import Array, Operator
from phimat_backends._interface.sparse import (
    Entries,
    Factors,
    Ordering,
    Sparse,
    superlu,
    superlu_factors,
)


class CuPySparse(Sparse):
    def is_sparse(self, x: object) -> bool:
        return not isinstance(x, cupy.ndarray)

    def triplets(self, A: Array) -> tuple[Array, Array, Array]:
        with cupy.cuda.Device(self.device(A)):
            return super().triplets(A)

    def host_array(self, x: Array) -> Array:
        return cupy.asnumpy(x)

    def can_assemble(self, like: Array) -> bool:
        return True

    def assemble(self, entries: Entries, like: Array) -> Operator:
        M = self._csr(entries, like)
        return lambda X: M @ X

    def can_factorize(self) -> bool:
        return find_spec("scipy") is not None  # CuPy factorises with it, and solves on the device

    def factorize(
        self, entries: Entries, like: Array, ordering: Ordering, pivoting: float
    ) -> Factors | None:
        splu = import_module("cupyx.scipy.sparse.linalg").splu
        lu = superlu(splu, self._csr(entries, like).tocsc(), ordering, pivoting)
        return lu and _in_turn(superlu_factors(lu))

    def _csr(self, entries: Entries, like: Array) -> Any:
        values = self.from_host(entries.values, like.dtype, like)
        indices = (self.from_host(x, cupy.int32, like) for x in (entries.columns, entries.starts))
        shape = entries.n, entries.n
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
