"""Gradients against differences, and the libraries' transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

from phimat import integrate

INPUTS = [
    np.array([[1.0, 0.5], [2.0, -1.0]]),  # y0
    np.array([[-1.0, 2.0], [3.0, -200.0]]),  # L
    np.array(0.7),  # what f closes over
    np.array([0.1, 0.35, 0.6]),  # the times
]


def loss(xp, way, y0, L, p, times, rtol=1e-5):
    def f(t, y):
        return xp.sin(3 * p * t) - p * y**3 + (y @ L.T if way == "none" else 0)

    options = {"none": {}, "linear": {"linear": L}, "diagonal": {"diagonal": xp.diagonal(L)}}[way]
    return (
        integrate(f, y0, times, batch_axes=1, rtol=rtol, atol=rtol / 100, **options).y ** 2
    ).sum()


def check(gradients, way, rng):
    for i, gradient in enumerate(gradients):
        v = rng.standard_normal(INPUTS[i].shape)
        up, down = (
            loss(np, way, *INPUTS[:i], INPUTS[i] + e * v, *INPUTS[i + 1 :], rtol=1e-7)
            for e in (1e-3, -1e-3)
        )
        assert np.sum(np.asarray(gradient) * v) == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("way", ["none", "linear", "diagonal"])
def test_torch(way, rng):
    inputs = [torch.tensor(x, requires_grad=True) for x in INPUTS]
    check(torch.autograd.grad(loss(torch, way, *inputs), inputs), way, rng)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["none", "linear"])
def test_jax(way, rng):
    gradient = jax.jit(jax.grad(lambda inputs: loss(jnp, way, *inputs)))
    check(gradient(INPUTS), way, rng)


def draining(xp, p, y0, **options):
    """Torricelli's tank: the second runs dry and gives NaN, and long trial steps do for both."""
    times = [0, 1.9]
    return integrate(lambda t, y: -p * xp.sqrt(y), y0, times, rtol=1e-4, max_steps=40, **options)


DRAINING_SLOPE = -1.9 * (1 - 1.9 / 2)  # of (1 − pt/2)² at p = 1


@pytest.mark.parametrize("options", [{}, {"diagonal": 0.0, "step": 0.05}])
def test_torch_gradients_survive_a_neighbours_failure(options):
    p = torch.ones((), dtype=torch.float64, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="1 of 2"):
        y = draining(torch, p, torch.tensor([1, 0.1]).double(), batch_axes=1, **options).y
    assert torch.autograd.grad(y[1, 0], p)[0] == pytest.approx(DRAINING_SLOPE, rel=1e-2)


def test_jax_gradients_through_vmap_survive_a_neighbours_failure():
    def level(p):
        solution = jax.vmap(lambda y0: draining(jnp, p, y0, diagonal=0.0))(jnp.array([1, 0.1]))
        return solution.y[0, 1], solution.success

    slope, success = jax.jit(jax.grad(level, has_aux=True))(1.0)
    assert success.tolist() == [True, False]
    assert slope == pytest.approx(DRAINING_SLOPE, rel=1e-2)


@pytest.mark.slow
def test_jax_traced_times_out_of_order_fail():
    solve = jax.jit(lambda times: integrate(lambda t, y: -y, jnp.ones(1), times, diagonal=0.0))
    assert solve(jnp.array([3.0, 2, 1])).y[2, 0] == pytest.approx(np.exp(2), rel=1e-5)
    solution = solve(jnp.array([0.0, 2, 1]))
    assert not solution.success
    assert np.isnan(solution.y[1:]).all()


@pytest.fixture
def little_memory(monkeypatch):
    """Checkpoints then begin after a few steps of a small problem."""
    monkeypatch.setattr("phimat_backends._torch.loops.PLAIN_GRAPH_BYTES", 1000)


def test_torch_keeps_few_tensors_for_the_way_back(little_memory):
    def saved(steps):
        count, y0 = [], torch.ones(3, requires_grad=True)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: count.append(1) or x, lambda x: x):
            integrate(lambda t, y: -y * y, y0, [0, 1], diagonal=-1.0, step=1 / steps)
        return len(count)

    assert saved(100) < saved(10) + 20


def test_torch_func_and_inference():
    def end(p):
        return integrate(lambda t, y: -p * y * y, torch.ones(1), [0, 1], rtol=1e-3).y[1, 0]

    assert torch.func.grad(end)(torch.tensor(1.0)) == pytest.approx(-0.25, rel=1e-3)
    with torch.inference_mode():
        assert end(1.0) == pytest.approx(0.5, rel=1e-3)
    with pytest.raises(TypeError, match="batch_axes"):
        torch.vmap(end)(torch.ones(2))


class Decay(torch.nn.Module):
    def forward(self, y0):
        return integrate(lambda t, y: -y * y, 2 * y0, [0, 1], rtol=1e-4).y[1]


@pytest.mark.filterwarnings("ignore")
def test_torch_traces_are_refused():
    with pytest.raises(TypeError, match="cannot trace"):
        torch.jit.trace(Decay(), torch.ones(2))
    with pytest.raises(TypeError, match="cannot trace"):
        torch.export.export(Decay(), (torch.ones(2),))


def test_torch_compile_goes_around_the_loop():
    graphs, y0 = [], torch.tensor([1.0, 3.0], requires_grad=True)
    y = torch.compile(Decay(), backend=lambda graph, _: graphs.append(graph) or graph)(y0)
    assert torch.allclose(torch.autograd.grad(y.sum(), y0)[0], 2 / (1 + 2 * y0) ** 2, rtol=1e-3)
    assert len(graphs) <= 2  # what comes before it and after
