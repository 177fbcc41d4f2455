"""Work whose course depends on values, and which a recording would therefore repeat wrongly.

A known tracer is refused. An unknown mode may only be counting or logging, so it gets its result,
but by way of an operator that runs once: if the mode was recording, its replay raises.
"""

from collections.abc import Callable
from itertools import count

import torch

from phimat_backends._interface.aliases import Array

from . import private

_REFUSAL = (
    "{} takes steps that depend on the values, so it cannot be traced, exported or replayed; "
    "call it outside the recorded part, or under torch.compile without fullgraph"
)
_tickets = count()
_valid: set[int] = set()


def _once(x: Array, ticket: int, name: str) -> Array:
    if ticket not in _valid:
        raise TypeError(_REFUSAL.format(name))
    return x.new_ones(())


_library = torch.library.Library("phimat", "FRAGMENT")
_library.define("once(Tensor x, int ticket, str name) -> Tensor")
_library.impl("once", _once, "CompositeExplicitAutograd")


def run(name: str, work: Callable[[], Array]) -> Array:
    if torch.compiler.is_dynamo_compiling():  # it breaks its graph wherever a value is read
        return work()
    if torch.jit.is_tracing() or private.is_in_make_fx():
        raise TypeError(_REFUSAL.format(name))
    result = work()
    if private.is_in_func() is not False or not private.is_watched():
        return result
    _valid.add(ticket := next(_tickets))
    try:
        return result * torch.ops.phimat.once(result.detach(), ticket, name)
    finally:
        _valid.remove(ticket)
