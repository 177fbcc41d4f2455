"""What users stored with each release still opens, and gives the right answers."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from bench.oracle import frechets, phis, scalar_phi
from cases import action, gradient
from phimat import Plan
from stored.save import PROGRAMS, A, E

releases = pytest.mark.parametrize("release", ["35973c0"])
loadable = pytest.mark.skipif(
    torch.__version__ < (2, 13), reason="PyTorch need not read what a later PyTorch exported"
)
HERE = Path(__file__).parent

W = np.stack([E, 0 * E, E])[:, None]
ANSWERS = {
    "phi": lambda: phis(A, 2),
    "pade": lambda: phis(A, 1)[1],
    "frechet": lambda: frechets(A, 1, E),
    "gradient": lambda: gradient(A[None], W)[0],
    "curvature": lambda: gradient(A[None], W, E[None])[0],
    "plan": lambda: [10, 1, 6 + 2 + 4 / 3 + 3],
    "discretize": lambda: [phis(A / 2, 0)[0], phis(A / 2, 1)[1] @ E / 2],
    "action": lambda: action(A, E, 0.5),
    "elementwise": lambda: [[scalar_phi(z, 2) for z in row] for row in A],
}


@releases
def test_pickled_plans(release):
    one, batch, tensors = plans = pickle.loads((HERE / release / "plans.pickle").read_bytes())
    assert all(type(x) is Plan for x in plans)
    np.testing.assert_allclose([one.degree, one.scaling, one.cost], ANSWERS["plan"]())
    np.testing.assert_array_equal(batch.scaling, [1, 7])
    assert [x.item() for x in tensors] == list(one)


@loadable
@releases
@pytest.mark.parametrize("name", PROGRAMS)
def test_exported_programs(release, name):
    program = torch.export.load(HERE / release / f"{name}.pt2").module()
    found = program(torch.from_numpy(A), torch.from_numpy(E))
    np.testing.assert_allclose(found, ANSWERS[name](), rtol=1e-12)


@loadable
@releases
@pytest.mark.parametrize("name", [name for name in PROGRAMS if name != "plan"])
def test_gradients_of_exported_programs(release, name):
    program = torch.export.load(HERE / release / f"{name}.pt2").module()
    inputs = [torch.tensor(x, requires_grad=True) for x in (A, E)]
    assert torch.autograd.gradcheck(program, inputs, atol=1e-6, rtol=1e-6, fast_mode=True)
