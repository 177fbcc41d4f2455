"""Array-library adapters for phimat. Private: nothing here is a stable interface.

An adapter supplies what the array API standard lacks, or what one library does better.
It is imported when the first array of its library arrives; PyTorch's sooner, if PyTorch is there.
"""

import sys
from contextlib import suppress
from typing import Any

import numpy as np

from . import _scipy as host_sparse
from ._generic import GenericBackend
from ._interface import Backend
from ._interface.engine import (
    Apply,
    Array,
    Arrays,
    Engine,
    Operator,
    Shape,
    each,
    eye,
    merge,
    real_part,
)
from ._interface.norm_estimate import estimate_one_norm
from ._interface.operation import Composite, Operation, Product
from ._interface.sparse import CSR, Accumulator, Factors, Ordering
from ._native import devices, settings, threads
from ._numpy import NUMPY
from ._shared import warn
from ._workspace import borrow

__all__ = [
    "CSR",
    "NUMPY",
    "Accumulator",
    "Apply",
    "Array",
    "Arrays",
    "Backend",
    "Composite",
    "Engine",
    "Factors",
    "Operation",
    "Operator",
    "Ordering",
    "Product",
    "Shape",
    "as_compiled",
    "borrow",
    "configuration",
    "each",
    "estimate_one_norm",
    "eye",
    "find",
    "host_sparse",
    "merge",
    "real_part",
    "warn",
]

_HOST = (int, float, complex, list, tuple, np.generic)
_SPARSE = ("spmatrix", "sparray")
_LIBRARIES = ("numpy", "scipy", "torch", "jax", "cupy", "dpnp", "dask")
_others: dict[int, Backend] = {}  # by the identity of a namespace, which need not be hashable


def find(x: object) -> Backend | None:
    """The adapter for a dense or sparse array; None for lists, scalars and anything else."""
    if isinstance(x, np.ndarray):
        return NUMPY
    if isinstance(x, _HOST):
        return None
    if _is(x, "torch", "Tensor"):
        import phimat_backends._torch as adapter  # a third of the time of `from … import`

        return adapter.TORCH
    if _is(x, "jax", "Array") or _is(x, "jax.experimental.sparse", "JAXSparse"):
        from ._jax import JAX

        return JAX
    if _is(x, "cupy", "ndarray") or any(_is(x, "cupyx.scipy.sparse", name) for name in _SPARSE):
        from ._cupy import CUPY

        return CUPY
    if _is(x, "dpnp", "ndarray"):
        from ._dpnp import DPNP

        return DPNP
    if _is(x, "dask.array", "Array"):
        from ._dask import DASK

        return DASK
    if NUMPY.is_sparse(x):
        return NUMPY
    if _is(x, "torch.fx", "Proxy"):
        raise TypeError(
            "torch.fx.symbolic_trace cannot look inside phimat, which needs shapes and dtypes; "
            "use torch.export or make_fx, or keep the call whole with torch.fx.wrap"
        )
    if hasattr(x, "__array_namespace__"):
        if (xp := x.__array_namespace__()) is np:
            return NUMPY
        return _others.get(id(xp)) or _others.setdefault(id(xp), GenericBackend(xp, x))
    return None


def as_compiled(x: Any) -> Array | None:
    """The tensor that stands for NumPy data inside torch.compile, which hides its dtype."""
    torch: Any = sys.modules.get("torch")
    compiler = getattr(torch, "compiler", None)
    if not hasattr(compiler, "is_dynamo_compiling") or not torch.compiler.is_dynamo_compiling():
        return None
    if not isinstance(x, np.ndarray) or isinstance(x, np.ma.MaskedArray):
        return None
    return torch.as_tensor(x, device="cpu")


def configuration() -> dict[str, str]:
    """The machine's state, and the versions of Python and of the libraries that are loaded."""
    report = {"tape machine": settings.describe()}
    if settings.variant:
        report["threads"] = f"up to {threads.thread_limit()}"
    report["device kernels"] = devices.describe()
    report["python"] = sys.version.split()[0]
    loaded = (name for name in _LIBRARIES if name in sys.modules)
    return report | {name: getattr(sys.modules[name], "__version__", "unknown") for name in loaded}


def _is(x: object, module: str, name: str) -> bool:
    """isinstance without an import: a library that is not loaded has made no arrays."""
    return module in sys.modules and isinstance(x, getattr(sys.modules[module], name, ()))


# An exported program names our operators, which must exist before it is loaded. If this PyTorch
# cannot take them, that is no concern of a NumPy user: the first tensor meets the error again.
if "torch" in sys.modules:
    with suppress(Exception):
        from . import _torch  # noqa: F401
