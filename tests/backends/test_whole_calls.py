"""A dense action or `discretize` is one operation, and vmap does a shared matrix's work once."""

import dask.array as da
import jax
import numpy as np
import pytest
import torch
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from bench.counting import as_on_a_gpu
from bench.oracle import error, phis, scalar_phi
from cases import action, vector_error
from phimat import (
    discretize,
    expm_multiply,
    gramian,
    phi_cond,
    phi_elementwise,
    phi_frechet,
    phi_multiply,
)
from phimat_backends import NUMPY
from phimat_backends._torch.arrays import PlainTorchBackend

N = 5
A, V = (np.random.default_rng(0).standard_normal(shape) for shape in [(N, N), (8, N)])
ON_A_VECTOR = {
    "p = 0": (lambda A, v: expm_multiply(A, v), lambda: action(A, [V])),
    "p = 2": (
        lambda A, v: phi_multiply(A, [v, None, v], 0.5),
        lambda: action(A, [V, None, V], 0.5),
    ),
    "input": (lambda A, v: discretize(A, v, 0.5)[1], lambda: action(A, [None, V], 0.5)),
}
calls = pytest.mark.parametrize("name", ON_A_VECTOR)


def noting(monkeypatch, owner):
    """The name and operands' shapes of each operation that reaches an adapter."""
    seen, apply = [], owner.apply

    def noted(self, operation, *operands):
        seen.append((type(operation).__name__, *[x.shape for x in operands]))
        return apply(self, operation, *operands)

    monkeypatch.setattr(owner, "apply", noted)
    return seen


def operations(jaxpr):
    """As `noting`, from JAX's program and those inside it."""
    found = []
    for x in jaxpr.eqns:
        if x.primitive.name == "phimat":
            found.append((type(x.params["operation"]).__name__, *[v.aval.shape for v in x.invars]))
        elif "jaxpr" in x.params:
            found += operations(x.params["jaxpr"])
    return found


@calls
def test_one_operation(monkeypatch, name):
    f, exact = ON_A_VECTOR[name]
    seen = noting(monkeypatch, type(NUMPY))
    assert vector_error(f(A, V[0]), exact()[0]) < 1e-14
    assert len(seen) == 1 == len(operations(jax.make_jaxpr(f)(A, V[0])))


@calls
@pytest.mark.parametrize("gradient", [False, True])
def test_torch_maps_vectors_over_one_matrix(monkeypatch, name, gradient):
    f, exact = ON_A_VECTOR[name]
    seen, M, vectors = [], torch.from_numpy(A), torch.from_numpy(V).reshape(2, 4, N)
    replay = PlainTorchBackend.replay
    monkeypatch.setattr(
        PlainTorchBackend, "replay", lambda *x: seen.append(x[2][0].shape[1:]) or replay(*x)
    )
    g = torch.func.grad(lambda v: f(M, v) @ v) if gradient else lambda v: f(M, v)
    found = torch.vmap(torch.vmap(g))(vectors).reshape(V.shape).numpy()
    assert set(seen) == {(N, N)}  # no operation had a batch of matrices
    if gradient:  # vᵀ∇(vᵀMv) = 2vᵀMv
        np.testing.assert_allclose(np.vecdot(found, V), 2 * np.vecdot(exact(), V), rtol=1e-12)
    else:
        assert vector_error(found, exact()).max() < 1e-14


@calls
def test_jax_maps_vectors_over_one_matrix(name):
    f, exact = ON_A_VECTOR[name]
    mapped = jax.vmap(f, (None, 0))
    in_v = jax.vmap(jax.grad(lambda A, v: f(A, v) @ v, 1), (None, 0))
    for g in mapped, in_v, jax.grad(lambda A, V: mapped(A, V).sum()):
        shapes = [x[1] for x in operations(jax.make_jaxpr(g)(A, V))]
        assert {len(shape) for shape in shapes} == {3}  # a stack, but no batch
    assert vector_error(jax.jit(jax.vmap(jax.jit(f), (None, 0)))(A, V), exact()).max() < 1e-14


@pytest.mark.parametrize(
    "f", [jax.vmap(lambda v: phi_multiply(A, [v, v])), lambda V: phi_elementwise(V, 2)]
)
def test_sharded_vectors_stay_sharded(f):
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        X = jax.device_put(V, NamedSharding(mesh, P("batch")))
        for g in f, jax.grad(lambda V: (f(V) ** 2).sum()):
            assert jax.eval_shape(g, X).sharding.spec[0] == "batch"


@calls
def test_jax_transposes_a_call_that_is_linear(name):
    """As its iterative solvers do with an operator."""
    f, exact = ON_A_VECTOR[name]
    (found,) = jax.linear_transpose(lambda v: f(A, v), V[0])(V[1])
    np.testing.assert_allclose(V @ found, exact() @ V[1], rtol=1e-12)


def test_results_are_arrays_of_their_own():
    for array in np.asarray, torch.from_numpy:
        for M in discretize(array(A), array(V.T[:, :2]), 0.5, hold="first"):
            assert np.asarray(M).flags.c_contiguous


@pytest.mark.parametrize("m", [1, 16, 17, 200])
def test_any_number_of_columns(rng, m):
    B, (P0, P1, P2) = rng.standard_normal((N, m)), phis(A, 2)
    found = expm_multiply(A, B), *discretize(A, B, 1, hold="first")[1:]
    for M, exact in zip(found, (P0, P1 - P2, P2), strict=True):
        assert error(M, exact @ B) < 1e-14


@pytest.mark.parametrize(("k", "value", "gradient"), [(1, 12, 45), (3, 35, 80)])
def test_entrywise_launches(k, value, gradient):
    z = torch.ones(9, requires_grad=True)
    assert as_on_a_gpu(lambda: phi_elementwise(z, k))[1] <= value
    assert as_on_a_gpu(lambda: torch.autograd.grad(phi_elementwise(z, k), z, z))[1] <= gradient


@pytest.mark.slow
def test_the_compiler_sees_the_entrywise_kernel_and_keeps_its_accuracy():
    z = torch.tensor([0, 1e-9, -1e-4, 0.9, -1, 3, -1e4, 92.5] * 8, requires_grad=True)
    torch.compiler.reset()
    f = torch.compile(lambda z: phi_elementwise(z, 1), fullgraph=True, backend="aot_eager")
    f(z).sum().backward()
    with torch.profiler.profile() as profile:
        value = f(z)
    assert not [x.name for x in profile.events() if "phimat" in x.name]
    for order, found in enumerate([value.detach(), z.grad]):
        np.testing.assert_allclose(found, [scalar_phi(x, 1, order) for x in z.tolist()], 1e-6)


@pytest.mark.parametrize(
    "f",
    [
        lambda A: phi_frechet(A, A, 1),
        lambda A: phi_cond(A, 1),
        lambda A: phi_multiply(A, [V[0]]),
        lambda A: discretize(A, V[0], 0.5),
        lambda A: gramian(A, A),
    ],
)
def test_dask_chunks_of_unknown_size(f):
    stack = da.ones((4, N, N), chunks=(2, N, N))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        f(stack[stack[:, 0, 0] > 0])
