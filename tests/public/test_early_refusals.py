"""Wrong shapes and counts are refused before anything large is converted or analysed."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import phimat

N = 10**7
HUGE, WIDE = (sparse.coo_array(([-1.0], ([0], [0])), shape=(N, m)) for m in (N, N + 1))
MANY = np.broadcast_to(1, (N, 2, 2))  # integers, which would be converted
ONE, VECTOR = np.eye(3), np.broadcast_to(1, N)
CALLS = {
    "phi": lambda: phimat.phi(WIDE, 1),
    "phi of integers": lambda: phimat.expm(MANY[:, :1]),
    "plan": lambda: phimat.plan(WIDE, 1),
    "phi_cond": lambda: phimat.phi_cond(WIDE, 1),
    "phi_frechet": lambda: phimat.phi_frechet(MANY, ONE, 1),
    "gramian": lambda: phimat.gramian(HUGE, ONE),
    "gramian's times": lambda: phimat.gramian(MANY, MANY, [1, 2]),
    "discretize": lambda: phimat.discretize(HUGE, [1, 2], 0.1),
    "discretize's steps": lambda: phimat.discretize(MANY, MANY, np.ones(3)),
    "too many terms": lambda: phimat.phi_multiply(np.eye(2), MANY[:, 0]),
    "too many sparse terms": lambda: phimat.phi_multiply(HUGE, HUGE),
    "long sparse terms": lambda: phimat.phi_multiply(ONE, sparse.coo_array((9, N))),
    "short vector": lambda: phimat.phi_multiply(HUGE, np.ones(2)),
    "short list": lambda: phimat.phi_multiply(HUGE, [VECTOR, [1, 2]]),
    "dense action": lambda: phimat.phi_multiply(MANY, ONE[0]),
    "times on two axes": lambda: phimat.phi_multiply(HUGE, VECTOR, ONE),
    "function": lambda: phimat.phi_multiply(np.negative, [VECTOR, ONE[0]]),
    "expm_multiply": lambda: phimat.expm_multiply(ONE, HUGE),
    "one time": lambda: phimat.expm_multiply(HUGE, HUGE, 0, 1, 1),
    "prepare": lambda: phimat.prepare(MANY),
    "small mass": lambda: phimat.prepare(HUGE, mass=ONE),
    "wide mass": lambda: phimat.prepare(HUGE, mass=WIDE),
}


@pytest.mark.parametrize("name", CALLS)
def test_nothing_large_is_made(name):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"shape|vectors|two time points"):
            CALLS[name]()
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
