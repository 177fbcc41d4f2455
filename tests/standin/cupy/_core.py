"""The compute type of single precision, which CuPy takes from CUPY_TF32 at its first use."""

import os

_DEFAULT, _TF32 = 1, 7
_single = None


def get_compute_type(dtype):
    if _single is None:
        set_compute_type(dtype, _TF32 if int(os.getenv("CUPY_TF32", "0")) > 0 else _DEFAULT)
    return _single


def set_compute_type(dtype, compute_type):
    global _single
    _single = compute_type


def is_tf32():
    return get_compute_type("float32") == _TF32
