"""The way in for torch.compile. It has its own module because it loads the compiler."""

import torch

from phimat_backends._interface.aliases import Array
from phimat_backends._interface.operation import from_key

from .rules import apply_traced


@torch.compiler.allow_in_graph
def apply_in_graph(key: str, *operands: Array) -> Array:
    """Dynamo rejects a Function with a forward rule, so it must not look in here."""
    return apply_traced(from_key(key), *operands)
