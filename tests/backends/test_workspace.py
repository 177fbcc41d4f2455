"""The memory that NumPy's large temporaries share."""

import tracemalloc

import numpy as np

import phimat
from phimat_backends._workspace import borrow

DOUBLE = np.dtype(float)


def test_a_block_is_lent_again_only_once_every_view_has_gone():
    first = borrow((123, 100), DOUBLE)
    address, view = first.ctypes.data, first[5:].T
    del first
    second = borrow((123, 100), DOUBLE)
    assert not np.shares_memory(second, view)
    del view
    assert borrow((100, 123), DOUBLE).ctypes.data == address


def test_little_is_kept(rng):
    tracemalloc.start()
    for n in range(300, 500, 40):
        phimat.phi(rng.standard_normal((n, n)) / 4, range(5))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 34 << 20
