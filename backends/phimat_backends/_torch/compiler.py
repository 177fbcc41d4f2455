"""The way in for torch.compile. It has its own module because it loads the compiler."""

import torch

from ._operation import Array, from_key
from ._torch_rules import apply


@torch.compiler.allow_in_graph
def apply_in_graph(key: str, *operands: Array) -> Array:
    """Dynamo rejects a Function with a forward rule, so it must not look in here."""
    return apply(from_key(key), *operands)
