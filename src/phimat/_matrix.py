"""The φ-functions of dense matrices."""

from typing import Any, Generic, NamedTuple, overload

from phimat_backends import Array, real_part

from . import _accept
from ._kernel.operations import Phi, Planning
from ._types import Field, Foreign, Index, Method, NumPyArray, T

# The operations for the usual indices. Making one would take a sixth of the smallest call.
_USUAL = {
    method: {k: Phi(k, method) for p in range(5) for k in [(p,), tuple(range(p + 1))]}
    for method in ("auto", "pade")
}


@overload
def phi(A: Foreign[T], k: Index, *, method: Method = ...) -> T: ...
@overload
def phi(A: Any, k: Index, *, method: Method = ...) -> NumPyArray: ...
def phi(A: Any, k: Index, *, method: Method = "auto") -> Array:
    """The matrix function φₖ(A) = Σᵢ Aⁱ/(i + k)!, where φ₀ is the exponential.

    Parameters
    ----------
    A : (..., n, n) array_like
        A square matrix or a batch of them, real or complex, in any array API library.
    k : int or sequence of int
        The index, from 0 to 1000. The indices of a sequence may be in any order. They all come
        from one pass, whose cost depends on the highest.
    method : {"auto", "pade"}
        "auto" is the faster and the more accurate. "pade" chooses the degree and scaling exactly
        as Al-Mohy and Liu (arXiv:2506.01193) do. It can lose five digits of φ₀ on a damped
        matrix, and seven of a high φₖ on one that both grows and oscillates.

    Returns
    -------
    (..., n, n) array, or (len(k), ..., n, n) for a sequence
        In the library, device and dtype of `A`; integers give the default floating dtype.
        A matrix with a NaN or an infinity gives all NaN, and leaves the others as they are.

    Raises
    ------
    ValueError
        If `A` is not square, an index is out of range or the method is unknown.
    TypeError
        If an index is not an integer, or `A` holds text, long doubles or masked entries.

    Examples
    --------
    >>> import numpy as np
    >>> from phimat import phi
    >>> A = np.array([[0.0, 6.0], [0.0, 0.0]])
    >>> phi(A, 1)
    array([[1., 3.],
           [0., 1.]])
    >>> E, P1, P2 = phi(A, range(3))
    >>> np.allclose(P1, A @ P2 + np.eye(2))
    True
    """
    indices, lone = _accept.indices(k)
    _accept.method(method)
    backend, A, dtype = _accept.matrices(A)
    operation = _USUAL[method].get(indices) or Phi(indices, method)
    result = backend.apply(operation, A[None, ...])
    return backend.cast(backend.only(result) if lone else result, dtype)


@overload
def expm(A: Foreign[T]) -> T: ...
@overload
def expm(A: Any) -> NumPyArray: ...
def expm(A: Any) -> Array:
    """The matrix exponential, `phi(A, 0)`.

    Parameters
    ----------
    A : (..., n, n) array_like
        A square matrix or a batch of them, real or complex, in any array API library.

    Returns
    -------
    (..., n, n) array
        In the library, device and dtype of `A`.

    Raises
    ------
    ValueError
        If `A` is not square.
    TypeError
        If `A` holds text, long doubles or masked entries.

    Examples
    --------
    >>> from phimat import expm
    >>> expm([[0, 2], [0, 0]])
    array([[1., 2.],
           [0., 1.]])
    """
    return phi(A, 0)


class Plan(NamedTuple, Generic[Field]):
    """What `plan` returns. Each field is an array with the batch's shape.

    Attributes
    ----------
    degree : integer array
        The degree m of the approximant to φₚ that the matrix needs.
    scaling : integer array
        The number s of doublings.
    cost : real array
        The work at that degree in matrix products, with a solve counted as 4/3.

    Examples
    --------
    >>> import numpy as np
    >>> from phimat import plan
    >>> plan(np.array([1, 100]).reshape(2, 1, 1), 1).scaling
    array([0, 5])
    """

    degree: Field
    scaling: Field
    cost: Field


@overload
def plan(A: Foreign[T], p: int, *, method: Method = ...) -> Plan[T]: ...
@overload
def plan(A: Any, p: int, *, method: Method = ...) -> Plan[NumPyArray]: ...
def plan(A: Any, p: int, *, method: Method = "auto") -> Plan:
    """The degree and scaling that each matrix needs for φ₀, …, φₚ, and their cost.

    Parameters
    ----------
    A : (..., n, n) array_like
        A square matrix or a batch of them.
    p : int
        The highest index, from 0 to 1000.
    method : {"auto", "pade"}
        As in `phi`.

    Returns
    -------
    Plan
        `degree`, `scaling` and `cost`, each of shape (...).

    Raises
    ------
    ValueError
        If `A` is not square, `p` is out of range or the method is unknown.
    TypeError
        If `p` is not an integer.

    Notes
    -----
    A plan serves to compare algorithms, and does not predict the time of a call. `phi` gives each
    matrix its planned scaling, but may take a higher degree, which does no harm. With "auto" it
    takes the highest degree for small matrices, under a compiler, and mostly on a GPU, because
    choosing would take longer than it saves. Elsewhere a batch may share its highest degree.

    The cost leaves out the powers of A that are formed only to choose the plan, and the extra
    products for a matrix whose powers cancel.

    Examples
    --------
    >>> from phimat import plan
    >>> degree, scaling, cost = plan([[1.0, 20.0], [3.0, 4.0]], 1, method="pade")
    >>> int(degree), int(scaling), round(float(cost), 2)
    (10, 2, 12.33)
    """
    p = _accept.index("p", p)
    _accept.method(method)
    backend, A, _ = _accept.matrices(A)
    fields = real_part(backend, backend.apply(Planning(p, method), backend.detach(A)[None, ...]))
    degree, scaling, cost = (fields[i, ..., 0, 0] for i in range(3))
    integer = backend.default_dtype(A, "integral")
    return Plan(backend.cast(degree, integer), backend.cast(scaling, integer), cost)
