"""The method inside SciPy's solve_ivp."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import phimat
from bench.stiff.awkward import equilibrium
from bench.stiff.problems import CASES


def solve(*args, **options):
    return solve_ivp(*args, method=phimat.ivp.ExpRB54, **{"rtol": 1e-6, "atol": 1e-9, **options})


def test_scipy_is_imported_only_for_it():
    code = "import sys, phimat; assert 'scipy' not in sys.modules; phimat.ivp.ExpRB54"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("has_jac", [False, True])
def test_a_stiff_problem(has_jac):
    case = CASES["hires"]
    jac = case.jac if has_jac else None
    theirs = solve(case.f, (0, case.time), case.start, jac=jac)
    assert theirs.success
    assert len(theirs.t) - 1 <= theirs.njev < 250 < theirs.nfev
    assert case.error(theirs.y[:, -1]) < 1e-5


@pytest.mark.parametrize("end", [10.0, -10.0, np.inf])
def test_output_events_and_arguments(end):
    def f(t, y, w):
        return [y[1], -w * w * y[0]]

    def zero(t, y, w):
        return y[0]

    zero.terminal, sign = 3, np.sign(end)
    times = sign * np.linspace(0, 3.9, 50)
    solution = solve(f, (0, end), [1, 0], args=(2,), t_eval=times, events=zero, dense_output=True)
    np.testing.assert_allclose(solution.t_events[0], sign * np.pi / 4 * np.array([1, 3, 5]))
    np.testing.assert_allclose(solution.y[0], np.cos(2 * times), atol=1e-6)
    np.testing.assert_allclose(solution.sol(sign), [np.cos(2), -2 * sign * np.sin(2)], atol=1e-6)


def test_no_event_of_a_linear_oscillation_is_missed():
    def f(t, y):
        return [y[1], 100 - y[0]]

    solution = solve(f, (0, 100 * np.pi), [101, 0], events=lambda t, y: y[0] - 100)
    np.testing.assert_allclose(solution.t_events[0], np.pi * np.arange(0.5, 100), rtol=1e-6)


def test_constant_sparse_jacobian_complex_states_and_step_limits():
    rates = -np.geomspace(1, 1e6, 120) + 1j
    options = {"jac": sparse.diags_array(rates), "first_step": 0.125, "max_step": 0.125}
    solution = solve(lambda t, y: rates * y + 1, (0, 1), 0 * rates, **options)
    assert (solution.t[1], np.diff(solution.t).max()) == (0.125, 0.125)
    np.testing.assert_allclose(solution.y[:, -1], np.expm1(rates) / rates, rtol=1e-6)


@pytest.mark.parametrize("n", [2, 120])
@pytest.mark.parametrize("rate", [-1.0, -1 + 2j])
def test_dense_output_is_pickled_without_f(n, rate):
    solution = solve(lambda t, y: rate * y, (0, 1), np.ones(n) * rate, dense_output=True)
    times = np.linspace(0, 1, 7)
    y = pickle.loads(pickle.dumps(solution)).sol(times)
    np.testing.assert_allclose(y, np.ones((n, 1)) * rate * np.exp(rate * times), rtol=1e-6)


def test_pulses_that_t_eval_resolves_and_stops():
    def f(t, y):
        return 100.0 * (t % 12 < 1) - 0.2 * y

    exact = sum(500 * (1 - np.exp(-0.2)) * np.exp(-0.2 * (71 - t)) for t in range(0, 72, 12))
    for options in {"t_eval": np.linspace(0, 72, 289)}, {"tstops": np.arange(73)}:
        assert solve(f, (0, 72), [0], **options).y[0, -1] == pytest.approx(exact, rel=1e-5)


def test_a_late_source_and_a_stiffness_that_ends():
    def f(t, y):
        return [1e20 * (t > 1e5) - y[0], -1e6 * (t < 3.3e4) * (y[1] - 1) + 1e-4]

    solution = solve(f, (0, 2.1e5), [0, 1], dense_output=True)
    np.testing.assert_allclose(solution.sol(2e5), [1e20, 17.7], rtol=1e-5)


def test_a_pattern():
    n = 300
    L = sparse.diags_array([1e3, -2e3, 1e3], offsets=[-1, 0, 1], shape=(n, n))
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    solution = solve(lambda t, y: L @ y, (0, 1), mode, jac_sparsity=L)
    decay = np.exp(-4e3 * np.sin(np.pi / (2 * n + 2)) ** 2)
    np.testing.assert_allclose(solution.y[:, -1], decay * mode, rtol=1e-6)
    assert solution.nfev < n


def test_rounding_is_warned_of():
    equation = equilibrium(3e14)
    with pytest.warns(RuntimeWarning, match="rounding"):
        solve(equation.f, (0, 3), equation.start)


def test_failure_and_options_without_effect():
    with pytest.warns(UserWarning, match="no effect on ExpRB54: min_step"):
        solution = solve(lambda t, y: y * y, (0, 2), [1], min_step=1)
    assert solution.status == -1
    assert "blow" in solution.message
    assert solution.t[-1] == pytest.approx(1, rel=1e-5)
