"""Batches, failures and refusals, in every library."""

import sys

import jax
import numpy as np
import pytest
from scipy import sparse

from phimat import integrate, prepare

TIMES = np.array([0, 0, 0.1, 0.11, 0.12, 0.4, 0.75, 1])
STARTS = np.array([[[0.5, -1]], [[2, 0]], [[-30, 0.1]]])  # the second blows up at t ≥ 1/2
EXACT = STARTS / (1 - STARTS * TIMES[:, None, None, None])
WAYS = {"none": {}, "diagonal": {"diagonal": -1.0}, "dense": {"linear": -np.eye(2)}}


def test_a_list_that_can_be_read_in_two_ways():
    with pytest.warns(UserWarning, match="taken as the systems"):
        y = integrate(lambda t, y: [-y[0], y[1]], np.ones((2, 2)), [0, 1], batch_axes=1).y
    np.testing.assert_allclose(y[-1], np.exp([[-1, -1], [1, 1]]), rtol=1e-5)


@pytest.mark.parametrize("way", ["none", pytest.param("dense", marks=pytest.mark.slow)])
def test_each_system_has_its_own_steps_and_failure(lib, way):
    def f(t, y):
        assert t.shape == (3, 1, 1)
        return y * y + (y if WAYS[way] else 0)

    options = {"rtol": 1e-4, "batch_axes": 1, "max_steps": 50, **WAYS[way]}
    with pytest.warns(RuntimeWarning, match=r"1 of 3 systems, as for \[1\] at t = 0\.(49|50)"):
        t, y, success, steps = lib.call(integrate, f, STARTS, TIMES, **options)
    assert success.tolist() == [True, False, True]
    assert steps[0] < steps[2]
    np.testing.assert_array_equal(t, TIMES)
    np.testing.assert_allclose(y[:-2], EXACT[:-2], rtol=1e-3)
    np.testing.assert_allclose(y[:, ::2], EXACT[:, ::2], rtol=1e-3)
    assert np.isnan(y[-2:, 1]).all()


@pytest.mark.slow
def test_single_precision_complex_alone(lib):
    y0 = STARTS[0].astype(np.complex64) * 1j
    y = lib.call(integrate, lambda t, y: y * y, y0, TIMES)[1]
    assert y.dtype == np.complex64
    np.testing.assert_allclose(y, y0 / (1 - y0 * TIMES[:, None, None]), rtol=1e-5)


@pytest.mark.slow
def test_fixed_steps_fail_one_system_at_a_time(lib):
    def f(t, y):
        return y * y + y

    options = {"linear": -np.eye(2), "step": 0.01, "batch_axes": 1}
    with pytest.warns(RuntimeWarning, match="1 of 2 systems"):
        _, y, success, steps = lib.call(integrate, f, STARTS[:2], TIMES, **options)
    assert (success.tolist(), steps[0]) == ([True, False], 100)
    np.testing.assert_allclose(y[:, 0], EXACT[:, 0], rtol=1e-7)
    np.testing.assert_allclose(y[:-2, 1], EXACT[:-2, 1], rtol=1e-4)
    assert np.isnan(y[-2:, 1]).all()


@pytest.mark.parametrize("way", WAYS)
def test_a_batch_takes_the_steps_of_its_members(way):
    def solve(y0, axes):
        return integrate(lambda t, y: np.sin(5 * t) - y**3, y0, TIMES, batch_axes=axes, **WAYS[way])

    y0 = np.array([1.0, 30, 0, -4]).reshape(2, 2, 1) * [1, 2]
    batch = solve(y0, 2)
    for i in np.ndindex(2, 2):
        alone = solve(y0[i], 0)
        assert batch.steps[i] == alone.steps
        np.testing.assert_allclose(batch.y[:, *i], alone.y, rtol=1e-9)


def test_a_batch_with_a_sparse_matrix():
    rates, y0 = -np.geomspace(1, 1e6, 101), np.array([[1.0], [np.nan], [3.0]]) + np.zeros(101)
    options = {"linear": sparse.diags_array(rates), "batch_axes": 1, "rtol": 1e-3}
    with pytest.warns(RuntimeWarning, match="at t = 0: f gives NaN"):
        y = integrate(lambda t, y: 1 + 0 * y, y0, [0, 0.5, 1], **options).y
    np.testing.assert_allclose(y[1], (y0 + 1 / rates) * np.exp(rates / 2) - 1 / rates, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"diagonal": 0.0}])
@pytest.mark.parametrize(
    ("f", "most", "message"),
    [
        (lambda t, y: y * y, 10**5, r"t = (0\.9999|1\.0000|1:).*blows? up"),
        (lambda t, y: np.sqrt(1 - t) * y, 10**5, r"t = (1|0\.9999+):.*(NaN|too small)"),
        (lambda t, y: 1 / (1 - t) + 0 * y, 10**5, r"t = (1|0\.9999+):"),
        (lambda t, y: -2 * np.sign(y + 0.5), 200, r"t = 0\.75.*max_steps"),
    ],
)
def test_failure_has_a_time_and_a_cause(f, most, message, options):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        solution = integrate(f, 1.0, [0, 0.5, 2], max_steps=most, rtol=1e-5, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert not solution.success
    assert np.isnan(solution.y).tolist() == [False, False, True]


@pytest.mark.parametrize("times", [[2.0], [2, 2]])
def test_no_time_passes(times):
    solution = integrate(lambda t, y: y, [1, 2], times)
    assert solution.y.tolist() == [[1, 2]] * len(times)
    assert (solution.success, solution.steps) == (True, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 2, 1]}, "rising or falling"),
        ({"times": [0, np.nan]}, "finite"),
        ({"times": 1.0}, "such as"),
        ({"rtol": 1e-17}, "precision of float64"),
        ({"rtol": 1e-8, "y0": np.ones(2, "f")}, "use double precision"),
        ({"atol": -1}, "negative"),
        ({"atol": [1, 1, 1]}, "atol has shape"),
        ({"f": lambda t, y: y[:1]}, r"f gave shape \(1,\)"),
        ({"jac": lambda t, y: y}, "jac gave shape"),
        ({"linear": np.eye(3)}, "order 3"),
        ({"linear": sparse.eye_array(200)}, "linear has shape"),
        ({"diagonal": np.ones((2, 2))}, "diagonal has shape"),
        ({"diagonal": 1, "linear": np.eye(2)}, "only one"),
        ({"step": 0}, "step is 0"),
        ({"batch_axes": 2}, "2 batch axes"),
        ({"max_steps": 0}, "max_steps"),
        ({"max_step": 0}, "max_step is 0"),
        ({"linear": np.ones(2)}, "diagonal="),
        ({"tstops": np.ones((2, 3))}, "tstops has shape"),
        ({"tstops": [0.5, np.nan]}, "tstops holds NaN"),
        ({"jac_sparsity": np.eye(3)}, "jac_sparsity has shape"),
        ({"jac_sparsity": np.eye(2), "diagonal": 1}, "jac_sparsity has no use"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        integrate(**{"f": lambda t, y: -y, "y0": np.ones(2), "times": [0, 1], **change})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("f", np.eye(120)),
        ("rtol", [1e-3, 1e-6]),
        ("step", [0.1, 0.2]),
        ("max_step", {}),
        ("tstops", [1j]),
        ("progress", "yes"),
        ("jac", prepare(sparse.eye_array(120))),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(name, value):
    with pytest.raises(TypeError, match=rf"^{name}\b"):
        integrate(**{"f": lambda t, y: -y, "y0": np.ones(120), "times": [0, 1], name: value})


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_no_entries(lib, shape):
    _, y, success, steps = lib.call(
        integrate, lambda t, y: -y, np.ones(shape), [0, 1], batch_axes=1
    )
    assert (y.shape, success.tolist(), steps.shape) == ((2, *shape), [True] * shape[0], shape[:1])


def test_progress(lib, capsys):
    for _ in range(2):
        lib.call(
            integrate, lambda t, y: -y, np.ones(1), [5, 3], diagonal=0, step=0.5, progress=True
        )
        jax.effects_barrier()
        assert "t = 3 100%" in capsys.readouterr().err


def test_progress_needs_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        integrate(lambda t, y: -y, 1.0, [0, 1], progress=True)


@pytest.mark.slow
@pytest.mark.parametrize("mapped", [False, True])
def test_jax_sharded_batch(mapped):
    def end(y0, rates):
        options = {"batch_axes": 1, "rtol": 1e-4, "tstops": [0.3]}
        return integrate(lambda t, y: -rates * y**3, y0, [0, 0.5, 1], **options).y[-1]

    mesh = jax.make_mesh((2,), ("b",), axis_types=(jax.sharding.AxisType.Auto,))
    rows, rates = jax.sharding.PartitionSpec("b"), np.arange(1.0, 5)[:, None]
    arguments = jax.device_put((np.ones((4, 3)), rates), jax.NamedSharding(mesh, rows))
    solve = jax.shard_map(end, mesh=mesh, in_specs=rows, out_specs=rows) if mapped else end
    np.testing.assert_allclose(
        jax.jit(solve)(*arguments), np.ones(3) / np.sqrt(1 + 2 * rates), 1e-3
    )


@pytest.mark.slow
def test_jax_makes_no_nan_in_a_healthy_run():
    with jax.debug_nans(True):
        y = integrate(lambda t, y: -y, jax.numpy.zeros(3) + 1, [0, 0.5, 1], rtol=1e-3).y
    np.testing.assert_allclose(y[1], np.exp(-0.5))


def test_lazy_arrays_are_refused():
    import dask.array

    with pytest.raises(TypeError, match="compute it first"):
        integrate(lambda t, y: -y, dask.array.ones(2), [0, 1])
