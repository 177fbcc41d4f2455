"""The block 1-norm estimator."""

import numpy as np
import pytest

from bench.oracle import one_norm
from cases import like
from libraries import LIBRARIES
from phimat_backends import estimate_one_norm, find


def estimate(lib, K):
    transposed, conjugate = lib.array(K.mT), lib.array(K.conj())
    with find(conjugate).context(conjugate):
        return lib.numpy(
            estimate_one_norm(
                find(conjugate),
                lambda rows: rows @ transposed,
                lambda rows: rows @ conjugate,
                conjugate[..., 0],
            )
        )


@pytest.mark.parametrize("dtype", [float, complex])
def test_close_lower_bound(lib, rng, dtype):
    K = np.linalg.inv(like(np.empty((200, 30, 30), dtype), rng))
    ratio = estimate(lib, K) / one_norm(K)
    assert 0.5 < ratio.min() <= ratio.max() < 1 + 1e-14
    assert np.mean(ratio > 1 - 1e-14) > 0.8


def test_exact_for_small_and_for_nonnegative_matrices(rng):
    for K in rng.standard_normal((9, 16, 16)), rng.random((9, 40, 40)), np.zeros((40, 40)):
        np.testing.assert_allclose(estimate(LIBRARIES["numpy"], K), one_norm(K), rtol=1e-14)


def test_a_batch_gives_what_each_gives_alone(rng):
    K, numpy = rng.standard_normal((20, 25, 25)), LIBRARIES["numpy"]
    np.testing.assert_allclose(estimate(numpy, K), [estimate(numpy, M) for M in K], rtol=1e-14)
