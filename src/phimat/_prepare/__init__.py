"""Operators: sparse matrices, LinearOperators and functions, as they come or prepared.

The actions are imported only when one arrives. That is slow, and dense work need not pay for it.
"""

from .arguments import accept, small_action
from .prepared import (
    Prepared,
    by_entries,
    from_triplets,
    is_operator,
    one_matrix,
    prepare,
    unwrapped,
)

__all__ = [
    "Prepared",
    "accept",
    "by_entries",
    "from_triplets",
    "is_operator",
    "one_matrix",
    "prepare",
    "small_action",
    "unwrapped",
]
