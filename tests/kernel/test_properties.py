"""Identities that hold for every matrix."""

import math

import numpy as np
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.families import FAMILIES, draw
from bench.oracle import error, one_norm
from phimat import phi

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)
indices, methods = st.integers(0, 6), st.sampled_from(["auto", "pade"])
# "pade" may lose five digits on a damped matrix.
TOLERANCE = {"auto": 2e-13, "pade": 1e-9}


@st.composite
def matrices(choose, orders=st.integers(2, 7), families=FAMILIES):  # noqa: B008
    family = choose(st.sampled_from([name for name in families if name != "badly scaled"]))
    rng = np.random.default_rng(choose(st.integers(0, 2**32)))
    return draw(family, rng, choose(orders), 10 ** choose(st.floats(-8, 1.7)))


@quick
@given(matrices(), indices, methods)
def test_recurrence(A, j, method):
    low, high = phi(A, [j, j + 1], method=method)
    residual = A @ high + np.eye(len(A)) / math.factorial(j) - low
    size = one_norm(A) * one_norm(high) + 1 / math.factorial(j)
    assert one_norm(residual) < TOLERANCE[method] * size


@quick
@given(matrices(), indices, methods)
def test_transposes(A, j, method):
    F = phi(A, j, method=method)
    assert error(phi(A.conj().T, j, method=method), F.conj().T) < TOLERANCE[method]


@quick
@given(matrices(), indices, methods, st.randoms(use_true_random=False))
def test_permutations(A, j, method, random):
    order = random.sample(range(len(A)), len(A))
    shuffle = np.ix_(order, order)
    F = phi(A, j, method=method)
    assert error(phi(A[shuffle], j, method=method), F[shuffle]) < TOLERANCE[method]


@quick
@given(matrices(), matrices(), indices, methods)
def test_block_diagonals(A, B, j, method):
    whole = phi(scipy.linalg.block_diag(A, B), j, method=method)
    parts = scipy.linalg.block_diag(*(phi(M, j, method=method) for M in (A, B)))
    assert error(whole, parts) < TOLERANCE[method]
    assert not whole[: len(A), len(A) :].any()


@quick
@given(st.lists(matrices(st.just(4)), min_size=2, max_size=6), indices, methods)
def test_batch_against_loop(batch, p, method):
    loop = np.stack([phi(A, range(p + 1), method=method) for A in batch], axis=1)
    assert error(phi(batch, range(p + 1), method=method), loop).max() < TOLERANCE[method]


@quick
@given(A=st.lists(matrices(st.just(3)), min_size=11, max_size=11), method=methods)
def test_backend_against_backend(lib, A, method):
    A = np.array(A, complex)
    F = lib.call(phi, A, range(3), method=method)
    assert error(F, phi(A, range(3), method=method)).max() < TOLERANCE[method]


def test_chunks_of_a_large_batch(lib, rng):
    A = rng.standard_normal((3, 7001, 3, 3)) * 10 ** rng.uniform(-3, 1, (3, 7001, 1, 1))
    F = lib.call(phi, A, [2, 0])[:, :, ::700]
    assert error(F, phi(A[:, ::700], [2, 0])).max() < 1e-13
