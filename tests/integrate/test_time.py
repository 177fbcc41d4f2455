"""Switches, pulses, stops and clocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from array_api_compat import array_namespace
from scipy import linalg

from phimat import integrate

METHODS = [{}, {"diagonal": 0.0}]


def indicator(mask, like):
    """1 where a mask is true, in any library."""
    return array_namespace(like).where(mask, 0 * like + 1, 0 * like)


@pytest.mark.parametrize("options", [{}, pytest.param(METHODS[1], marks=pytest.mark.slow)])
def test_pulses_that_the_times_resolve(lib, options):
    starts = np.array([[13.1], [47.6], [88.8]])
    own = lib.array(starts)

    def f(t, y):
        return indicator((t > own) & (t < own + 0.6), y)

    options = {"batch_axes": 1, "rtol": 1e-3, "atol": 1e-4, **options}
    y = lib.call(integrate, f, np.zeros((3, 1)), np.linspace(0, 100, 201), **options)[1]
    np.testing.assert_allclose(y[-1], 0.6, rtol=1e-2)


@pytest.mark.parametrize("options", METHODS)
def test_many_times_do_not_shorten_smooth_steps(options):
    def f(t, y):
        return np.exp(-((t - 5) ** 2)) * np.cos([3 * t, t]) - y

    few, many = (integrate(f, [0, 1], np.linspace(0, 30, k), **options) for k in (2, 5000))
    assert many.steps <= few.steps + 2


@pytest.mark.parametrize("hertz", [50, 60])
@pytest.mark.parametrize("max_step", [np.inf, 0.1])
def test_stages_do_not_fall_in_step_with_a_forcing(hertz, max_step):
    A, b, w = np.array([[0, 1e4], [-100, -2000]]), np.array([0, 100.0]), 2 * np.pi * hertz
    options = {"linear": A, "rtol": 1e-3, "atol": 1e-4, "max_step": max_step}
    y = integrate(lambda t, y: b * np.sin(w * t), [0, 0], [0, 2], **options).y[1]
    np.testing.assert_allclose(y, linalg.solve(1j * w * np.eye(2) - A, b).imag, rtol=2e-2)


def test_a_fixed_step_survives_a_switch():
    y = integrate(lambda t, y: (t > 0) - y, 0.0, [0, 1], step=0.1).y[1]
    assert y == pytest.approx(1 - np.exp(-1), rel=5e-3)
    y = integrate(lambda t, y: 1e6 * ((1 <= t <= 2) - y), 0.0, np.linspace(0, 3, 31), step=0.1).y
    assert -0.01 < y.min() <= y.max() < 1.01


def test_a_forcing_in_single_precision():
    solution = integrate(lambda t, y: -1000 * (y - float(np.sin(np.float32(t)))), 0.0, [0, 20])
    exact = 1000 * (1000 * np.sin(20) - np.cos(20)) / (1000**2 + 1)
    assert solution.y[1] == pytest.approx(exact, rel=1e-5)
    assert solution.steps < 300


def test_a_spectral_field_in_single_precision_at_the_default_tolerances():
    """Burgers's equation. The default atol lies far below the rounding of the FFT."""
    k = np.arange(129, dtype=np.float32)

    def solve(dtype):
        v0 = np.fft.rfft(np.sin(np.arange(256) * np.pi / 128)).astype(dtype)

        def f(t, v):
            return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

        return integrate(f, v0, [0, 1], diagonal=-0.05 * k * k)

    single, double = solve(np.complex64), solve(np.complex128)
    assert single.steps < 2 * double.steps
    np.testing.assert_allclose(single.y[1], double.y[1], atol=1e-5 * abs(double.y[1]).max())


@pytest.mark.parametrize("options", [*METHODS, {"diagonal": 0.0, "step": 0.3}, {"step": 0.3}])
@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("times", [[0, 0.7, 1.5, 3], [3, 1.5, 0.7, 0]])
def test_each_side_of_a_stop_sees_its_own_branch(options, is_closed, times):
    """Then every step is exact, whatever its length."""

    def f(t, y):
        is_on = (0 <= t <= 0.7 or 2.2 <= t <= 3) if is_closed else (0 < t < 0.7 or 2.2 < t < 3)
        return 1.0 * is_on

    tstops = [2.2, 3, -1, 0.7, np.inf, 0.7, 0, 50]
    solution = integrate(f, 0.0, times, tstops=tstops, **options)
    exact = np.interp(times, [0, 0.7, 2.2, 3], [0, 0.7, 0.7, 1.5])
    np.testing.assert_allclose(solution.y, exact - exact[0], atol=1e-14)
    assert solution.steps < 30


@pytest.mark.parametrize("options", METHODS)
def test_a_schedule_may_switch_at_the_last_time(options):
    stops = np.add.outer([0, 24, 48], [0, 0.1]).ravel()
    y = integrate(
        lambda t, y: 100 * (t % 24 < 0.1), 0.0, [0, 72], tstops=stops, step=0.5, **options
    ).y
    assert y[1] == pytest.approx(30, rel=1e-12)


def test_equal_stops_that_need_a_gradient_are_warned_of():
    stops = torch.ones(2, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="share the gradient"):
        y = integrate(
            lambda t, y: (t > stops).sum() + 0 * y, torch.zeros(1), [0, 2], tstops=stops
        ).y
    assert torch.autograd.grad(y[1, 0], stops)[0].sum() == pytest.approx(-2, rel=1e-4)


def test_stops_survive_the_users_arithmetic(rng):
    levels = rng.standard_normal(201)
    solution = integrate(
        lambda t, y: levels[int(t / 0.1)], 0.0, [0, 20], tstops=np.arange(201) / 10
    )
    assert solution.y[1] == pytest.approx(levels[:200].sum() / 10, abs=1e-12)
    assert solution.steps < 220


@pytest.mark.parametrize("options", [{}, {"diagonal": 0.0, "step": 2.0}])
def test_each_system_has_its_own_stops(lib, options):
    starts = np.array([[1.0], [17.3], [39.9]])
    own, stops = lib.array(starts), np.hstack([starts + 0.25, starts])

    def f(t, y):
        return 100 * indicator((own <= t) & (t <= own + 0.25), y) - 0.05 * y

    options = {"tstops": lib.array(stops), "batch_axes": 1, "rtol": 1e-4, "atol": 1e-3, **options}
    _, y, _, steps = lib.call(integrate, f, np.zeros((3, 1)), [0, 20, 48], **options)
    exact = 2000 * np.expm1(0.0125) * np.exp(-0.05 * (np.reshape([20, 48], (2, 1, 1)) - starts))
    exact[0, 2] = 0
    np.testing.assert_allclose(y[1:], exact, rtol=1e-5)
    assert steps.max() < 40


def switched_decay(xp, rate, stop, end, options):
    def f(t, y):
        return -xp.where(t < stop, rate, 0.1 * t) * y

    times = xp.stack([0 * end, 0 * end + 2, end])
    return integrate(f, 0 * rate + 1, times, tstops=xp.stack([stop, 0 * stop + 0.4]), **options).y


SWITCHED = 2.0, 1.3, 3.0
SLOPES = np.exp(-2.6 - 0.05 * (9 - 1.69)) * np.array([-1.3, -2 + 0.13, -0.3])


@pytest.mark.parametrize("options", [*METHODS, {"diagonal": 0.0, "step": 0.05}])
def test_torch_gradients_reach_the_stops(options):
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in SWITCHED]
    slopes = torch.autograd.grad(switched_decay(torch, *inputs, options)[-1], inputs)
    np.testing.assert_allclose(slopes, SLOPES, rtol=1e-4)


def test_torch_gradients_reach_the_stops_alone():
    stop = torch.tensor([1.3], dtype=torch.float64, requires_grad=True)
    y = integrate(lambda t, y: -2 * y * (t < stop), stop.new_ones(1), [0, 3], tstops=stop).y
    assert torch.autograd.grad(y[1, 0], stop)[0] == pytest.approx(-2 * np.exp(-2.6), rel=1e-5)


@pytest.mark.slow
def test_jax_gradients_reach_the_stops():
    def end(inputs):
        return switched_decay(jnp, *inputs, {"diagonal": 0.0, "max_steps": 200})[-1]

    np.testing.assert_allclose(jax.jit(jax.grad(end))(jnp.array(SWITCHED)), SLOPES, rtol=1e-4)


@pytest.mark.parametrize("options", METHODS)
def test_max_step(options):
    solution = integrate(lambda t, y: 1.0 * (50 < t < 50.5), 0.0, [0, 100], max_step=0.4, **options)
    assert solution.y[1] == pytest.approx(0.5, rel=1e-5)
    assert 250 < solution.steps < 400


UNIX = 1.7e9 + np.array([0, 600.5, 1200])


def test_times_keep_their_precision_beside_a_single_state(lib):
    def f(t, y):
        return -1e-6 * (t - 1.7e9) * y

    t, y, *_ = lib.call(lambda y0: integrate(f, y0, UNIX, rtol=1e-5), np.float32([1]))
    assert (y.dtype, t.tolist()) == (np.float32, UNIX.tolist())
    np.testing.assert_allclose(y[:, 0], np.exp(-0.5e-6 * (UNIX - 1.7e9) ** 2), rtol=1e-4)


@pytest.mark.slow
def test_jax_without_doubles_counts_from_the_first_time():
    with jax.enable_x64(False):
        y = integrate(lambda t, y: 0 * y, jnp.ones(1), UNIX, diagonal=-1e-3).y
        np.testing.assert_allclose(y[:, 0], np.exp(-1e-3 * (UNIX - 1.7e9)), rtol=1e-5)
        with pytest.warns(RuntimeWarning, match="too coarse"):
            integrate(
                lambda t, y: (t - 1.7e9) * 1e-6 + 0 * y, jnp.ones(1), UNIX, diagonal=0, step=600
            )
        with pytest.raises(ValueError, match="cannot tell the times apart"):
            integrate(lambda t, y: -y, jnp.ones(1), [0, 1e9, 1e9 + 1])


@pytest.mark.parametrize(
    "times", [[0, 1], [200, 201], torch.arange(2.0).double(), torch.tensor([2000.0, 2001])]
)
def test_a_network_may_take_t_beside_a_single_state(times):
    layer = torch.tensor([[1.0], [-1.0]])
    y = integrate(lambda t, y: torch.cat([t[None], y]) @ layer, torch.zeros(1), times, rtol=1e-4).y
    assert y[1, 0] == pytest.approx(float(times[0]) * (1 - np.exp(-1)) + np.exp(-1), rel=1e-4)


@pytest.mark.parametrize("start", [0, 1, -1e6])
def test_a_sharp_start_at_any_time(start):
    y = integrate(lambda t, y: 1e40 / y, 1e6, [start, start + 1]).y
    assert y[1] == pytest.approx(np.sqrt(2e40), rel=1e-5)


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("switch", [0, 1e5, 1.7e9])
def test_a_strong_source_at_any_time(switch, options):
    times = [switch - 5, switch + 1, switch + 5]
    y = integrate(lambda t, y: 1e25 * (t > switch) - y, 0.0, times, **options).y
    np.testing.assert_allclose(y[1:], -1e25 * np.expm1([-1, -5]), rtol=1e-5)


def test_an_interval_of_one_float():
    solution = integrate(lambda t, y: 1e16, 0.0, [0.3, 0.1 + 0.2])
    assert solution.success
    assert solution.y[1] == pytest.approx(1e16 * np.spacing(0.3))


def test_many_entries_near_overflow():
    y0 = np.full(1000, 1e37, np.float32)
    solution = integrate(lambda t, y: -y, y0, [0, 1], diagonal=0, rtol=1e-4)
    np.testing.assert_allclose(solution.y[1], y0 / np.e, rtol=1e-4)


def test_no_success_beside_an_overflow():
    with pytest.warns(RuntimeWarning, match="overflows"):
        solution = integrate(lambda t, y: y, np.float16([1]), [0, 12], rtol=1e-3)
    assert not solution.success


LATE, MINUTE = 8000.3, 1 / 60


@pytest.mark.parametrize("form", [list, lambda x: torch.tensor(x, dtype=torch.float64)])
def test_a_short_late_dose_beside_a_single_precision_state(form):
    def f(t, y):
        return ((t >= LATE) & (t < LATE + MINUTE)) / MINUTE - 0.2 * y

    y = integrate(f, torch.zeros(1), [0, LATE + 2], tstops=form([LATE, LATE + MINUTE])).y
    assert y.dtype == torch.float32
    assert y[-1].item() == pytest.approx(
        np.expm1(0.2 * MINUTE) / (0.2 * MINUTE) / np.exp(0.4), rel=1e-5
    )


def test_a_short_late_dose_where_f_takes_no_doubles():
    def f(t, y):
        return t[None] @ torch.zeros(1, 1) - y

    with pytest.warns(RuntimeWarning, match="time between two tstops"):
        integrate(f, torch.zeros(1), [0, LATE + 2], tstops=[LATE, LATE + MINUTE])
