"""Sparse matrices, and the bases of vectors that are built from products with them."""

from typing import Any

from .aliases import Array


class Sparse:
    """A library without sparse matrices needs none of this."""

    # Supply these where the library has sparse matrices

    def is_sparse(self, x: object) -> bool:
        return False

    def entries(self, A: Array) -> Array:
        """Some dense array with the dtype and device of a sparse matrix."""
        return A.data

    def sparse(self, A: Array, dtype: Any) -> Array:
        """A sparse matrix in this dtype, and in the format that is best for `A @ v`."""
        return A.tocsr().astype(dtype)

    # Supply these where its arrays are immutable

    def set_row(self, V: Array, k: int, row: Array) -> Array:
        """V with row k replaced. V may be overwritten."""
        V[k, ...] = row
        return V

    def rows(self, V: Array, start: int, stop: int) -> Array:
        """V[start:stop], and maybe some rows of zeros after them."""
        return V[start:stop, ...]
