"""What users stored with each release still opens, and gives the right answers."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from bench.oracle import frechets, phis, scalar_phi
from cases import action, gradient
from phimat import Plan, Prepared, Solution, phi_multiply, plan
from stored.save import MASS, PROGRAMS, TIMES, A, E

releases = pytest.mark.parametrize("release", ["35973c0", "8cf48a2", "339ce19"])
loadable = pytest.mark.skipif(
    torch.__version__ < (2, 13), reason="PyTorch need not read what a later PyTorch exported"
)
HERE = Path(__file__).parent

STORED = sorted((x.parent.name, x.stem) for x in HERE.glob("*/*.pt2"))


def gramian_of(A, t=1.0):
    """From the exponential of the Lyapunov operator; it is analytic in a complex A."""
    operator = np.kron(A, np.eye(3)) + np.kron(np.eye(3), A)
    return (t * phis(t * operator, 1)[1] @ E.ravel()).reshape(3, 3)


def gramian_tangent(direction):
    return gramian_of(A + 1e-30j * direction).imag * 1e30


def ramp():
    P0, P1, P2 = phis(A / 2, 2)
    return [P0, (P1 - P2) @ E / 2, P2 @ E / 2]


def condition():
    K = np.array([frechets(A, 1, U)[1].ravel() for U in UNITS]).T
    return np.linalg.norm(K, 1) * np.linalg.norm(A, 1) / np.linalg.norm(phis(A, 1)[1], 1)


def entrywise(*weights):
    """Σⱼ weights[j]·φⱼ at each entry of A. Derivatives follow from φⱼ′ = φⱼ − j·φⱼ₊₁."""
    return np.array(
        [[sum(c * scalar_phi(z, j) for j, c in enumerate(weights)) for z in row] for row in A]
    )


UNITS = np.eye(9).reshape(9, 3, 3)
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
    "plan_auto": lambda: plan(A, 2).scaling,
    "ramp": ramp,
    "columns": lambda: phis(A, 0)[0] @ E,
    "condition": condition,
    "gramian": lambda: gramian_of(A, 0.5),
    "gramian_gradient": lambda: np.reshape([(gramian_tangent(U) * E).sum() for U in UNITS], (3, 3)),
    "gramian_tangent": lambda: gramian_tangent(E),
    "hold_gradient": lambda: (phis(A / 2, 0)[0] @ E * E).sum(),
    "action_gradient": lambda: ((E @ A.T + E) @ phis(A / 2, 0)[0].T * E).sum(),
    "elementwise_gradient": lambda: entrywise(0, 0, 1, -2) * E,
    "elementwise_curvature": lambda: entrywise(0, 0, 1, -4, 6) * E * E,
}


def test_the_last_release_has_every_program():
    assert {name for release, name in STORED if release == "339ce19"} == set(PROGRAMS)


@releases
def test_pickled_plans(release):
    one, batch, tensors = plans = pickle.loads((HERE / release / "plans.pickle").read_bytes())
    assert all(type(x) is Plan for x in plans)
    np.testing.assert_allclose([one.degree, one.scaling, one.cost], ANSWERS["plan"]())
    np.testing.assert_array_equal(batch.scaling, [1, 7])
    assert [x.item() for x in tensors] == list(one)


def test_pickled_operators():
    stored = pickle.loads((HERE / "339ce19" / "prepared.pickle").read_bytes())
    assert len(stored) == 17
    for name, ready in stored.items():
        assert type(ready) is Prepared
        W = np.linalg.inv(MASS) if "mass" in name else np.eye(3)
        exact = action(W @ A, [E[0], W @ E[1]], 0.5)
        for copy in ready, pickle.loads(pickle.dumps(ready)):
            u = phi_multiply(copy, E[:2], 0.5)
            assert torch.is_tensor(u) == ("torch" in name)
            np.testing.assert_allclose(u.tolist(), exact, rtol=1e-12, err_msg=name)
    assert phi_multiply(stored["single sparse"], E[0].astype("f")).dtype == np.float32
    assert phi_multiply(stored["torch triplets"], E[0]).requires_grad


def test_pickled_solutions():
    arrays, tensors = pickle.loads((HERE / "339ce19" / "solutions.pickle").read_bytes())
    for solution, kind in (arrays, np.ndarray), (tensors, torch.Tensor):
        assert type(solution) is Solution
        assert type(solution.y) is kind
        assert solution.success
        assert solution.steps > 0
        np.testing.assert_array_equal(solution.t, TIMES)
        np.testing.assert_allclose(solution.y, [action(A, E[:2], t) for t in TIMES], rtol=1e-12)


@loadable
@pytest.mark.parametrize(("release", "name"), STORED)
def test_exported_programs(release, name):
    program = torch.export.load(HERE / release / f"{name}.pt2").module()
    found = program(torch.from_numpy(A), torch.from_numpy(E))
    np.testing.assert_allclose(found, ANSWERS[name](), rtol=1e-12)


@loadable
@pytest.mark.parametrize(
    ("release", "name"), [x for x in STORED if not x[1].startswith(("plan", "condition"))]
)
def test_gradients_of_exported_programs(release, name):
    program = torch.export.load(HERE / release / f"{name}.pt2").module()
    inputs = [torch.tensor(x, requires_grad=True) for x in (A, E)]
    assert torch.autograd.gradcheck(program, inputs, atol=1e-6, rtol=1e-6, fast_mode=True)
