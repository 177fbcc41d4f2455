"""The adapter for PyTorch."""

from .arrays import TORCH

__all__ = ["TORCH"]
