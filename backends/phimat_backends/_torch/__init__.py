"""The adapter for PyTorch."""

from .backend import TORCH

__all__ = ["TORCH"]
