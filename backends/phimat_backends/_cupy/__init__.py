"""The adapter for CuPy."""

from .arrays import CUPY

__all__ = ["CUPY"]
