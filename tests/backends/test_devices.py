"""What can be shown without a GPU: data stays on its device, and the host seldom waits."""

import array_api_strict as strict
import jax
import numpy as np
import pytest
import torch
from jax.experimental.sparse import BCOO
from scipy import linalg, sparse

from bench.counting import Meter, as_on_a_gpu
from bench.oracle import error, phis
from calls import CALLS
from cases import awkward
from phimat import discretize, expm_multiply, gramian, phi, phi_multiply, prepare
from phimat_backends import find


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_no_double_precision_and_no_data_dependent_shapes(name, dtype):
    A, device = awkward(dtype), strict.Device("no_float64")
    A[0, 0, 0], A[1] = np.nan, -1e30 * np.eye(3)
    with strict.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
        found = CALLS[name](strict.asarray(A, device=device))
    assert found.device == device
    found, expected = np.asarray(found.to_device(strict.Device("CPU_DEVICE"))), CALLS[name](A)
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_integers_take_the_default_of_their_device():
    A = strict.asarray(np.eye(2, dtype=np.int32), device=strict.Device("device2"))
    assert phi(A, 1).dtype == strict.float32


@pytest.mark.parametrize("name", [name for name in CALLS if name != "phi_cond"])
@pytest.mark.parametrize("copies", [1, 300])
def test_at_most_two_host_reads(name, copies):
    A = np.tile(awkward(), (copies, 1, 1))
    A[0, 0, 0], A[1] = np.nan, -1e4 * np.eye(3)
    found, _, reads = as_on_a_gpu(lambda: CALLS[name](torch.from_numpy(A)))
    assert reads == (0 if name == "phi_elementwise" else 2)
    np.testing.assert_allclose(found, CALLS[name](A), rtol=1e-11, atol=1e-13)


def test_the_generic_adapter_reads_twice_too(monkeypatch):
    A, reads = strict.asarray(awkward()), []
    for name in "__bool__", "__complex__", "__float__", "__index__", "__int__":
        read = getattr(type(A), name)
        monkeypatch.setattr(type(A), name, lambda x, read=read: reads.append(1) or read(x))
    phi(A, range(3))
    assert len(reads) == 2


def test_operations_do_not_grow_with_the_batch():
    A = torch.from_numpy(awkward())
    counts = {as_on_a_gpu(lambda X=X: phi(X, 1))[1] for X in (A, A.tile(5000, 1, 1))}
    assert len(counts) == 1


def test_one_huge_matrix_does_not_set_the_pace(rng):
    A = rng.standard_normal((500, 4, 4))
    with Meter() as plain:
        phi(A, 1)
    A[7] = -1e50 * (np.eye(4) + 0.1 * A[7])
    with Meter() as mixed:
        F = phi(A, 1)
    assert mixed.products < 1.1 * plain.products + 5 * len(A)
    assert error(F[6:9], phis(A[6:9], 1)[1]).max() < 1e-14


TIMED = {
    "phi_multiply": lambda A, t: phi_multiply(A, [A[..., 0], A[..., 1]], t),
    "several times": lambda A, t: phi_multiply(A, A[0, 0, :], t[None]),
    "expm_multiply": lambda A, t: expm_multiply(A[0, ...], A[1, ...], t, 2.0, num=3),
    "discretize": lambda A, t: discretize(A, A, t)[1],
    "gramian": lambda A, t: gramian(A, A, t),
}


@pytest.mark.parametrize("name", TIMED)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64])
def test_a_time_on_the_cpu_goes_to_the_device(name, dtype):
    A, t, device = awkward(np.float32)[2:5] / 4, np.array(1, dtype), strict.Device("no_float64")
    expected = TIMED[name](A, t)
    found = TIMED[name](strict.asarray(A, device=device), strict.asarray(t))
    assert found.device == device
    found = np.asarray(found.to_device(strict.Device("CPU_DEVICE")))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5, strict=True)

    t = torch.from_numpy(t).requires_grad_(dtype is not np.int64)
    found = TIMED[name](torch.from_numpy(A).to("meta"), t)
    assert (found.is_meta, found.requires_grad) == (True, t.requires_grad)


LINE = np.eye(300, k=1) + np.eye(300, k=-1) - 2 * np.eye(300)
ACTIONS = {
    "prepared": lambda put: prepare(sparse.csr_array(LINE)),
    "mass": lambda put: prepare(LINE, mass=np.eye(300)),
    "bcoo": lambda put: put(BCOO.fromdense(LINE)),
    "function": lambda put: lambda v: jax.numpy.diff(v, 2, prepend=0, append=0),
    "dense": lambda put: put(LINE),
    "NumPy's": lambda put: LINE,
}


@pytest.mark.parametrize("name", ACTIONS)
def test_jax_actions_stay_on_their_device(name):
    def put(x):
        return jax.device_put(x, jax.devices()[2])

    A, v, t = ACTIONS[name](put), put(np.ones(300)), jax.device_put(2.0, jax.devices()[1])
    for u in phi_multiply(A, v, 2.0), phi_multiply(A, v, t), expm_multiply(A, v, 0, 2, 2)[1]:
        assert u.devices() == v.devices()
        np.testing.assert_allclose(u, linalg.expm(2 * LINE).sum(1), 1e-12)
    if name in ("prepared", "bcoo"):
        assert jax.grad(lambda v: phi_multiply(A, v, t).sum())(v).devices() == v.devices()


@pytest.mark.parametrize("name", ["prepared", "function"])
def test_jax_actions_on_sharded_vectors(name):
    halves = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[2:], "x"), jax.P("x"))
    v = jax.device_put(np.ones(300), halves)
    u = phi_multiply(ACTIONS[name](None), v, 2.0)
    assert u.devices() == v.devices()
    np.testing.assert_allclose(u, linalg.expm(2 * LINE).sum(1), 1e-12)


@pytest.mark.parametrize("has_sparse", [True, False], ids=["as CUDA", "as MPS"])
def test_sparse_products_on_a_device(monkeypatch, has_sparse):
    v, made, make = torch.ones(300, dtype=torch.float64), [], torch.sparse_coo_tensor
    can = find(v).capabilities(v)._replace(on_cpu=False, products=has_sparse)
    monkeypatch.setattr(type(find(v)), "capabilities", lambda *_: can)
    monkeypatch.setattr(torch, "sparse_coo_tensor", lambda *a, **k: made.append(k) or make(*a, **k))
    A = prepare(sparse.csr_array(LINE))
    with torch.device("meta"):  # the default device has no say
        u = phi_multiply(A, v, 2.0)
    assert bool(made) == has_sparse
    np.testing.assert_allclose(u, linalg.expm(2 * LINE).sum(1), 1e-12)


def test_the_host_serves_a_library_without_sparse_matrices():
    u = phi_multiply(prepare(sparse.csr_array(LINE)), strict.ones(300), 2.0)
    np.testing.assert_allclose(u, linalg.expm(2 * LINE).sum(1), 1e-12)


def test_jax_transformations_move_a_time_to_the_device():
    A, t = (
        jax.device_put(-np.eye(2), jax.devices()[2]),
        jax.device_put(np.ones(3), jax.devices()[1]),
    )
    slope = jax.grad(lambda t: discretize(A, A, t)[1][0, 0])(t[0])
    np.testing.assert_allclose(slope, -np.exp(-1))
    np.testing.assert_allclose(jax.vmap(lambda t: phi_multiply(A, A[0], t))(t)[:, 0], -np.exp(-1))


def test_a_prepared_jax_matrix_keeps_its_device():
    A = jax.device_put(BCOO.fromdense(LINE), jax.devices()[2])
    assert phi_multiply(prepare(A), np.ones(300)).devices() == {jax.devices()[2]}
