"""The adapter for JAX."""

from . import cpu  # noqa: F401  (it registers itself)
from .arrays import JAX

__all__ = ["JAX"]
