"""Orders, tolerances and dense output, against known solutions."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm

from bench.stiff.problems import CASES
from phimat import integrate, prepare


def heat(n):
    """Hochbruck and Ostermann's test of stiff order: u = x(1 − x)eᵗ, also on the grid."""
    x = np.arange(1, n + 1) / (n + 1)
    L = (n + 1) ** 2 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))

    def exact(t):
        return x * (1 - x) * np.exp(t)

    def N(t, u):
        return 1 / (1 + u**2) + exact(t) + 2 * np.exp(t) - 1 / (1 + exact(t) ** 2)

    def jac(t, u):
        return L + sparse.diags_array(-2 * u / (1 + u**2) ** 2)

    return L.tocsr(), N, jac, exact


def ways(way, n):
    """The arguments for the heat equation, and its solution."""
    L, N, jac, exact = heat(n)
    if way == "diagonal":
        d, V = np.linalg.eigh(L.toarray())
        return lambda t, v: N(t, V @ v) @ V, {"diagonal": d}, lambda t: exact(t) @ V
    if way in ("dense", "sparse"):
        return N, {"linear": L if way == "sparse" else L.toarray()}, exact
    return lambda t, u: L @ u + N(t, u), {"jac": jac if way == "jac" else None}, exact


@pytest.mark.parametrize(
    ("way", "n"), [("diagonal", 60), ("dense", 110), ("sparse", 110), ("jac", 110), ("none", 20)]
)
def test_stiff_order_with_f_depending_on_t(way, n):
    f, options, exact = ways(way, n)
    times = np.linspace(0, 1, 14)  # none but the ends is a step's
    errors = [
        np.abs(integrate(f, exact(0), times, step=h, **options).y - exact(times[:, None])).max()
        for h in (1 / 4, 1 / 16)
    ]
    assert np.log2(errors[0] / errors[1]) / 2 > 3.7


@pytest.mark.parametrize(("rate", "order"), [(-30, 3.7), (-1e5, 2.9)])
def test_runge_kutta_on_prothero_and_robinsons_problem(rate, order):
    """Far into the stiff range the error has order 3, but is divided by the rate."""

    def error(h):
        y = integrate(lambda t, y: np.cos(t) - rate * np.sin(t), 0, [0, 2], diagonal=rate, step=h).y
        return abs(y[1] - np.sin(2))

    assert np.log2(error(1 / 8) / error(1 / 16)) > order
    assert error(1 / 16) < 1e-5 / -rate


def test_rosenbrock_has_stiff_order_five():
    f, _, exact = ways("none", 40)
    errors = [
        abs(integrate(f, exact(0), [0, 1], step=h).y[1] - exact(1)).max() for h in (0.1, 0.05)
    ]
    assert np.log2(errors[0] / errors[1]) > 4.8


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("rtol", "has_jac"),
    [(1e-4, True), (1e-6, False), pytest.param(1e-9, False, marks=pytest.mark.slow)],
)
def test_the_test_set(name, rtol, has_jac):
    case = CASES[name]
    options = {"jac": case.jac if has_jac else None, "rtol": rtol, "atol": rtol * case.floor}
    solution = integrate(case.f, case.start, [0, case.time], **options)
    assert solution.success
    assert case.error(solution.y[-1]) < 15 * rtol


@pytest.mark.parametrize(
    ("way", "n"), [("diagonal", 60), ("dense", 110), ("sparse", 110), ("jac", 110), ("none", 20)]
)
def test_a_thousand_times_are_accurate_and_take_no_more_steps(way, n):
    f, options, exact = ways(way, n)
    times = np.linspace(0, 1, 1000 if n < 100 else 100)
    many, few = (integrate(f, exact(0), t, **options) for t in (times, [0, 1]))
    assert many.steps == few.steps < 100
    assert np.abs(many.y - exact(times[:, None])).max() < 3e-6


@pytest.mark.parametrize("rate", [-1e8, -30.0, -1 + 1e3j])
@pytest.mark.parametrize("is_split", [False, True])
def test_output_follows_a_transient_within_a_step(rate, is_split):
    def f(t, y):
        return (0 if is_split else rate * y) - rate * np.sin(t) + np.cos(t)

    times = np.append(0, np.geomspace(1e-10, 3, 200))
    y = integrate(f, 1.0, times, diagonal=rate if is_split else None, atol=1e-6).y
    assert np.abs(y - np.sin(times) - np.exp(rate * times)).max() < 1e-5


@pytest.mark.parametrize("options", [{}, {"diagonal": -2.0}, {"linear": [[-2.0]], "step": 0.013}])
def test_falling_times(options):
    times = np.linspace(1, -1, 9)
    y = integrate(lambda t, y: y * t + (0 if options else -2 * y), [1], times, **options).y
    np.testing.assert_allclose(y[:, 0], np.exp((times**2 - 1) / 2 - 2 * (times - 1)), rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"diagonal": 0.0}])
def test_jumps_anywhere_in_a_step(options):
    jumps = np.linspace(0.5, 0.6, 41)
    y = integrate(lambda t, y: (t > jumps) - y, 0 * jumps, [0, 1], batch_axes=1, **options).y
    np.testing.assert_allclose(y[1], -np.expm1(jumps - 1), rtol=1e-5)


def test_a_pulse_is_not_stepped_over():
    starts = np.linspace(1, 9, 30)

    def f(t, y):
        return 1.0 * ((t > starts) & (t < starts + 0.5))

    y = integrate(f, 0 * starts, [0, 10], batch_axes=1).y
    np.testing.assert_allclose(y[1], 0.5, rtol=1e-4)


@pytest.mark.parametrize(("second", "units"), [(1e-12, [1e20, 1e-9, 1]), (1e9, [1e-30] * 3)])
def test_other_units(second, units):
    case, units = CASES["robertson"], np.array(units)
    solution = integrate(
        lambda t, y: case.f(t, y / units) * units / second,
        case.start * units,
        [0, case.time * second],
        atol=1e-6 * case.floor * units,
    )
    assert case.error(solution.y[1] / units) < 1e-5
    assert solution.steps < 400


@pytest.mark.parametrize("name", ["hires", "oregonator", "van_der_pol"])
@pytest.mark.parametrize("rtol", [1e-4, 1e-6])
def test_single_precision(name, rtol):
    """Rounding adds a few hundred units of its own."""
    case = CASES[name]
    y0 = np.float32(case.start)
    solution = integrate(case.f, y0, [0, case.time], rtol=rtol, atol=rtol * case.floor)
    assert solution.y.dtype == np.float32
    assert case.error(solution.y[1]) < 15 * rtol + 500 * np.finfo(np.float32).eps
    assert solution.steps < 2000


@pytest.mark.parametrize("is_split", [False, True])
def test_complex_and_not_analytic(is_split):
    d, y0 = 1j * np.array([3.0, -500.0]), np.array([1.0, 2.0])

    def f(t, y):
        return 1j * abs(y) ** 2 * y + (0 if is_split else d * y)

    y = integrate(f, y0, [0, 0.1], diagonal=d if is_split else None, rtol=1e-8).y
    np.testing.assert_allclose(y[1], y0 * np.exp(0.1 * (d + 1j * y0**2)), rtol=1e-6)


def test_linear_acts_on_the_last_axis(rng):
    L, y0 = rng.standard_normal((2, 1, 4, 4)), rng.standard_normal((3, 2, 5, 4))
    for own, batch_axes in [(L, 0), (L, 1), (L, 3), (L[0, 0], 0), (L[0, 0], 2)]:
        y = integrate(lambda t, y: -y, y0, [0, 0.3, 1], linear=own, batch_axes=batch_axes).y
        expected = (expm(0.3 * (own - np.eye(4))) @ y0[..., None])[..., 0]
        np.testing.assert_allclose(y[1], expected, atol=1e-5)


@pytest.mark.parametrize(("start", "dtype"), [(1.7e9, np.float64), (300, np.float32)])
def test_a_late_start(start, dtype):
    def f(t, y):
        return -1e3 * (y - np.sin(t - start)) + np.cos(t - start)

    solution = integrate(f, dtype(0), [start, start + 10], atol=1e-5)
    assert solution.y[1] == pytest.approx(np.sin(10), abs=1e-4)
    assert solution.steps < 200


def test_mass_matrix():
    """Linear elements for uₜ = uₓₓ + g, where g makes sin(πx)·cos(3t) exact at the nodes."""
    n, times = 200, np.linspace(0, 1, 7)
    M, L = (
        sparse.diags_array(c, offsets=[-1, 0, 1], shape=(n, n)) for c in ([1, 4.0, 1], [1, -2.0, 1])
    )
    M, L, mode = M / (6 * (n + 1)), L * (n + 1), np.sin(np.pi * np.arange(1, n + 1) / (n + 1))

    def f(t, u):
        exact = mode * np.cos(3 * t)
        return M @ (exact**3 - u**3 - 3 * mode * np.sin(3 * t)) - L @ exact

    y = integrate(f, mode, times, linear=prepare(L, mass=M), rtol=1e-5, atol=1e-5).y
    assert np.abs(y - mode * np.cos(3 * times[:, None])).max() < 1e-5


def test_f_is_not_asked_beyond_the_times_or_below_zero():
    def f(t, y):
        assert 0 <= t <= 0.7
        return np.array([np.sqrt(t), np.sqrt(y[0]) ** 3])

    y = integrate(f, [0, 0], [0, 0.7]).y[1]
    np.testing.assert_allclose(y, [0.7**1.5 / 1.5, 0.7**3.25 / 3.25 / 1.5**1.5], rtol=1e-5)


def test_f_may_fill_one_array_again():
    out = np.empty(2)
    y = integrate(lambda t, y: np.multiply(y, -y, out), [1, 2], [0, 1]).y
    np.testing.assert_allclose(y[1], [1 / 2, 2 / 3], rtol=1e-6)


@pytest.mark.parametrize("rtol", [1e-1, 3e-2, 1e-2, 3e-3])
def test_loose_tolerances_where_the_sweeps_may_diverge(rtol):
    case = CASES["van_der_pol"]
    y = integrate(case.plain, case.start, [0, case.time], rtol=rtol, atol=rtol).y
    assert case.error(y[-1]) < rtol
