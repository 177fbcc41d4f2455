"""Checking and converting arguments. Everything behind this module trusts its input."""

import numbers
import operator
from collections.abc import Callable, Iterable, Sized
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phimat_backends import NUMPY, Array, Backend, Shape, as_compiled, find

from ._tables.candidates import METHODS

MAX_INDEX = 1000

_WORKING = ("float32", "float64", "complex64", "complex128")
_NUMPY_WORKING = frozenset(map(np.dtype, _WORKING))
_NUMBERS: Any = (float, int, complex, np.float32)
_FITS_ANY_DTYPE = 1e38  # NumPy warns when a larger number is cast to single precision


class Accepted(NamedTuple):
    backend: Backend
    arrays: list[Array]  # dense, and of one working dtype
    dtype: Any  # the result's, which is narrower than the working dtype for half precision


def arrays(named: dict[str, Any], weak: tuple[str, ...] = ()) -> Accepted:
    """The arguments as arrays of one library, in the precision that they ask for together.

    Lists, scalars, integer arrays, the arguments named in `weak`, and NumPy's arrays beside
    another library's adopt the precision of the other arguments, if those have any. They go to
    the device of the first array, too.
    """
    backend, native = _library(named)
    like = next(iter(native.values())) if native else None
    if like is not None and _is_ready(backend, like.dtype, named, native):
        ready = [
            native[name] if name in native else backend.from_host(x, like.dtype, like)
            for name, x in named.items()
        ]
        return Accepted(backend, _gathered(backend, named, ready, weak, like), like.dtype)

    floats: list[Array] = []
    fallback: list[Array] = []
    converted, is_complex = {}, False
    for name, x in named.items():
        if name in native:
            x = native[name]
            kind = _kind(name, backend, x)
        else:
            kind, x = _from_host(name, x, backend)
        converted[name] = x
        is_complex = is_complex or kind == "complex"
        if kind != "integer" and (name in native or backend is NUMPY):
            (floats if name in native and name not in weak else fallback).append(x)

    like = next(iter((native or converted).values()))
    dtypes = [x.dtype for x in floats or fallback] or [backend.default_dtype(like, "real floating")]
    double = any(real_bytes(backend, dtype) >= 8 for dtype in dtypes)
    working = getattr(backend.xp, _WORKING[2 * is_complex + double])
    narrow = all(dtype == dtypes[0] for dtype in dtypes) and real_bytes(backend, dtypes[0]) < 4
    keep = narrow and (not is_complex or backend.kind(dtypes[0]) == "complex")
    result = [
        backend.cast(x, working)
        if name in native or backend is NUMPY
        else backend.from_host(x, working, like)
        for name, x in converted.items()
    ]
    result = _gathered(backend, named, result, weak, like)
    return Accepted(backend, result, dtypes[0] if keep else result[0].dtype)


def _gathered(
    backend: Backend, names: Iterable[str], given: list[Array], weak: tuple[str, ...], like: Array
) -> list[Array]:
    """The weak arguments move once they are cast, since a device may have no double precision."""
    if backend is NUMPY or not weak:
        return given
    pairs = zip(names, given, strict=True)
    return [backend.beside(x, like) if name in weak else x for name, x in pairs]


def array(name: str, x: Any) -> tuple[Backend, Array, Any]:
    """A lone argument: its adapter, the working array and the result's dtype."""
    # Small calls are all overhead, so an array that needs no conversion takes a short cut.
    if type(x) is np.ndarray and x.dtype in _NUMPY_WORKING:
        return NUMPY, x, x.dtype
    backend = find(x)
    if backend and _is_working(backend, (x := _dense(name, x, backend)).dtype):
        return backend, x, x.dtype
    backend, (x,), dtype = arrays({name: x})
    return backend, x, dtype


def small_call(t: Any, *given: Any) -> list[Array] | None:
    """NumPy's arrays of one working dtype, and then the number t as a 1×1 matrix in a stack.

    None for any other arguments. Calls in a user's loop are mostly overhead, and come this way.
    """
    for x in given:
        if not isinstance(x, np.ndarray):
            return None
    if not (isinstance(t, _NUMBERS) and abs(t) < _FITS_ANY_DTYPE):
        return None
    ready = list(given)
    for i, x in enumerate(given):
        if type(x) is not np.ndarray or not x.dtype.isnative:
            if np.ma.is_masked(x):
                return None
            ready[i] = x = NUMPY.dense(x)
        if i == 0:
            dtype = x.dtype
        elif x.dtype != dtype:
            return None
    if dtype not in _NUMPY_WORKING or (isinstance(t, complex) and dtype.kind != "c"):
        return None
    ready.append(np.array(t, dtype, ndmin=3))
    return ready


def matrices(A: Any) -> tuple[Backend, Array, Any]:
    """`array`, for a batch of square matrices."""
    if type(A) is not np.ndarray or A.dtype not in _NUMPY_WORKING:
        early(partial(square, "A"), A)
    accepted = array("A", A)
    square("A", accepted[1].shape)
    return accepted


def _library(named: dict[str, Any]) -> tuple[Backend, dict[str, Array]]:
    """The arguments' adapter, and those of them that are its arrays, made dense."""
    backend, owner, found = NUMPY, "", {}
    for name, x in named.items():
        found[name] = other = find(x)
        if other is None or other is NUMPY or other is backend:
            continue
        if owner:
            raise TypeError(
                f"{owner} is a {backend.name} array but {name} is a {other.name} array; "
                "convert them to one library"
            )
        backend, owner = other, name
    return backend, {
        name: _dense(name, x, backend) for name, x in named.items() if found[name] is backend
    }


def real_bytes(backend: Backend, dtype: Any) -> int:
    """The bytes in a floating dtype, or in its real part. `finfo` is slow, and lacks bfloat16."""
    if not hasattr(dtype, "itemsize"):
        return backend.xp.finfo(dtype).bits // 8
    return dtype.itemsize // 2 if backend.kind(dtype) == "complex" else dtype.itemsize


def _is_working(backend: Backend, dtype: Any) -> bool:
    """Whether it is single or double precision, real or complex."""
    is_floating = backend.kind(dtype) in ("real", "complex")
    return is_floating and real_bytes(backend, dtype) >= 4 and getattr(dtype, "isnative", True)


def _is_ready(backend: Backend, dtype: Any, named: dict[str, Any], native: dict[str, Any]) -> bool:
    """Whether there is nothing to promote: one working dtype, and perhaps some plain floats."""
    for name, x in named.items():
        if native[name].dtype != dtype if name in native else type(x) is not float:
            return False
    return _is_working(backend, dtype)


def shape_of(x: Any) -> Shape | None:
    """The shape that x will have as an array, if that shows without reading or converting it."""
    outer = []
    while isinstance(x, (list, tuple)) and x:
        outer.append(len(x))
        x = x[0]
    inner = () if isinstance(x, (int, float, complex)) else getattr(x, "shape", None)
    return (*outer, *inner) if isinstance(inner, tuple) else None


def early(check: Callable[..., object], *given: Any) -> None:
    """Check the arguments' shapes before converting them, which may take gigabytes.

    Some shapes show only then, so the caller must check again.
    """
    shapes = [shape_of(x) for x in given]
    if all(shape is not None for shape in shapes):
        check(*shapes)


def square(name: str, shape: Shape) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"{name} has shape {tuple(shape)} but must be (..., n, n); "
            "for scalars or the entries of a diagonal, use phi_elementwise"
        )
    if shape[-1] != shape[-2]:
        _known(name, shape[-2:])
        raise ValueError(
            f"{name} has shape {tuple(shape)} but must be square, (..., n, n); "
            "put the batch axes first"
        )


def alike(name: str, shape: Shape, A: Shape) -> None:
    """That A is square, and the named argument holds matrices of its order."""
    square("A", A)
    if tuple(shape[-2:]) != tuple(A[-2:]):
        raise ValueError(
            f"{name} has shape {tuple(shape)} but A has shape {tuple(A)}; "
            f"give {name} the last two axes of A, so that it is {A[-1]}×{A[-1]}"
        )


def batch_shape(shapes: dict[str, Shape]) -> Shape:
    """The shape to which the named batch shapes broadcast."""
    axes = max(len(shape) for shape in shapes.values())
    common = [1] * axes
    for name, shape in shapes.items():
        _known(name, shape)
        for i, length in enumerate(shape, axes - len(shape)):
            if length != 1 and common[i] != 1 and length != common[i]:
                listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
                raise ValueError(
                    f"the batch shapes do not broadcast: {listed}; "
                    "make each axis equal in all of them, or 1"
                )
            if length != 1:
                common[i] = length
    return tuple(common)


def _known(name: str, shape: Shape) -> None:
    if any(type(length) is float for length in shape):  # Dask's NaN
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")


def indices(k: Any) -> tuple[tuple[int, ...], bool]:
    """The indices asked for, and whether `k` was a lone integer."""
    if type(k) is int and 0 <= k <= MAX_INDEX:
        return (k,), True
    if type(k) is range and 0 <= k.start <= k.stop <= MAX_INDEX:
        return tuple(k), False
    if isinstance(k := from_file(k), (range, list, tuple)) or getattr(k, "ndim", 0) > 0:
        return tuple([index("each index in k", j) for j in k]), False
    return (index("k", k, ", or a sequence of them"),), True


def index(name: str, k: Any, alternative: str = "") -> int:
    if type(k) is not int:
        try:
            k = from_file(k)
            if "bool" in str(getattr(k, "dtype", type(k))) or getattr(k, "ndim", 0) > 0:
                raise TypeError
            k = operator.index(k)
        except TypeError:
            raise TypeError(
                f"{name} must be an integer such as 1{alternative}, but is {k!r}; "
                "in compiled code, pass it as a static argument"
            ) from None
    if not 0 <= k <= MAX_INDEX:
        raise ValueError(f"{name} must be from 0 to {MAX_INDEX}, but is {k}")
    return operator.index(k)


def from_file(x: Any) -> Any:
    """A number or a vector, from the forms in which files hold one; anything else as it is.

    MATLAB's files have only matrices, and the variables of HDF5 and NetCDF must be read first.
    """
    if isinstance(x, (int, float, str, range, list, tuple, np.generic)) or x is None:
        return x
    if find(x) is None and isinstance(x, Sized):
        x = np.asanyarray(x)
    if not isinstance(x, np.ndarray) or as_compiled(x) is not None or np.ma.is_masked(x):
        return x
    if x.ndim == 2 and 1 in x.shape:
        return np.asarray(x).reshape(() if x.size == 1 else -1)[()]
    return x if x.ndim else x[()]


def option(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; use {' or '.join(map(repr, choices))}")


def method(value: Any) -> None:
    if type(value) is not str or value not in METHODS:
        option("method", value, METHODS)


def dense(name: str, x: Any) -> Array:
    """The plain array, in its own dtype, that x stands for."""
    if as_compiled(x) is not None:
        return x
    backend = find(x)
    return _dense(name, x if backend else _read(x), backend or NUMPY)


def _read(x: Any) -> Array:
    """What is not an array as NumPy's. A NetCDF variable keeps its mask, so that it is seen."""
    return np.asarray(x) if isinstance(x, (list, tuple, np.generic)) else np.asanyarray(x)


def _dense(name: str, x: Any, backend: Backend) -> Array:
    if isinstance(x, np.ndarray) and type(x) is not np.ndarray and np.ma.is_masked(x):
        raise TypeError(f"{name} has masked entries; give them values with {name}.filled(...)")
    x = backend.dense(x)
    return _numbers(name, x) if backend is NUMPY and x.dtype == object else x


def _kind(name: str, backend: Backend, x: Array) -> str:
    kind = backend.kind(x.dtype)
    if kind == "long":
        raise TypeError(
            f"{name} has dtype {x.dtype}, and long double is not supported; "
            "cast it to float64 or complex128"
        )
    if kind == "other":
        raise TypeError(f"{name} has dtype {x.dtype} but must hold numbers; convert it to float64")
    return kind


def _from_host(name: str, x: Any, backend: Backend) -> tuple[str, Any]:
    """The kind of number in a scalar, nested list, data frame or NumPy array, and its value."""
    items, foreign = x if isinstance(x, (list, tuple)) else [x], backend is not NUMPY
    if foreign and all(type(item) in (int, float, complex) for item in items):
        # Without NumPy, which a compiler may be unable to trace.
        return "complex" if any(isinstance(item, complex) for item in items) else "real", x
    leaf = x
    while isinstance(leaf, (list, tuple)) and leaf:
        if any(isinstance(item, np.ma.MaskedArray) for item in leaf):
            for item in leaf:
                _dense(name, item, NUMPY)
        leaf = leaf[0]
    if (found := find(leaf)) not in (None, NUMPY):
        raise TypeError(f"{name} is a list of {found and found.name} arrays; stack them into one")
    try:
        x = x if find(x) else _read(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; give all its rows one length") from error
    if foreign and (tensor := as_compiled(x)) is not None:
        return backend.kind(tensor.dtype), tensor
    x = _dense(name, x, NUMPY)
    kind = _kind(name, NUMPY, x)
    # Other libraries know nothing of the dtypes that packages add to NumPy, such as bfloat16.
    return kind, x.astype(np.float32) if foreign and x.dtype.kind == "V" else x


def _numbers(name: str, x: Array) -> Array:
    """An object array as floats, as from a data frame with nullable columns."""
    for item in x.flat:
        if not isinstance(item, (numbers.Number, np.bool_)):
            raise TypeError(f"{name} holds {item!r}, which is not a number; pass a numeric array")
    is_complex = any(isinstance(item, (complex, np.complexfloating)) for item in x.flat)
    return x.astype(complex if is_complex else float)
