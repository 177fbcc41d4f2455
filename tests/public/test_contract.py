"""What goes in and what comes out. Most tests share one shape, which JAX compiles once."""

import math
import random
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import phimat
from bench.oracle import error, phis, unit_roundoff
from cases import awkward
from phimat import expm, phi, plan

methods = pytest.mark.parametrize("method", ["auto", "pade"])
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


@methods
@pytest.mark.parametrize("dtype", DTYPES)
def test_library_device_and_dtype_are_kept(lib, method, dtype):
    A = lib.array(awkward(dtype))
    F = phi(A, range(3), method=method)
    assert (type(F), F.device, F.dtype, F.shape) == (type(A), A.device, A.dtype, (3, *A.shape))
    allowed = (50 if method == "auto" else 500) * unit_roundoff(dtype)
    assert error(lib.numpy(F), phis(awkward(dtype), 2)).max() < allowed
    np.testing.assert_array_equal(lib.numpy(A), awkward(dtype))


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (np.asarray, np.float16),
        (np.asarray, jnp.bfloat16),
        (torch.tensor, torch.float16),
        (torch.tensor, torch.bfloat16),
        (jnp.asarray, jnp.float16),
        (jnp.asarray, jnp.bfloat16),
    ],
)
def test_half_precision(make, dtype):
    F = expm(make([[[[1.0]]], [[[-3.0]]]], dtype=dtype))
    assert F.dtype == dtype
    assert (make([[[[math.e]]], [[[math.exp(-3)]]]], dtype=dtype) == F).all()


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64])
def test_integers_and_booleans(lib, dtype):
    F = lib.call(expm, np.eye(2, k=1, dtype=dtype))
    assert F.dtype == (np.float32 if lib.name.startswith("torch") else np.float64)
    np.testing.assert_array_equal(F, [[1, 1], [0, 1]])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        lambda A: tuple(A),
        np.matrix,
        np.ma.array,
        pd.DataFrame,
        lambda A: pd.DataFrame(A).convert_dtypes(),
        sparse.csr_array,
        sparse.coo_matrix,
        np.asfortranarray,
        lambda A: A.astype(">f8"),
        lambda A: A.astype(object),
        lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
        lambda A: np.broadcast_to(A, A.shape),
    ],
)
def test_forms_of_a_numpy_matrix(rng, form):
    A = 3 * rng.standard_normal((5, 5))
    F = phi(form(A), 1)
    assert type(F) is np.ndarray
    np.testing.assert_array_equal(F, phi(A, 1), strict=True)


def test_torch_views(rng):
    A = torch.from_numpy(awkward(complex))
    for view in A.mT, A.conj(), A.mH, A.conj().imag, A[:1].expand(4, 3, 3), A[::2]:
        assert torch.equal(phi(view, 1), phi(torch.tensor(view.tolist(), dtype=view.dtype), 1))


def test_indices(rng):
    A = rng.standard_normal((2, 1, 3, 3))
    F = phi(A, range(4))
    for k in [3, 0, 3], (3, 1), np.array([2, 3]), range(3, -1, -1), torch.tensor([3]):
        np.testing.assert_array_equal(phi(A, k), F[[int(j) for j in k]], strict=True)
    for k in 3, np.int8(3), np.array(3):
        np.testing.assert_array_equal(phi(A, k), F[3], strict=True)
    assert phi(A, []).shape == (0, *A.shape)


@methods
@pytest.mark.parametrize("shape", [(0, 0), (0, 3, 3), (2, 0, 0), (2, 0, 3, 3)])
def test_empty(lib, method, shape):
    F = lib.call(phi, np.ones(shape, np.float32), range(2), method=method)
    assert (F.shape, F.dtype) == ((2, *shape), np.float32)


@methods
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_bad_matrices_spoil_only_themselves(lib, method, dtype):
    A = awkward(dtype)
    exact = phis(A, 2)
    A[0, 0, 0], A[2, 2, 0], A[6, 0, 1], A[3] = np.nan, np.inf, -np.inf, 1e3 * np.ones((3, 3))
    F = lib.call(phi, A, range(3), method=method)
    assert np.isnan(F[:, [0, 2, 6]]).all()
    assert not np.isfinite(F[:, 3]).all(axis=(-2, -1)).any()
    good = [1, 4, 5, 7, 8, 9, 10]
    assert error(F[:, good], exact[:, good]).max() < 500 * unit_roundoff(dtype)


@methods
@pytest.mark.parametrize("dtype", DTYPES)
def test_entries_of_any_size(lib, rng, method, dtype):
    A, top = awkward(dtype), float(np.finfo(dtype).max)
    M = np.array([[-0.9, 0.3, 0.2], [0.3, -0.9, 0.1], [0.25, 0.2, -0.8]])
    A[0], A[1], A[2] = top * M, top**0.5 * M, top**0.12 * M
    A[3] = [[1, top / 8, 0], [0, -1, 0], [0, 0, 0]]
    A[4] = top / 4 * np.eye(3, k=-2)
    A[5] = np.diag([-top, -1, 0])
    A[6] = M / top * 1e3
    F, u = lib.call(phi, A, range(3), method=method), unit_roundoff(dtype)
    assert not F[0, :3].any()
    assert np.abs(F[1:, 0]).max() < 4 / top
    inverse = np.linalg.inv(-A[1:3].astype(complex))
    assert error(F[1:, 1:3], np.stack([inverse, inverse - inverse @ inverse])).max() < 100 * u
    for i in range(3, 7):
        np.testing.assert_allclose(F[:, i], phis(A[i], 2), rtol=100 * u, atol=1e3 / top)


@methods
@pytest.mark.parametrize(("dtype", "k"), [(float, 160), (np.float32, 30)])
def test_high_indices(lib, method, dtype, k):
    A = awkward(dtype)[[0, 3, 6]] * np.array([1, 1, 8], dtype)[:, None, None]
    F = lib.call(phi, A, [k, 1, 21], method=method)
    assert error(F, phis(A, k)[[k, 1, 21]]).max() < 500 * unit_roundoff(dtype)


@methods
def test_the_highest_index(method):
    A = np.array([[-1.0, 20.0], [0.5, -3.0]])
    F = phi(A, [0, 100, 1000], method=method)
    assert error(F[:2], phis(A, 100)[[0, 100]]).max() < 1e-13
    assert not F[2].any()


def test_same_bits_from_any_thread_and_no_random_state(lib, rng):
    A = lib.array(awkward())
    big = rng.standard_normal((160, 160))

    def results(_):
        return lib.numpy(phi(A, range(3))).tobytes() + phi(big, 1, method="pade").tobytes()

    def states():
        return str(np.random.get_state()), random.getstate(), torch.get_rng_state().tolist()  # noqa: NPY002

    before, errors = states(), np.geterr()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(results, range(12))) == {results(0)}
    assert (states(), np.geterr()) == (before, errors)


def test_floating_point_traps_are_not_sprung():
    with np.errstate(all="raise"):
        assert expm([[-800.0, 1], [0, 0]])[0, 0] == 0


@pytest.mark.parametrize("function", [phi, plan, phimat.phi_cond])
@pytest.mark.parametrize(
    ("shape", "k", "kind", "message"),
    [
        ((2, 3), 1, ValueError, r"A has shape \(2, 3\) but must be square"),
        ((3,), 1, ValueError, "use phi_elementwise"),
        ((), 1, ValueError, "use phi_elementwise"),
        ((2, 2), -1, ValueError, "from 0 to 1000, but is -1"),
        ((2, 2), 1001, ValueError, "from 0 to 1000, but is 1001"),
        ((2, 2), 1.0, TypeError, "must be an integer"),
        ((2, 2), True, TypeError, "must be an integer"),
        ((2, 2), "1", TypeError, "must be an integer"),
        ((2, 2), None, TypeError, "must be an integer"),
        ((2, 2), [0, 0.5], TypeError, "must be an integer"),
    ],
)
def test_bad_shapes_and_indices(lib, function, shape, k, kind, message):
    with pytest.raises(kind, match=message):
        function(lib.array(np.ones(shape)), k)


@pytest.mark.parametrize(
    ("A", "kind", "message"),
    [
        ([["1", "2"], ["3", "4"]], TypeError, "must hold numbers"),
        ("A", TypeError, "must hold numbers"),
        (None, TypeError, "not a number"),
        (np.ones((2, 2), np.longdouble), TypeError, "long double"),
        (np.ones((2, 2), np.clongdouble), TypeError, "long double"),
        (np.ma.masked_equal(np.eye(2), 0), TypeError, "masked entries"),
        (np.zeros((2, 2), "m8[s]"), TypeError, "must hold numbers"),
        ([torch.ones(2), torch.ones(2)], TypeError, "stack them"),
        ([[1, 2], [3]], ValueError, "ragged"),
    ],
)
def test_bad_matrices(A, kind, message):
    with pytest.raises(kind, match=message):
        expm(A)


def test_unknown_method():
    with pytest.raises(ValueError, match="method is 'taylor'; use 'auto' or 'pade'"):
        phi(np.eye(2), 1, method="taylor")


def test_two_libraries():
    with pytest.raises(TypeError, match="A is a torch array but dt is a jax array"):
        phimat.discretize(torch.eye(2), np.eye(2), jnp.ones(()))
