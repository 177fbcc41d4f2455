"""An operator that is made ready for many calls, and its stored format."""

import copy
from functools import partial
from typing import Any

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Shape, find

from .. import _accept

_FORMAT = 1  # of a pickled Prepared


def prepare(A: Any, *, mass: Any = None) -> "Prepared":
    """A, made ready for many calls of `phi_multiply` or `expm_multiply`.

    What they find out about a sparse matrix is kept: its analysis, and a few factorisations that
    nearby step lengths share. The promise on errors is the same, for any w, t and tol.

    Parameters
    ----------
    A : (n, n) array_like, sparse matrix, LinearOperator or function
        A matrix is copied. A function cannot be, and must go on meaning the same.
    mass : (n, n) array_like or sparse matrix, optional
        With it, the actions solve M·u′ = Au + w[1] + t·w[2] + …, u(0) = w[0].

    Returns
    -------
    Prepared

    Raises
    ------
    ValueError
        If the shapes do not fit, or the mass matrix is singular or not finite.
    TypeError
        If there is a mass matrix, and it or A is traced or needs a gradient.

    Examples
    --------
    >>> import numpy as np
    >>> from phimat import phi_multiply, prepare
    >>> heat = prepare([[-2, 2], [2, -2]], mass=[[2, 1], [1, 2]])
    >>> u = np.array([1.0, 0.0])
    >>> for step in range(10):
    ...     u = phi_multiply(heat, u, 0.1)
    >>> u.round(4)
    array([0.5092, 0.4908])
    """
    if isinstance(A, Prepared):
        if mass is None:
            return A
        raise ValueError("A is prepared already; give the mass matrix with the plain A")
    _accept.early(partial(one_matrix, "A"), A)
    _accept.early(partial(one_matrix, "mass"), mass)
    _accept.early(_same_order, A, mass)
    if find(A) is NUMPY and A.dtype.char in "gG":  # as `expm_multiply` takes it
        A = A.astype(float if A.dtype.char == "g" else complex)
    if find(A) is None and is_operator(A):
        # A LinearOperator that only wraps a matrix is as good as one.
        return _prepared(
            copy.deepcopy(A) if hasattr(A, "A") and hasattr(A, "matvec") else A, {}, mass
        )
    if mass is not None or is_operator(A):
        return by_entries(A, mass)
    matrix = _accept.dense("A", A)
    one_matrix("A", _accept.matrices(matrix)[1].shape)
    # A list stays one, since it takes the precision of the other arguments.
    return _prepared(matrix.tolist() if isinstance(A, (list, tuple)) else matrix * 1, {}, None)


def by_entries(A: Any, mass: Any = None) -> "Prepared":
    """A matrix prepared as a sparse one, even if it is dense."""
    stored, sample = _copied("A", A, must_be_concrete=mass is not None)
    return _prepared(stored, {"A": sample}, mass)


def from_triplets(
    backend: Backend, n: int, rows: Array, columns: Array, values: Array
) -> "Prepared":
    """A sparse matrix, from arrays of one library that nobody will change."""
    from .matrices import Triplets

    sample = backend.xp.zeros(1, dtype=values.dtype, device=backend.device(values))
    matrix = Triplets(n, rows, columns, values)
    if is_tracked(backend, values):
        return _prepared(matrix._asdict(), {"A": sample}, None)
    starts, _, columns, values = matrix.entries(backend)
    return _prepared({"starts": starts, "columns": columns, "values": values}, {"A": sample}, None)


def _prepared(A: Any, samples: dict[str, Array], mass: Any) -> "Prepared":
    if mass is not None:
        mass, samples["mass"] = _copied("mass", mass, must_be_concrete=True)
    prepared = Prepared.__new__(Prepared)
    prepared.__setstate__({"format": _FORMAT, "A": A, "mass": mass, "samples": samples})
    return prepared


class Prepared:
    """What `prepare` returns. Threads may share it, and it pickles without what it has kept.

    Attributes
    ----------
    shape : (n, n)
        A plain function without a mass matrix has none.

    Examples
    --------
    >>> from phimat import prepare
    >>> prepare([[1, 2], [3, 4]]).shape
    (2, 2)
    """

    __module__ = "phimat"  # which pickles name
    shape: Shape

    def __init__(self) -> None:
        raise TypeError("call phimat.prepare to make a Prepared")

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The state has A and the mass, and a sample of each for its library, device and dtype.

        A matrix of the host's is a dict of the three arrays of the CSR format. One that is traced
        or differentiated is a dict of triplets. A dense matrix or a function stands as it is.
        """
        from . import matrices

        if state["format"] > _FORMAT:
            raise ValueError("this Prepared was stored by a later phimat; upgrade to load it")
        A, M = state["A"], state["mass"]
        if isinstance(A, dict):
            A = matrices.restored(A, "A")
            shape: Any = A.n, A.n
        else:
            shape = np.shape(A) if isinstance(A, (list, tuple)) else getattr(A, "shape", None)
        if M is not None:
            M = matrices.restored(M, "the mass matrix")
            if shape is not None:
                _same_order(shape, (M.n, M.n))
            shape, (A, M) = (M.n, M.n), matrices.with_mass(A, M)
        self._state, self._A, self._mass = state, A, M
        if shape is not None:
            self.shape = tuple(shape)


def one_matrix(name: str, shape: Shape) -> None:
    _accept.square(name, shape)
    if len(shape) > 2:
        raise ValueError(f"{name} has shape {tuple(shape)}; pass one matrix at a time")


def _same_order(A: Shape, mass: Shape) -> None:
    if tuple(A) != tuple(mass):
        raise ValueError(f"mass has order {mass[0]} but A has shape {tuple(A)}")


def _copied(name: str, A: Any, must_be_concrete: bool) -> tuple[dict[str, Any], Array]:
    """A matrix as the state holds it, and its sample."""
    from .matrices import Triplets

    owner = find(A) or NUMPY
    if not (is_sparse := owner.is_sparse(A)) and is_operator(A):
        raise TypeError(f"{name} is a function, but must be a dense or a sparse matrix")
    A = A if is_sparse else _accept.dense(name, A)
    one_matrix(name, A.shape)
    *places, values = owner.triplets(A) if is_sparse else (A,)
    _, (working,), _ = _accept.arrays({name: values})
    with owner.context(working):
        sample = owner.xp.zeros(1, dtype=values.dtype, device=owner.device(values))
        if is_tracked(owner, *places, working):
            if must_be_concrete or not is_sparse:
                raise TypeError(
                    f"{name} is traced or needs a gradient, which phimat does not have beside a "
                    "mass matrix; detach it, and call prepare outside jit and vmap"
                )
            return Triplets(A.shape[0], places[0] * 1, places[1] * 1, values * 1)._asdict(), sample
    values = owner.host_array(values if owner.kind(values.dtype) == "integer" else working)
    rows, columns = map(owner.host_array, places) if is_sparse else values.nonzero()
    values = values if is_sparse else values[rows, columns]
    starts, _, columns, values = Triplets(A.shape[0], rows, columns, values).entries(NUMPY)
    return {"starts": starts, "columns": columns, "values": values}, sample


def unwrapped(A: Any) -> Any:
    """A, or the dense matrix or function that it stands for."""
    is_plain = type(A) is Prepared and A._A is A._state["A"] and A._mass is None
    return A._A if is_plain else A


def is_operator(A: Any) -> bool:
    if type(A) is Prepared:
        return True
    backend = find(A)
    return backend.is_sparse(A) if backend else callable(A) or hasattr(A, "matvec")


def is_tracked(backend: Backend, *arrays: Array) -> bool:
    """Whether the call is traced or differentiated. Constants may show it only in arithmetic."""
    return any(map(backend.is_tracked, arrays)) or backend.is_tracked(arrays[-1] * 1.0)


def same_library(name: str, owner: Backend, backend: Backend) -> None:
    if owner is not backend:
        raise TypeError(
            f"{name} is a {owner.name} array but w or t is a {backend.name} array; "
            "convert them to one library"
        )
