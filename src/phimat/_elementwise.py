"""φₖ of each entry of an array."""

from typing import Any, overload

from phimat_backends import Array

from . import _accept
from ._kernel.scalar import Entrywise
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
        In the library, device and dtype of `z`. −Inf gives 0, +Inf gives Inf, and NaN or any
        other complex infinity gives NaN.

    Notes
    -----
    The relative error is within 50 units of roundoff, except near the zeros of φₖ, which are
    complex. The result is finite wherever φₖ(z) is, even if eᶻ overflows.

    Examples
    --------
    >>> from phimat import phi_elementwise
    >>> phi_elementwise([0.0, 1e-20, -4.0], 2)
    array([0.5       , 0.5       , 0.18864473])
    """
    indices, lone = _accept.indices(k)
    backend, z, dtype = _accept.array("z", z)
    if not indices:
        return backend.xp.zeros((0, *z.shape), dtype=dtype, device=backend.device(z))
    result = backend.apply_to_entries(_USUAL.get(indices) or Entrywise(indices), z)
    return backend.cast(backend.only(result) if lone else result, dtype)
