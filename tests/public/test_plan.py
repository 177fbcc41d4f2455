"""plan, and that the kernel spends what it says."""

import numpy as np
import pytest

from bench.counting import Meter
from bench.families import draw
from bench.oracle import error, phis_by_solves
from cases import awkward
from phimat import Plan, phi, plan

PADE_PRODUCTS = {1: 0, 2: 1, 3: 2, 4: 3, 6: 4, 8: 5, 10: 6, 12: 7}


@pytest.mark.parametrize("method", ["auto", "pade"])
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("p", [0, 1, 4, 9])
def test_the_cost_is_what_is_spent(rng, method, dtype, p):
    # Norms of large matrices' powers are estimated, where small ones form a few more powers.
    n, degrees = (160 if method == "pade" else 20), set()
    G = rng.standard_normal((n, n)).astype(dtype) / n**0.5
    for size in [1e-19, *np.geomspace(1e-10, 1e-2, 9), *np.geomspace(0.02, 40, 14)]:
        A = dtype(size) * G
        with Meter() as meter:
            phi(A, range(p + 1), method=method)
        degree, scaling, cost = plan(A, p, method=method)
        assert meter.products + 4 / 3 * meter.solves == pytest.approx(cost)
        if method == "pade":
            assert cost == pytest.approx(PADE_PRODUCTS[int(degree)] + p + 4 / 3 + scaling * (p + 1))
        degrees.add(int(degree))
    assert len(degrees) >= 4


@pytest.mark.parametrize("method", ["auto", "pade"])
def test_each_matrix_has_its_own_plan(lib, method):
    A = awkward()
    found = lib.call(plan, A, 2, method=method)
    alone = np.array([plan(M, 2, method=method) for M in A])
    np.testing.assert_allclose(np.transpose(found), alone)
    assert [x.dtype.kind for x in found] == ["i", "i", "f"]


def test_fields_have_the_shape_of_the_batch():
    for shape in (), (2, 3), (0,):
        found = plan(np.ones((*shape, 4, 4), complex), 1)
        assert isinstance(found, Plan)
        assert {x.shape for x in found} == {shape}


@pytest.mark.parametrize("method", ["auto", "pade"])
def test_a_large_corner_does_not_overscale(method):
    assert plan([[1, 1e8], [0, -1]], 1, method=method).scaling <= 4


def test_only_damped_matrices_pay_for_the_guard():
    assert [plan([[c]], 4).scaling for c in (27, -27)] == [3, 4]


def test_estimated_norms(lib, rng):
    A = draw("gaussian", rng, 152, 150)
    assert error(lib.call(phi, A, range(2), method="pade"), phis_by_solves(A, 1)).max() < 2e-14
