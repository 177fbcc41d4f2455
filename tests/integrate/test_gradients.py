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

    per_checkpoint = 2 if torch.__version__ < (2, 13) else 1  # which PyTorch itself saves
    assert saved(100) < saved(10) + 20 * per_checkpoint


def losses_of_experiments(k):
    for heat in torch.tensor([1.0, 2, 3]):
        yield integrate(lambda t, y: -k * heat * y, k.new_ones(1), [0, 1]).y[-1, 0]  # noqa: B023


def test_torch_f_may_close_over_a_loops_variable():
    k = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    sum(losses_of_experiments(k)).backward()
    assert k.grad == pytest.approx(sum(-T * np.exp(-0.3 * T) for T in (1, 2, 3)), rel=1e-5)


def test_torch_sees_that_f_has_changed_when_it_must_run_again(little_memory):
    k = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    with pytest.raises(RuntimeError, match="other values on the way back"):
        sum(losses_of_experiments(k)).backward()
    k.grad = None
    for loss in losses_of_experiments(k):
        loss.backward()
    assert k.grad == pytest.approx(sum(-T * np.exp(-0.3 * T) for T in (1, 2, 3)), rel=1e-5)


def test_torch_draws_the_same_dropout_again(request):
    def gradient():
        torch.manual_seed(0)
        y0 = torch.ones(5, requires_grad=True)

        def f(t, y):
            return torch.nn.functional.dropout(y.sin(), 0.3)

        y = integrate(f, y0, [0, 1], diagonal=-1.0, step=0.05).y
        return torch.autograd.grad(y[1].sum(), y0)[0]

    plain = gradient()
    request.getfixturevalue("little_memory")
    torch.testing.assert_close(gradient(), plain)


def test_torch_func_inside_f_and_jac(little_memory):
    k = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)

    def f(t, y):
        return -torch.func.grad(lambda y: k * (y**4).sum() / 4)(y)

    integrate(f, k.new_ones(2), [0, 1], jac=torch.func.jacrev(f, argnums=1)).y[-1, 0].backward()
    assert k.grad == pytest.approx(-(1.6**-1.5), rel=1e-4)


@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_torch_backward_under_autocast(is_checkpointed, request):
    def gradients(is_lowered):
        torch.manual_seed(0)
        inputs = L, W, y0 = [(torch.randn(64, 64) / 8).requires_grad_() for _ in range(3)]
        with torch.autocast("cpu", enabled=is_lowered):
            y = integrate(lambda t, y: (y @ W).tanh(), y0, [0, 1], linear=L, step=0.1).y
            gradients = torch.autograd.grad(y[-1].sum(), inputs)
            assert torch.is_autocast_enabled("cpu") == is_lowered
        return gradients

    if is_checkpointed:
        request.getfixturevalue("little_memory")
    torch.testing.assert_close(gradients(True), gradients(False))


def fall(xp, c, v0, gravity):
    """With quadratic drag, whose derivative by the chain rule is 0/0 at rest."""

    def f(t, v):
        return gravity * xp.clip(t - 0.2, 0, 0.1) * 10 - c * xp.sqrt(v @ v) * v - v

    return integrate(f, v0, [0, 0.8], tstops=[0.2, 0.3], rtol=1e-5, atol=1e-7, max_steps=300).y[
        1, 1
    ]


def slopes_of_fall():
    def speed(c, v):
        return fall(np, c, np.array([0, v]), np.array([0, 9.81]))

    return (speed(3.001, 0) - speed(2.999, 0)) / 2e-3, (speed(3, 1e-3) - speed(3, -1e-3)) / 2e-3


def test_torch_gradients_from_rest():
    c, v0 = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (3, [0, 0]))
    fall(torch, c, v0, c.new_tensor([0, 9.81])).backward()
    np.testing.assert_allclose([c.grad, v0.grad[1]], slopes_of_fall(), rtol=2e-3)


@pytest.mark.slow
def test_jax_gradients_from_rest():
    gradient = jax.grad(lambda c, v0: fall(jnp, c, v0, jnp.array([0, 9.81])), (0, 1))
    in_c, in_v0 = jax.jit(gradient)(3.0, jnp.zeros(2))
    np.testing.assert_allclose([in_c, in_v0[1]], slopes_of_fall(), rtol=2e-3)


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
