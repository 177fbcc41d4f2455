"""Array-library adapters for phimat. Private: nothing here is a stable interface.

An adapter supplies what the array API standard lacks, or what one library does better.
It is imported when the first array of its library arrives.
"""

import sys

import numpy as np

from ._interface import Backend
from ._interface.aliases import Apply, Array, Arrays, Operator, Shape
from ._interface.control import Engine
from ._interface.norm_estimate import estimate_one_norm
from ._interface.operation import Operation, Product
from ._numpy import NUMPY

__all__ = [
    "NUMPY",
    "Apply",
    "Array",
    "Arrays",
    "Backend",
    "Engine",
    "Operation",
    "Operator",
    "Product",
    "Shape",
    "estimate_one_norm",
    "find",
]

_others: dict[object, Backend] = {}


def find(x: object) -> Backend | None:
    """The adapter for a dense or sparse array; None for lists, scalars and anything else."""
    if isinstance(x, np.ndarray):
        return NUMPY
    if isinstance(x, (int, float, complex, list, tuple, np.generic)):
        return None
    if _is(x, "torch", "Tensor"):
        from ._torch import TORCH

        return TORCH
    if _is(x, "jax", "Array") or _is(x, "jax.experimental.sparse", "JAXSparse"):
        from ._jax import JAX

        return JAX
    if _is(x, "cupy", "ndarray") or _is(x, "cupyx.scipy.sparse", "spmatrix"):
        from ._cupy import CUPY

        return CUPY
    if _is(x, "dask.array", "Array"):
        from ._dask import DASK

        return DASK
    if NUMPY.is_sparse(x):
        return NUMPY
    if hasattr(x, "__array_namespace__"):
        xp = x.__array_namespace__()
        return NUMPY if xp is np else _others.setdefault(xp, Backend(xp))
    return None


def _is(x: object, module: str, name: str) -> bool:
    """isinstance without an import: a library that is not loaded has made no arrays."""
    return module in sys.modules and isinstance(x, getattr(sys.modules[module], name, ()))
