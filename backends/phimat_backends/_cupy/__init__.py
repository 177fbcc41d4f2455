"""The adapter for CuPy."""

import cupy

if not hasattr(cupy.ndarray, "mT"):
    raise ImportError(
        f"phimat needs CuPy 14 or later, but this is CuPy {cupy.__version__}; "
        "run `pip install --upgrade cupy-cuda12x`, or cupy-cuda13x for CUDA 13"
    )

from .arrays import CUPY

__all__ = ["CUPY"]
