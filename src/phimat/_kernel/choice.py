"""What a method's rule decides for a batch."""

from collections.abc import Callable
from typing import NamedTuple

from phimat_backends import Array


class Choice(NamedTuple):
    rank: Callable[[], Array]  # finds each matrix's place in the table of candidates
    scaling: Array  # each matrix's s, as a float
    powers: Array | None = None  # …, A², A, if the rule formed them
    delicate: Array | None = None  # for which matrices they cancel, if the rule looked
