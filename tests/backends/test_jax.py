"""JAX's transformations. Each new shape compiles for a second or two, so shapes are shared."""

import itertools
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from bench.oracle import error, frechets, phis
from cases import awkward, gradient, like, tangents
from phimat import expm, phi, phi_frechet, plan


def f(A, method="auto"):
    return phi(A, range(3), method=method)


def pull_back(A, W, method="auto"):
    return jax.vjp(lambda A: f(A, method), A)[1](W)[0]


@pytest.mark.parametrize(("dtype", "method"), [(float, "auto"), (complex, "pade")])
def test_both_modes(rng, dtype, method):
    A = awkward(dtype)
    E, W = like(A, rng), like(A, rng, 3)
    F, L = jax.jvp(lambda A: f(A, method), (A,), (E,))
    assert error(F, phis(A, 2)).max() < 1e-13
    assert error(L, tangents(A, 2, E)).max() < 1e-14
    assert error(pull_back(A, W, method), gradient(A, W)).max() < 1e-14


def test_vmap_of_grad_under_jit(rng):
    A = awkward()
    W = like(A, rng, 3)
    g = jax.jit(jax.vmap(jax.grad(lambda A, W: (f(A) * W).sum()), in_axes=(2, 1)))
    assert error(g(np.moveaxis(A, 0, 2), W), gradient(A, W)).max() < 1e-14


def test_awkward_sizes_and_neighbours(rng):
    A = awkward()
    A[1], A[2] = np.diag([-1e9, -1.0, -1e15]), -1e100 * np.eye(3)
    W = like(A, rng, 3)
    exact, sizes = gradient(A, W), np.logspace(-30, 30, len(A))[:, None, None]
    A[0, 0, 0] = np.nan
    g = np.asarray(pull_back(A, W * sizes)) / sizes
    assert np.isnan(g[0]).all()
    assert error(g[1:], exact[1:]).max() < 1e-13


@pytest.mark.parametrize("modes", list(itertools.product([jax.jacrev, jax.jacfwd], repeat=2)))
def test_every_nesting_of_modes(rng, modes):
    outer, inner = modes
    hessian = outer(inner(expm))
    A, E, F = rng.standard_normal((3, 2, 2))
    H = np.tensordot(np.tensordot(hessian(3 * A), E), F)
    assert error(H, frechets(3 * A, 0, E, F)[0]) < 1e-13
    H = hessian(np.array([[0.7, -1.0], [1.0, 0.7]]))
    assert np.einsum("abiijj->", H) == pytest.approx(2.1760704625890157, rel=1e-14)


def test_inside_scan_without_x64(rng):
    A = awkward(np.float32)

    def total(A):
        return jax.lax.scan(lambda c, M: (c + jnp.sin(expm(M / 4)).sum(), None), 0.0, A)[0]

    with jax.enable_x64(False):
        g = jax.jit(jax.grad(total))(A)
    assert g.dtype == np.float32
    assert error(g, gradient(A / 4, np.cos(phis(A / 4, 0))) / 4).max() < 1e-5
    np.testing.assert_allclose(4 * g[0], np.cos(np.eye(3)), rtol=1e-6)


def test_values_cause_no_compilation(caplog):
    A, traces = awkward(), []
    jitted = jax.jit(lambda A: traces.append(1) or f(A))
    huge = jnp.asarray(-1e300 * np.eye(3) + A)
    for call in jitted, f:
        call(jnp.asarray(A))
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            F = np.asarray(call(huge))
        assert not caplog.records
        assert error(F[1], 1e-300 * np.eye(3)).max() < 1e-14
    assert traces == [1]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_products_lower_at_highest_precision(platform):
    A = jax.ShapeDtypeStruct((4, 40, 40), np.float32)
    for g in f, jax.grad(lambda A: (f(A, "pade") ** 2).sum()):
        module = jax.export.export(jax.jit(g), platforms=[platform])(A).mlir_module()
        products = re.findall(r"stablehlo\.dot_general.*", module)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_single_precision_hides_no_double():
    A = jax.ShapeDtypeStruct((2, 4, 4), np.float32)
    module = jax.jit(jax.grad(lambda A: (f(A, "pade") ** 2).sum())).lower(A).as_text()
    assert "xf64>" not in module


@pytest.mark.parametrize(
    ("kind", "method"), [(AxisType.Auto, "pade"), (AxisType.Explicit, "auto")], ids=str
)
def test_sharded_batch_stays_sharded(rng, kind, method):
    A = awkward()[3:]
    W = like(A, rng, 3)
    mesh = jax.make_mesh((4,), ("batch",), (kind,))
    X = jax.device_put(A, NamedSharding(mesh, P("batch")))

    def loss(A):
        F = f(A, method)
        return (F * W).sum(), F

    with jax.set_mesh(mesh):
        program = jax.jit(jax.grad(loss, has_aux=True)).lower(X).compile()
        g, F = program(X)
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
    assert g.sharding.shard_shape(g.shape) == (2, 3, 3)
    assert F.sharding.shard_shape(F.shape) == (3, 2, 3, 3)
    assert error(F, phis(A, 2)).max() < 1e-13
    assert error(g, gradient(A, W)).max() < 1e-14


def test_a_large_sharded_batch_is_not_gathered_into_chunks():
    sharding = NamedSharding(jax.make_mesh((4,), ("batch",), (AxisType.Auto,)), P("batch"))
    A = jax.ShapeDtypeStruct((40_000, 2, 2), np.float64, sharding=sharding)
    assert "all-gather" not in jax.jit(expm).lower(A).compile().as_text()


def test_shard_map(rng):
    A = awkward()[3:]
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Auto,))
    mapped = jax.shard_map(expm, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    g = jax.jit(jax.grad(lambda A: mapped(A).sum()))(A)
    assert error(g, gradient(A, np.ones((1, *A.shape)))).max() < 1e-14


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_sharded_batch_with_one_direction_and_no_mesh_context(rng, kind):
    A, E = awkward()[3:], rng.standard_normal((3, 3))
    X = jax.device_put(A, NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), P("batch")))
    L = phi_frechet(X, jnp.asarray(E), 0)
    assert L.sharding.shard_shape(L.shape) == (2, 3, 3)
    assert error(L, tangents(A, 0, np.broadcast_to(E, A.shape))[0]).max() < 1e-14


def test_strict_settings_are_respected():
    A = jnp.asarray(awkward(np.complex64))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        F = jax.jit(expm)(A)
    assert error(F, phis(np.asarray(A), 0)).max() < 1e-5


def test_plan_under_jit_and_grad():
    A = awkward()
    scaling = jax.jit(lambda A: plan(A, 2).scaling)(A)
    np.testing.assert_array_equal(scaling, plan(A, 2).scaling)
    assert not jax.grad(lambda A: plan(A, 2).cost.sum())(A).any()


def test_traced_index_is_refused():
    with pytest.raises(TypeError, match="static argument"):
        jax.jit(phi)(np.eye(2), 1)
