"""The adapter for JAX."""

from . import cpu, rules  # noqa: F401  (cpu registers itself)
from .arrays import JAX

__all__ = ["JAX"]

rules.serve(JAX)
