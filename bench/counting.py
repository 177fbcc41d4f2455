"""Counting what a call does: products and solves on NumPy, operations and reads for a GPU."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from unittest.mock import patch

from phimat_backends import NUMPY
from phimat_backends._native import settings


class Meter(ExitStack):
    """Counts the products of order n and the solves of NumPy's own path, inside it.

    A tall product counts as the square ones that it holds, and one with a few vectors as none.
    """

    def __enter__(self) -> "Meter":
        self.products = self.solves = 0
        matmul, solve = NUMPY.matmul, NUMPY.solve

        def counted_matmul(X, Y, out=None):
            self.products += math.prod(X.shape[:-2]) * (X.shape[-2] // X.shape[-1])
            return matmul(X, Y, out)

        def counted_solve(X, Y):
            self.solves += math.prod(X.shape[:-2])
            return solve(X, Y)

        self.enter_context(settings.use(None))
        self.enter_context(patch.multiple(NUMPY, matmul=counted_matmul, solve=counted_solve))
        return self


def as_on_a_gpu(call: Callable[[], object]) -> tuple[object, int, int]:
    """Run PyTorch code down phimat's GPU path, on the CPU.

    Returns the result, the number of operations other than views, and the number of host reads.
    """
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    from phimat_backends._interface.sparse import Capabilities
    from phimat_backends._torch.arrays import PlainTorchBackend
    from phimat_backends._torch.sparse import TorchSparse

    operations, reads, tolist = [], [], torch.Tensor.tolist
    waits = ("_local_scalar_dense", "nonzero", "masked_select", "_linalg_check_errors")

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function is torch.ops.aten.linalg_matrix_exp.default:  # look inside the peer
                with self:
                    return function.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
            if function.overloadpacket.__name__ in waits:
                reads.append(function)
            elif not function.is_view:
                operations.append(function)
            return function(*args, **kwargs or {})

    with (
        patch.object(PlainTorchBackend, "on_host", return_value=False),
        patch.object(TorchSparse, "capabilities", return_value=Capabilities(products=True)),
        patch("phimat_backends._torch.private.is_watched", return_value=False, create=True),
        patch.object(torch.Tensor, "tolist", lambda x: reads.append(tolist) or tolist(x)),
    ):
        call()  # sends the constants to the device
        reads.clear()
        with Recorder():
            result = call()
    return result, len(operations), len(reads)
