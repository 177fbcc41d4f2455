"""What the kernel spends: products on large matrices, and launches on a device."""

import numpy as np
import pytest
import torch

from bench.counting import Meter, as_on_a_gpu
from bench.oracle import error
from phimat import expm, plan


@pytest.mark.parametrize(("dtype", "products"), [(np.float64, 7), (np.float32, 5)])
def test_a_large_exponential_takes_few_products(rng, dtype, products):
    G = rng.standard_normal((40, 40)).astype(dtype) / 40**0.5
    for size in np.geomspace(1e-4, 40, 12, dtype=dtype):
        with Meter() as meter:
            expm(size * G)
        _, scaling, cost = plan(size * G, 0)
        assert meter.products == cost <= products + scaling


@pytest.mark.parametrize(
    ("n", "shaped", "most"),
    [(8, np.asarray, (52, 141)), (8, np.triu, (137, 311)), (40, np.asarray, (61, 154))],
)
def test_launches(rng, n, shaped, most):
    A = torch.from_numpy(shaped(rng.standard_normal((64, n, n)) * 3.5 / n**0.5)).float()
    assert plan(A, 0).scaling.max() == 2

    def gradient():
        X = A.detach().requires_grad_()
        return torch.autograd.grad(expm(X).sum(), X)[0]

    for call, limit in zip((lambda: expm(A), gradient), most, strict=True):
        found, launches, _ = as_on_a_gpu(call)
        assert launches <= limit
        assert error(found.numpy(), call().numpy()).max() < 1e-5
