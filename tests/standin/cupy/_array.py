"""The stand-in's array, and the rules that every function applies."""

import operator
from types import SimpleNamespace

import numpy as np

from . import _core
from .cuda import Device, get_current_stream

# Of copies to the host, each of which would wait for a GPU; and of kernels, one for each function.
counts = SimpleNamespace(reads=0, launches=0)


def compute(function, *args, view=False, **options):
    """Call a NumPy function on arrays of the current device; or of any, if it returns a view."""
    arrays = []

    def unwrap(x):
        if isinstance(x, ndarray):
            arrays.append(x)
            return x._values
        if isinstance(x, np.ndarray):
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        return type(x)(map(unwrap, x)) if type(x) in (list, tuple) else x

    def wrap(x):
        if isinstance(x, (list, tuple)):
            return tuple(map(wrap, x))
        if not isinstance(x, (np.ndarray, np.generic)):
            return x
        same = [y for y in arrays if y._values is x]  # as from `out=` and `+=`
        return same[0] if same else wrapped(x)

    plain, options = unwrap(args), {name: unwrap(x) for name, x in options.items()}
    with np.errstate(all="ignore"):  # a GPU sets no flags
        result = function(*plain, **options)
    source = arrays[0] if view and len(arrays) == 1 else None
    if source is not None and (not result.size or np.may_share_memory(result, source._values)):
        return wrapped(result, source.device, source._pending)
    for x in arrays:
        require_here(x)
    counts.launches += function is not np.empty
    return wrap(result)


def require_here(x):
    if x.device != Device():
        raise ValueError(
            f"the array is on device {x.device.id}, but device {Device().id} is current"
        )
    if x._pending not in (None, get_current_stream()):
        raise RuntimeError("the array may not have arrived: another stream is uploading it")


def wrapped(values, device=None, pending=None):
    x = object.__new__(ndarray)
    x._values, x.device, x._pending = np.asarray(values), device or Device(), pending
    if x.dtype.kind not in "biufc" or x.dtype.char in "gG":
        raise ValueError(f"Unsupported dtype {x.dtype}")
    return x


def product(a, b, out=None):
    """As in CuPy, the compute type affects products of two matrices, but not batches."""
    if max(a.ndim, b.ndim) <= 2 and np.result_type(a, b).char in "fF" and _core.is_tf32():
        a, b = ((x.copy().view(np.int32) & -(1 << 13)).view(x.dtype) for x in (a, b))
    return np.matmul(a, b, out=out)


def _index(key):
    """Unlike operands, indices may come from the host."""
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    return wrapped(key) if isinstance(key, np.ndarray) else key


class ndarray:
    __slots__ = ("_pending", "_values", "device")
    __array_ufunc__ = None
    __hash__ = None

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed; use `.get()`")

    def __repr__(self):
        return f"stand-in {self._values!r} on device {self.device.id}"

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        key = _index(key) if isinstance(key, tuple) else (_index(key),)
        if not any(k is ... for k in key):
            key = (*key, ...)  # an entry is a view too, never a scalar
        return compute(operator.getitem, self, key, view=True)

    def __setitem__(self, key, value):
        if isinstance(value, (list, tuple)):
            raise TypeError("only a scalar or an array can be assigned")
        compute(operator.setitem, self, _index(key), value)

    def get(self, stream=None, order="C", out=None, blocking=True):
        if get_current_stream().is_capturing():
            raise RuntimeError("cudaErrorStreamCaptureUnsupported")
        counts.reads += 1
        return self._values.copy(order)

    def diagonal(self, offset=0, axis1=0, axis2=1):
        result = compute(np.diagonal, self, offset, axis1, axis2, view=True)
        result._values.setflags(write=self._values.flags.writeable)
        return result

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        return compute(lambda x: x.astype(dtype, order, copy=copy), self, view=not copy)

    def dot(self, b, out=None):
        return compute(product, self, b, out=out)

    def __matmul__(self, other):
        return compute(product, self, other) if _is_operand(other) else NotImplemented


def _is_operand(x):
    return isinstance(x, (ndarray, np.ndarray, np.generic, int, float, complex))


def _method(name, view=False):
    function = getattr(np.ndarray, name)
    return lambda self, *args, **options: compute(function, self, *args, view=view, **options)


def _binary(name):
    function = getattr(np.ndarray, name)
    return lambda self, x: compute(function, self, x) if _is_operand(x) else NotImplemented


def _reading(name):
    return lambda self: getattr(self.get(), name)()


for _name in "shape dtype ndim size itemsize nbytes strides flags".split():
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name in "T mT real imag".split():
    _get = operator.attrgetter(_name)
    setattr(ndarray, _name, property(lambda self, get=_get: compute(get, self, view=True)))
for _name in "reshape ravel transpose swapaxes squeeze view".split():
    setattr(ndarray, _name, _method(_name, view=True))
for _name in """all any argmax argmin argsort clip conj conjugate copy cumsum cumprod fill
    flatten max mean min nonzero prod repeat round searchsorted sum take trace
    __abs__ __neg__ __pos__ __invert__""".split():
    setattr(ndarray, _name, _method(_name))
for _name in "add sub mul truediv floordiv mod pow and or xor lshift rshift".split():
    for _form in "", "r", "i":
        setattr(ndarray, f"__{_form}{_name}__", _binary(f"__{_form}{_name}__"))
for _name in "__lt__ __le__ __eq__ __ne__ __gt__ __ge__".split():
    setattr(ndarray, _name, _binary(_name))
for _name in "item tolist tobytes __bool__ __int__ __float__ __complex__".split():
    setattr(ndarray, _name, _reading(_name))
