"""The stand-in's sparse matrices and arrays, on SciPy's. As in CuPy, they have no `device`."""

import cupy as _cupy
import numpy as _np
import scipy.sparse as _scipy
from cupy._array import compute as _compute
from cupy._array import counts as _counts
from cupy._array import wrapped as _wrapped

_PARTS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "coo": ("data", "row", "col"),
    "dia": ("data", "offsets"),
}
_METHODS = """asformat astype conj conjugate copy diagonal dot eliminate_zeros multiply power
    sort_indices sum sum_duplicates toarray tocoo tocsc tocsr transpose
    __abs__ __neg__ __add__ __radd__ __sub__ __rsub__ __mul__ __rmul__ __truediv__
    __matmul__ __rmatmul__ __getitem__""".split()


def _run(function, *args, **options):
    """`compute`, for arguments and a result that may be sparse."""
    parts = [x.data for x in args if issparse(x)]  # which must be on the current device
    args = [x._matrix if issparse(x) else x for x in args]
    result = _compute(lambda _, *rest, **named: function(*rest, **named), parts, *args, **options)
    if not _scipy.issparse(result):
        return result
    x = object.__new__(globals()[type(result).__name__])
    x._take(result)
    return x


class _spbase:
    __array_ufunc__ = None

    def __init__(self, arg1, shape=None, dtype=None, copy=False):
        make = getattr(_scipy, type(self).__name__)
        self._take(_run(make, arg1, shape=shape, dtype=dtype, copy=True)._matrix)

    def _take(self, matrix):
        if matrix.dtype.char not in "?fdFD":
            raise ValueError(f"cupyx.scipy.sparse does not support dtype {matrix.dtype}")
        self._matrix, self._device = matrix, _cupy.cuda.Device()

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "nnz", "size", "format", "has_canonical_format"):
            return getattr(self._matrix, name)
        if name in ("T", "real", "imag"):
            return _run(getattr, self, name)
        if not name.startswith("_") and name in _PARTS[self.format]:
            return _wrapped(getattr(self._matrix, name), self._device)
        raise AttributeError(name)

    @property
    def device(self):
        raise NotImplementedError

    def get(self, stream=None):
        _counts.reads += 1
        return self._matrix.copy()


def _method(name):
    def call(matrix, *args, **options):
        result = getattr(matrix, name)(*args, **options)
        return _np.asarray(result) if isinstance(result, _np.matrix) else result

    def method(self, *args, **options):
        if any(map(_scipy.issparse, args)):
            raise TypeError("Unsupported type: a SciPy matrix")
        return _run(call, self, *args, **options)

    return method


for _name in _METHODS:
    setattr(_spbase, _name, _method(_name))


class spmatrix:
    pass


class sparray:
    pass


for _format in _PARTS:
    for _name, _base in (f"{_format}_matrix", spmatrix), (f"{_format}_array", sparray):
        globals()[_name] = type(_name, (_spbase, _base), {"__module__": __name__})


def issparse(x):
    return isinstance(x, _spbase)


def isspmatrix(x):
    return isinstance(x, spmatrix)


def eye(m, n=None, k=0, dtype="d", format=None):
    return _run(_scipy.eye, m, n, k, dtype, format)


def identity(n, dtype="d", format=None):
    return eye(n, dtype=dtype, format=format)


def diags(diagonals, offsets=0, shape=None, format=None, dtype=None):
    return _run(_scipy.diags, diagonals, offsets, shape, format, dtype)
