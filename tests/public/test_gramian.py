"""gramian."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg
import torch

from bench import gramian as benchmark
from bench.counting import Meter
from bench.families import FAMILIES, gramians
from bench.oracle import error, exact_gramian, one_norm, phis, unit_roundoff
from cases import awkward, like
from phimat import gramian

U = 2.0**-53


def exact(A, Q, t=1.0):
    return np.stack([exact_gramian(*pair, t) for pair in zip(A, Q, strict=True)])


def slopes(A, Q, E, t):
    """The derivatives in A, from the Gramian of the system [[A, E], [0, A]]."""
    return exact(np.block([[A, E], [0 * A, A]]), np.block([[0 * Q, Q], [Q, 0 * Q]]), t)[:, :3, :3]


@pytest.mark.parametrize("single", [False, True], ids=["double", "single"])
@pytest.mark.parametrize("family", FAMILIES)
def test_families(lib, family, single):
    A, Q, G, kappa = gramians(family, single, 3, 11)
    found = lib.call(gramian, A, Q)
    assert found.dtype == A.dtype
    assert (error(found, G) / kappa).max() < 25 * unit_roundoff(A.dtype)


@pytest.mark.parametrize("t", [0.0, 1e-9, 0.7, -0.7])
def test_awkward_matrices(lib, rng, t):
    A = awkward()
    Q = like(A, rng)
    kappa = np.maximum(2 * one_norm(t * A), 1)  # as it is where a mode grows
    assert (error(lib.call(gramian, A, Q, t), exact(A, Q, t)) / kappa).max() < 10 * U


def test_stiff_systems(lib):
    A = np.array([[[0, 1], [-rate, -rate - 1]] for rate in (30, 50, 1e3, 1e6, 1e12)])
    Q = np.array([np.diag([0.0, 1.0])] * 5)
    np.testing.assert_allclose(lib.call(gramian, A, Q), exact(A, Q), rtol=2e-14)


@pytest.mark.parametrize("n", [7, 40])
def test_steady_state(rng, n):
    A, B = like(np.empty((n, n), complex), rng, 2)
    A, Q = A - 2.5 * n**0.5 * np.eye(n), B @ B.conj().T
    steady = scipy.linalg.solve_continuous_lyapunov(A, -Q)
    assert error(gramian(A, Q, [100, 1e8, 1e200]), steady).max() < 1e-13


@pytest.mark.parametrize(("n", "dtype", "tolerance"), [(8, "d", 1e-14), (8, "f", 1e-6)])
@pytest.mark.parametrize("t", [0.02, 3.0])
def test_integrated_wiener_process(n, dtype, tolerance, t):
    k = np.arange(n)[::-1]
    scale = np.array([t**i / math.factorial(i) for i in k])
    G = gramian(np.eye(n, k=1, dtype=dtype), np.diag(k == 0), t)
    np.testing.assert_allclose(G, t * np.outer(scale, scale) / (k[:, None] + k + 1), tolerance)


@pytest.mark.parametrize("dtype", [float, np.complex64])
def test_exactly_hermitian_where_q_is(lib, rng, dtype):
    A = awkward(dtype)
    Q = like(A, rng)
    Q[1:] += Q[1:].conj().mT
    G = lib.call(gramian, A, Q, 0.3)
    np.testing.assert_array_equal(G[1:], G[1:].conj().mT)
    assert error(G[0], 0.3 * Q[0]) < 4 * unit_roundoff(dtype)  # A[0] is zero


@pytest.mark.parametrize(("dtype", "k"), [("d", -1000), ("d", 960), ("f", -110), ("f", 90)])
def test_the_size_of_q_is_immaterial(lib, rng, dtype, k):
    A = awkward(dtype)
    Q = like(A, rng)
    scaled = np.ldexp(lib.call(gramian, A, np.ldexp(Q, k), 0.5), -k)
    assert error(scaled, lib.call(gramian, A, Q, 0.5)).max() < unit_roundoff(dtype)


def test_results_at_the_ends_of_the_range():
    assert gramian([[-1]], [[1e308]], 1e10) == pytest.approx(5e307, rel=1e-15)
    assert gramian([[-1]], [[1e-300]], 1e30) == pytest.approx(5e-301, rel=1e-15, abs=0)
    assert gramian([[400]], [[1e-200]]) == pytest.approx(
        exact_gramian([[400.0]], [[1e-200]]), 1e-12
    )


@pytest.mark.filterwarnings("error")
def test_a_time_beyond_single_precision():
    assert np.isnan(gramian(*np.ones((2, 2, 2), "f"), 1e300)).all()


def test_bad_members_spoil_only_themselves(lib, rng):
    A, t = awkward(), np.ones(11)
    Q = like(A, rng)
    G = exact(A, Q)
    A[0, 1, 1], A[1, 0, 2], Q[2, 0, 0], Q[4, 1, 1], t[5], t[6] = [np.nan, np.inf] * 3
    A[3] = 1e3
    found = lib.call(gramian, A, Q, t)
    assert np.isnan(found[[0, 1, 2, 4, 5, 6]]).all()
    assert not np.isfinite(found[3]).any()
    assert error(found[7:], G[7:]).max() < 30 * U


@pytest.mark.parametrize(
    ("a", "q", "d"), [((), (), (5,)), ((2, 1), (3,), ()), ((3,), (2, 1, 1), (4, 1)), ((0,), (), ())]
)
def test_broadcasting(rng, a, q, d):
    A, Q, t = rng.standard_normal((*a, 2, 2)), rng.standard_normal((*q, 2, 2)), rng.random(d)
    G, batch = gramian(A, Q, t), np.broadcast_shapes(a, q, d)
    assert G.shape == (*batch, 2, 2)
    A, Q, t = np.broadcast_to(A, G.shape), np.broadcast_to(Q, G.shape), np.broadcast_to(t, batch)
    for i in np.ndindex(batch):
        assert error(G[i], exact_gramian(A[i], Q[i], t[i])) < 30 * U


def test_dtypes_and_empty_matrices(lib):
    eye = np.eye(2)
    assert gramian(eye.astype("f"), eye.astype("f"), np.ones(3)).dtype == np.float32
    assert gramian(eye.astype("e"), eye.astype("e")).dtype == np.float16
    assert gramian(eye.astype("f"), 1j * eye, [1, 2]).dtype == np.complex128
    assert lib.call(gramian, np.ones((0, 0)), np.ones((4, 0, 0))).shape == (4, 0, 0)


@pytest.mark.parametrize(
    ("Q", "t", "kind", "message"),
    [
        (np.ones((2, 2)), 1, ValueError, "last two axes"),
        (np.ones(3), 1, ValueError, "last two axes"),
        (np.ones((3, 3)), np.ones(5), ValueError, "do not broadcast"),
        (np.ones((3, 3)), 1j, TypeError, "must be real"),
        (np.ones((3, 3), complex), np.ones(4, complex), TypeError, "must be real"),
    ],
)
def test_bad_arguments(Q, t, kind, message):
    with pytest.raises(kind, match=message):
        gramian(np.ones((4, 3, 3)), Q, t)


def test_the_work_is_a_few_products(rng):
    A, Q = rng.standard_normal((2, 150, 150))
    with Meter() as meter:
        gramian(A / 6, Q)
    assert meter.products == 21 + 3 * 4 - 1


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_both_modes_against_high_precision(rng, name):
    A, t = awkward(complex), 0.8
    A[1] = like(A[1], rng) - np.diag([1e6, 1, 0])
    Q, W, E, F = like(A, rng, 4)
    if name == "jax":
        args = A, Q, np.full(11, t)
        in_A, in_Q, in_t = jax.vjp(gramian, *args)[1](W)
        forward = jax.jvp(gramian, args, (E, F, np.ones(11)))[1]
    else:
        args = tuple(map(torch.tensor, (A, Q, np.full(11, t))))
        gradients = torch.func.vjp(gramian, *args)[1](torch.tensor(W.conj()))
        in_A, in_Q, in_t = (x.numpy().conj() for x in gradients)
        forward = torch.func.jvp(gramian, args, tuple(map(torch.tensor, (E, F, np.ones(11)))))[1]

    P = phis(t * A, 0)[0]
    changes = slopes(A, Q, E, t), exact(A, F, t), P @ Q @ P.conj().mT
    assert error(forward, sum(changes)).max() < 1e-13
    for gradient, direction, change in zip((in_A, in_Q, in_t), (E, F, 1), changes, strict=True):
        found = np.real(gradient * direction).reshape(11, -1).sum(axis=1)
        scale = np.abs(W * change).sum(axis=(1, 2))
        assert (np.abs(found - (W * change).real.sum(axis=(1, 2))) / scale).max() < 1e-13


@pytest.mark.parametrize("dtype", [float, complex])
def test_torch_transformations(rng, dtype):
    A, Q = like(np.empty((2, 2, 2), dtype), rng, 2)
    args = [torch.tensor(x, requires_grad=True) for x in (A, Q[0] + Q[0].conj().T, [0.0, -1.3])]
    args[2] = args[2].double()
    assert torch.autograd.gradcheck(gramian, args, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(gramian, args, check_fwd_over_rev=True, fast_mode=True)
    assert torch.equal(torch.func.vmap(gramian, (0, None, 0))(*args), gramian(*args))
    compiled = torch.compile(lambda *x: gramian(*x), fullgraph=True, backend="aot_eager")
    results = [torch.autograd.grad(f(*args).abs().sum(), args) for f in (compiled, gramian)]
    torch.testing.assert_close(*results)


def test_all_second_derivatives_agree(rng):
    def f(x):
        return gramian(x[0], x[1], 0.5 + x[2, 0, 0]).sin().sum()

    x, modes = torch.tensor(rng.random((3, 2, 2))), (torch.func.jacfwd, torch.func.jacrev)
    first, *rest = (outer(inner(f))(x) for outer in modes for inner in modes)
    torch.testing.assert_close(rest, [first] * 3, rtol=1e-12, atol=1e-13)


def test_jax_jit_and_vmap(rng):
    A = awkward()
    Q, t = like(A[0], rng), rng.random(11)
    G = jax.jit(jax.vmap(gramian, (0, None, 0)))(A, Q, t)
    assert error(G, gramian(A, Q, t)).max() < 30 * U


def test_benchmark(tmp_path):
    benchmark.main(["--quick", "--out", str(tmp_path)])
    assert "n = 6" in (tmp_path / "gramian.md").read_text(encoding="utf-8")
