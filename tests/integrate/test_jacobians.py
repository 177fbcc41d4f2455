"""Jacobians that are rough, sparse or infinite, or that stop holding inside a step."""

import tracemalloc
import warnings

import numpy as np
import pytest
import torch
from array_api_compat import array_namespace
from scipy import sparse
from scipy.integrate import solve_ivp

from bench.stiff.awkward import EQUATIONS, equilibrium
from bench.stiff.problems import CASES
from phimat import integrate

AWKWARD = {name: equation for kind in EQUATIONS.values() for name, equation in kind.items()}
WARNED = {
    "a diode at rate 1e+07",
    "an equilibrium at rate 1e+13",
    "an equilibrium at rate 1e+15",
    "the same in single precision, at 1e+07",
}


def exact_end(f, y0, end):
    return solve_ivp(f, (0, end), y0, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_equations(name):
    assert AWKWARD[name].outcome()[0] == ("warned" if name in WARNED else "right")


def test_stiffness_ends_inside_a_step(lib):
    def f(t, y):
        return array_namespace(y).where(t < ends, -1e6 * (y - 1), 0 * y) + 0.25

    ends = lib.array([[3.3], [7.1]])
    y = lib.call(integrate, f, np.ones((2, 1)), [0, 10], batch_axes=1, rtol=1e-5)[1]
    np.testing.assert_allclose(y[1, :, 0], 1 + (10 - np.array([3.3, 7.1])) / 4, rtol=1e-4)


def test_a_contact_is_released_in_few_steps():
    solution = integrate(lambda t, y: -1e8 * np.maximum(y - 0.5, 0) + np.cos(t), 0.0, [0, 4, 10])
    assert solution.y[1] == pytest.approx(np.sin(4) - 0.5, rel=1e-5)
    assert solution.steps < 200


@pytest.mark.parametrize("step", [None, 0.05])
@pytest.mark.parametrize("jac", [[[0, 1], [-1, -3]], [[-1e9, 0], [0, -1e9]], np.zeros((2, 2))])
def test_a_rough_jacobian_costs_no_accuracy(jac, step):
    def f(t, y):
        return [y[1], (1 - y[0] ** 2) * y[1] - y[0]]

    y = integrate(f, [2, 0], [0, 10], jac=jac, step=step).y[1]
    np.testing.assert_allclose(y, exact_end(f, [2, 0], 10), atol=3e-5)


@pytest.mark.parametrize("options", [{"jac": [[-50.0, 0], [0, -75]]}, {"jac_sparsity": np.eye(2)}])
def test_a_rough_jacobian_spoils_no_gradient_at_a_steady_state(options):
    k = torch.ones(2, dtype=torch.float64, requires_grad=True)
    y = integrate(lambda t, y: 5 * (k - y**3 + y.flip(0) - y), k.detach(), [0, 3], **options).y
    np.testing.assert_allclose(torch.autograd.grad(y[1, 0], k)[0], [4 / 15, 1 / 15], rtol=1e-4)


@pytest.mark.parametrize(("K", "rtol"), [(1e-4, 1e-3), (1e-5, 1e-4), (1e-8, 1e-6)])
def test_a_substrate_is_not_used_beyond_zero(K, rtol):
    def f(t, y):
        return [-(rate := y[0] / (K + y[0])), rate, -1]

    y = integrate(f, [1, 0, 1], [0, 2], rtol=rtol, atol=K / 100).y
    np.testing.assert_allclose(y[1], [0, 1, -1], atol=K)


def test_a_sparse_jacobian_that_is_far_too_stiff_is_warned_of():
    jac = -1e9 * sparse.eye_array(101)
    with pytest.warns(RuntimeWarning, match="max_steps"):
        y = integrate(lambda t, y: -y, np.ones(101), [0, 1], jac=jac, rtol=1e-2, max_steps=150).y
    assert np.isnan(y[1]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stiff_f_that_drops_its_tangents():
    case = CASES["robertson"]

    def f(t, y):
        return torch.from_numpy(case.f(t, np.array(y.tolist()))) + 0 * y

    def frozen(t, y):
        return case.rates(y.detach(), torch)

    for rates in f, frozen:
        y = integrate(
            rates, torch.tensor([1.0, 0, 0]).double(), [0, 40], rtol=1e-4, max_steps=200
        ).y
        np.testing.assert_allclose(y[1], [0.7158270687, 9.185534764e-6, 0.2841637457], rtol=1e-3)


def test_rounding_in_the_slow_modes_is_warned_of():
    equation = equilibrium(3e14)
    with pytest.warns(RuntimeWarning, match="rounding"):
        solution = integrate(equation.f, equation.start, equation.times)
    assert not solution.success
    np.testing.assert_allclose(solution.y, equation.answer(), atol=1e-2)


@pytest.mark.parametrize(("n", "form"), [(1, np.diag), (101, sparse.diags_array)])
@pytest.mark.parametrize("at_zero", [-np.inf, np.nan])
def test_entries_that_are_not_finite(n, form, at_zero):
    def f(t, y):
        return 1 - np.sqrt(y)

    def jac(t, y):
        return form(np.where(t == 0, at_zero, -0.5 / np.sqrt(y)))

    y = integrate(f, np.zeros(n), [0, 1], jac=jac, rtol=1e-4, atol=1e-6).y[1]
    np.testing.assert_allclose(y, exact_end(f, [0], 1)[0], rtol=1e-4)


def ring(n):
    return sparse.diags_array([1.0] * 5, offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n))


def drift(xp, y):
    """Its pattern is `ring`, and its Jacobian is not symmetric."""
    before, after = xp.roll(y, 1, -1), xp.roll(y, -1, -1)
    return 30 * (before - 2 * y + after) + 5 * before * (1 - y)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [((7,), float), ((3, 12), float), ((130,), float), ((2, 510), float), ((60,), complex)],
)
def test_a_pattern_saves_evaluations(shape, kind, rng):
    y0, n, calls = rng.uniform(size=shape) * (1 + 0.5j if kind is complex else 1), shape[-1], []

    def f(t, y):
        calls.append(t)
        return drift(np, y)

    options = {"jac_sparsity": ring(n), "batch_axes": len(shape) - 1, "rtol": 1e-4}
    solution = integrate(f, y0, [0, 0.07, 0.2], **options)
    assert len(calls) < 30 * solution.steps.max()
    for time, y in zip([0.07, 0.2], solution.y[1:], strict=True):
        exact = [exact_end(lambda t, y: drift(np, y), row, time) for row in y0.reshape(-1, n)]
        np.testing.assert_allclose(y.reshape(-1, n), exact, rtol=1e-3)


@pytest.mark.parametrize("n", [9, pytest.param(110, marks=pytest.mark.slow)])
def test_a_pattern_in_every_library(lib, n):
    L = (30 * ring(n) - 90 * sparse.eye_array(n) + 5 * sparse.eye_array(n, k=1)).toarray()
    y0, own = np.linspace(0, 1, n), lib.array(L.T)
    options = {"jac_sparsity": L != 0, "rtol": 1e-4}
    y = lib.call(integrate, lambda t, y: y @ own - y * y, y0, [0, 0.1], **options)[1]
    np.testing.assert_allclose(y[1], exact_end(lambda t, y: L @ y - y * y, y0, 0.1), rtol=1e-3)


@pytest.mark.slow
def test_ten_thousand_unknowns_need_little_memory():
    n = 10_000
    L = sparse.diags_array([1e3, -2e3, 1e3], offsets=[-1, 0, 1], shape=(n, n), format="csr")

    def f(t, y):
        return L @ y + y * (1 - y)

    y0 = np.exp(-(np.linspace(-30, 30, n) ** 2))
    tracemalloc.start()
    y = integrate(f, y0, [0, 2], jac_sparsity=L != 0, rtol=1e-5).y[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    exact = solve_ivp(f, (0, 2), y0, "Radau", jac_sparsity=L, rtol=1e-8, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(y, exact, atol=1e-5)


def test_a_large_dense_jacobian_is_warned_of_before_the_work():
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning) as caught:
        integrate(lambda t, y: -y, np.ones(10**6), [0, 1])
    assert all(word in str(caught.value) for word in ("jac_sparsity", "linear", "diagonal"))
