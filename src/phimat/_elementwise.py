"""φₖ of each entry of an array."""

from typing import Any, overload

from phimat_backends import Array

from . import _accept
from ._kernel.scalar import Entrywise, apply_to_entries
from ._types import Foreign, Index, NumPyArray, T

# Made once, for the sake of small calls.
_USUAL = {x.indices: x for x in [Entrywise((k,)) for k in range(5)]}


@overload
def phi_elementwise(z: Foreign[T], k: Index) -> T: ...
@overload
def phi_elementwise(z: Any, k: Index) -> NumPyArray: ...
def phi_elementwise(z: Any, k: Index) -> Array:
    """The scalar function φₖ(z) = Σᵢ zⁱ/(i + k)! of each entry, as for a diagonal operator.

    Parameters
    ----------
    z : (...) array_like
        Real or complex numbers, in any array API library.
    k : int or sequence of int
        As in `phi`.

    Returns
    -------
    (...) array, or (len(k), ...) for a sequence
        In the library, device and dtype of `z`. −Inf gives 0, with a derivative of 0, so it may
        mask a rate. +Inf gives Inf, and NaN or any other complex infinity gives NaN.

    Raises
    ------
    ValueError
        If an index is out of range.
    TypeError
        If an index is not an integer, or `z` holds text, long doubles or masked entries.

    Notes
    -----
    The relative error is within 50 units of roundoff, except near the zeros of φₖ, which are
    complex. The result is finite wherever φₖ(z) is, even if eᶻ overflows. The derivative is about
    as accurate, also at 0, for large negative z and near overflow.

    Examples
    --------
    >>> from phimat import phi_elementwise
    >>> phi_elementwise([0.0, 1e-20, -4.0], 2)
    array([0.5       , 0.5       , 0.18864473])
    >>> print(f"{phi_elementwise(716.0, 1):.2e}")  # although exp(716) overflows
    1.26e+308
    """
    indices, lone = _accept.indices(k)
    backend, z, dtype = _accept.array("z", z)
    if not indices:
        return backend.xp.zeros((0, *z.shape), dtype=dtype, device=backend.device(z))
    result = apply_to_entries(backend, _USUAL.get(indices) or Entrywise(indices), z)
    return backend.cast(backend.only(result) if lone else result, dtype)
