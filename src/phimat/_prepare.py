"""Operators as arguments: prepared for many calls, stored, and promoted with the vectors."""

import copy
from functools import partial
from typing import Any

import numpy as np

from phimat_backends import CSR, NUMPY, Array, Shape, find

from . import _accept
from ._operators import HasOperator, LinearMap, Triplets, as_operator, is_tracked, kind_of

_FORMAT = 1  # of a pickled Prepared


def prepare(A: Any, *, mass: Any = None) -> "Prepared":
    """A, made ready for many calls of `phi_multiply` or `expm_multiply`.

    What they find out about a sparse matrix is cached: its analysis, and a few factorisations that
    nearby step lengths share. The promise on errors is the same, for any w, t and tol.

    Parameters
    ----------
    A : (n, n) array_like, sparse matrix, LinearOperator or function
        A matrix is copied, so later changes to it have no effect. A function, or a LinearOperator
        that is more than a wrapped matrix, cannot be copied, and must go on meaning the same.
    mass : (n, n) array_like or sparse matrix, optional
        A matrix M, which is copied too. The equation is then M·u′ = Au + w[1] + t·w[2] + ….

    Returns
    -------
    Prepared
        Pass it in place of `A`, or to `integrate` as `linear`.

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

    kind, samples = kind_of(A), {}
    if kind == "function":
        # A LinearOperator that only wraps a matrix is as good as one.
        A = copy.deepcopy(A) if hasattr(A, "A") and hasattr(A, "matvec") else A
    elif kind == "sparse" or mass is not None:
        A, samples["A"] = _stored("A", A, must_be_concrete=mass is not None)
    else:
        matrix = _accept.dense("A", A)
        one_matrix("A", _accept.matrices(matrix)[1].shape)
        # A list stays one, since it takes the precision of the other arguments.
        A = matrix.tolist() if isinstance(A, (list, tuple)) else matrix * 1
    if mass is not None:
        mass, samples["mass"] = _stored("mass", mass, must_be_concrete=True)
    prepared = Prepared.__new__(Prepared)
    prepared.__setstate__({"format": _FORMAT, "A": A, "mass": mass, "samples": samples})
    return prepared


class Prepared(HasOperator):
    """What `prepare` returns. Threads may share it, and it pickles without its caches.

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
        if state["format"] > _FORMAT:
            raise ValueError("this Prepared was stored by a later phimat; upgrade to load it")
        A, M, samples = state["A"], state["mass"], state["samples"]
        if isinstance(A, dict):
            A = _restored("A", A)
            operator = LinearMap("sparse", A, (A.n, A.n), samples)
        else:
            operator = as_operator(A)
        if M is not None:
            from ._operators.mass import with_mass

            M = _restored("the mass matrix", M)
            if operator.shape is not None:
                _same_order(operator.shape, (M.n, M.n))
            A, mass = with_mass(A, M)
            operator = LinearMap(operator.kind, A, (M.n, M.n), samples, mass)
        self._hold(state, operator)

    def _hold(self, state: dict[str, Any], operator: LinearMap) -> None:
        self._state, self._operator = state, operator
        if operator.shape is not None:
            self.shape = tuple(operator.shape)


def holding(operator: LinearMap) -> Prepared:
    """A Prepared that shares the caches of a function, or of a sparse matrix on the host."""
    A = _as_stored(operator.A.csr) if operator.kind == "sparse" else operator.A
    prepared = Prepared.__new__(Prepared)
    prepared._hold({"format": _FORMAT, "A": A, "mass": None, "samples": operator.samples}, operator)
    return prepared


def accept_operator(A: Any, named: dict[str, Any]) -> tuple[LinearMap, _accept.Accepted]:
    """A as an operator with a shape, and the other arguments promoted with it."""
    operator = as_operator(A)
    backend, arrays, dtype = _accept.arrays(operator.samples | named, weak=("t",))
    others = arrays[len(operator.samples) :]
    if (owner := find(A)) and owner is not backend:  # a Prepared of SciPy's serves any library
        raise TypeError(
            f"A is a {owner.name} array but w or t is a {backend.name} array; "
            "convert them to one library"
        )
    if operator.kind == "sparse":
        return operator, _accept.Accepted(backend, others, dtype)

    from ._operators.matrix_free import first_image, refuse_tracing  # slow to import

    first = others[0]
    if operator.shape is None and not (len(others) > 1 and first.ndim):
        raise ValueError("A is a function and w holds no vector, so n is unknown; pass a vector")
    n = (operator.shape or first.shape)[-1]
    refuse_tracing(backend, *others)
    image = first_image(backend, operator, n, first)
    if image.dtype != first.dtype:  # a function may turn out to be complex, or more precise
        everything = operator.samples | named | {"A(v)": image}
        _, (*arrays, image), dtype = _accept.arrays(everything, weak=("t",))
        others = arrays[len(operator.samples) :]
    return operator._replace(shape=(n, n), image=image), _accept.Accepted(backend, others, dtype)


def one_matrix(name: str, shape: Shape) -> None:
    if len(shape) == 1:
        raise ValueError(
            f"{name} has shape {tuple(shape)} but must be (n, n); if these are the entries of its "
            f"diagonal, pass scipy.sparse.diags_array({name})"
        )
    _accept.square(name, shape)
    if len(shape) > 2:
        raise ValueError(f"{name} has shape {tuple(shape)}; pass one matrix at a time")


def _same_order(A: Shape, mass: Shape) -> None:
    if tuple(A) != tuple(mass):
        raise ValueError(f"mass has order {mass[0]} but A has shape {tuple(A)}")


def _stored(name: str, A: Any, must_be_concrete: bool) -> tuple[dict[str, Any], Array]:
    """A copy of a matrix as the state holds it, and its sample."""
    owner = find(A) or NUMPY
    if not (is_sparse := owner.is_sparse(A)) and (kind_of(A) != "dense" or isinstance(A, Prepared)):
        raise TypeError(f"{name} is a function, but must be a dense or a sparse matrix")
    A = A if is_sparse else _accept.dense(name, A)
    one_matrix(name, A.shape)
    *places, values = owner.triplets(A) if is_sparse else (A,)
    _, (working,), _ = _accept.arrays({name: values})
    with owner.context(working):
        sample = owner.xp.zeros(1, dtype=values.dtype, device=owner.device(values))
        sample = owner.beside(sample, values)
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
    return _as_stored(Triplets(A.shape[0], rows, columns, values).on_host(NUMPY)), sample


def _as_stored(csr: CSR) -> dict[str, Array]:
    return {"starts": csr.starts, "columns": csr.columns, "values": csr.values}


def _restored(name: str, stored: dict[str, Any]) -> Any:
    """The matrix that `_stored` describes."""
    from ._operators.sparse import SparseMatrix  # slow to import, which dense work need not pay

    if "rows" in stored:
        return Triplets(**stored)
    starts, columns = stored["starts"], stored["columns"]
    rows = np.repeat(np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
    return SparseMatrix.of(CSR(starts, rows, columns, stored["values"]), True, name)
