"""Functions with CuPy's signatures, each given by a lambda, that NumPy's namesakes compute."""

import numpy as np

from ._array import compute, ndarray, product

# fmt: off
CREATORS = {
    "arange": lambda start, stop=None, step=1, dtype=None: 0,
    "eye": lambda N, M=None, k=0, dtype=float, order="C": 0,
    "full": lambda shape, fill_value, dtype=None, order="C": 0,
    "linspace": lambda start, stop, num=50, endpoint=True, retstep=False, dtype=None, axis=0: 0,
    "empty ones zeros": lambda shape, dtype=float, order="C": 0,
    "concatenate stack": lambda tup, axis=0, out=None, *, dtype=None, casting="same_kind": 0,
    "hstack vstack": lambda tup, *, dtype=None, casting="same_kind": 0,
    "einsum": lambda *operands, dtype=None, optimize=False: 0,
}
VIEWS = {
    "broadcast_to": lambda array, shape: 0,
    "diagonal": lambda a, offset=0, axis1=0, axis2=1: 0,
    "expand_dims": lambda a, axis: 0,
    "flip squeeze": lambda a, axis=None: 0,
    "imag real": lambda val: 0,
    "matrix_transpose": lambda x, /: 0,
    "moveaxis": lambda a, source, destination: 0,
    "ravel": lambda a, order="C": 0,
    "reshape": lambda a, /, shape=None, order="C", *, copy=None: 0,
    "swapaxes": lambda a, axis1, axis2: 0,
    "transpose": lambda a, axes=None: 0,
}
OTHERS = {
    "all any amax amin max min": lambda a, axis=None, out=None, keepdims=False: 0,
    "argmax argmin mean prod sum": lambda a, axis=None, dtype=None, out=None, keepdims=False: 0,
    "argsort sort": lambda a, axis=-1, kind=None: 0,
    "around round": lambda a, decimals=0, out=None: 0,
    "ascontiguousarray asfortranarray": lambda a, dtype=None: 0,
    "bincount": lambda x, weights=None, minlength=None: 0,
    "clip": lambda a, a_min, a_max, out=None: 0,
    "copy": lambda a, order="K": 0,
    "count_nonzero": lambda a, axis=None: 0,
    "cumprod cumsum": lambda a, axis=None, dtype=None, out=None: 0,
    "diag tril triu": lambda m, k=0: 0,
    "diff": lambda a, n=1, axis=-1, prepend=None, append=None: 0,
    "empty_like ones_like zeros_like": lambda a, dtype=None, order="K", *, shape=None: 0,
    "flatnonzero nonzero": lambda a: 0,
    "full_like": lambda a, fill_value, dtype=None, order="K", *, shape=None: 0,
    "outer": lambda a, b, out=None: 0,
    "repeat": lambda a, repeats, axis=None: 0,
    "roll": lambda a, shift, axis=None: 0,
    "searchsorted": lambda a, v, side="left", sorter=None: 0,
    "take": lambda a, indices, axis=None, out=None: 0,
    "take_along_axis": lambda a, indices, axis: 0,
    "tensordot": lambda a, b, axes=2: 0,
    "tile": lambda A, reps: 0,
    "trace": lambda a, offset=0, axis1=0, axis2=1, dtype=None, out=None: 0,
    "vdot": lambda a, b: 0,
    "where": lambda condition, x=None, y=None: 0,
}
# fmt: on
UFUNCS = """abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh bitwise_and
    bitwise_or ceil conj conjugate copysign cos cosh divide equal exp exp2 floor floor_divide fmax
    fmin frexp greater greater_equal hypot invert isfinite isinf isnan ldexp left_shift less
    less_equal log log10 log1p log2 logaddexp logical_and logical_not logical_or maximum minimum
    multiply negative not_equal power reciprocal remainder right_shift rint sign signbit sin sinh
    sqrt square subtract tan tanh trunc""".split()


def checked(function, signature, first_is_array=True, view=False):
    def call(*args, **options):
        signature(*args, **options)
        if first_is_array and not isinstance(args[0], ndarray):
            raise TypeError(f"Unsupported type {type(args[0])}")
        return compute(function, *args, view=view, **options)

    return call


def _ufunc(function):
    def call(*args, out=None, dtype=None):
        if any(isinstance(x, (list, tuple)) for x in args):
            raise TypeError("Unsupported type <class 'list'>")
        options = {name: x for name, x in (("out", out), ("dtype", dtype)) if x is not None}
        return compute(function, *args, **options)

    return call


def _expm1(z, **options):
    """CuPy's cancels for complex numbers."""
    return np.exp(z) - 1 if np.iscomplexobj(z) else np.expm1(z, **options)


FUNCTIONS = {name: _ufunc(getattr(np, name)) for name in UFUNCS}
FUNCTIONS["expm1"] = _ufunc(_expm1)
FUNCTIONS["matmul"] = FUNCTIONS["dot"] = checked(product, lambda a, b, out=None: 0)
for _table in CREATORS, VIEWS, OTHERS:
    for _names, _signature in _table.items():
        for _name in _names.split():
            FUNCTIONS[_name] = checked(
                getattr(np, _name), _signature, _table is not CREATORS, _table is VIEWS
            )
