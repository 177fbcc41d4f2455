"""A strict stand-in for CuPy 14, on NumPy. It is not CuPy, and shows nothing about a real GPU.

It has a subset of CuPy's names and signatures: add one only after reading it in CuPy's source.
It refuses what CuPy refuses, and what would be a race or a copy between GPUs there:

- NumPy arrays as operands, and silent conversion to them;
- computing with an array that is not on the current device (there are two);
- using, on one stream, an array that another is still uploading;
- copies to or from the host while a stream is capturing a graph.
"""

import numpy as _np

from . import _core, cuda, fft, linalg  # noqa: F401
from ._array import compute as _compute
from ._array import ndarray
from ._array import wrapped as _wrapped
from ._functions import FUNCTIONS as _FUNCTIONS
from ._raw import RawKernel  # noqa: F401

__version__ = "14.0.0+standin"

_SHARED = """bool_ int8 int16 int32 int64 intp uint8 uint16 uint32 uint64 float16 float32 float64
    complex64 complex128 generic number integer signedinteger unsignedinteger inexact floating
    complexfloating dtype finfo iinfo isdtype issubdtype promote_types broadcast_shapes
    e inf nan newaxis pi""".split()
globals().update({name: getattr(_np, name) for name in _SHARED}, **_FUNCTIONS)


def array(obj, dtype=None, copy=True, order="K", *, blocking=False):
    if isinstance(obj, ndarray):
        if obj.device == cuda.Device():
            return obj.astype(dtype or obj.dtype, order, copy=bool(copy))
        obj = obj._values
    if cuda.get_current_stream().is_capturing():
        raise RuntimeError("a stream that is capturing cannot copy from the host")
    pending = None if blocking else cuda.get_current_stream()
    return _wrapped(_np.array(obj, dtype, order=order or "K"), pending=pending)


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    return array(a, dtype, copy, order or "K", blocking=blocking)


def asnumpy(a, stream=None, order="C", out=None, *, blocking=True):
    return a.get(order=order) if isinstance(a, ndarray) else _np.asarray(a, order=order)


def broadcast_arrays(*args):
    return _compute(_np.broadcast_arrays, *args)


def result_type(*arrays_and_dtypes):
    return _np.result_type(*[x.dtype if isinstance(x, ndarray) else x for x in arrays_and_dtypes])


def is_available():
    return False  # whoever asks this wants a GPU
