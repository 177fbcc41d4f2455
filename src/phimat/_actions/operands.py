"""The forms in which an A that is not dense comes down from the public functions."""

from typing import NamedTuple

from phimat_backends import Array, Operator


class Triplets(NamedTuple):
    """A sparse matrix, in its own library's arrays."""

    n: int
    rows: Array
    columns: Array
    values: Array
    tracked: bool  # whether the call is traced or differentiated


class Products(NamedTuple):
    """A function v ↦ Av."""

    n: int
    function: Operator
