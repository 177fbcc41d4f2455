"""Arrays from files give what clean copies give, in every argument, and stay on the tape."""

import io

import numpy as np
import pytest
import scipy.io
from scipy import linalg, sparse

import phimat
from libraries import LIBRARIES
from loaders import DENSE, SPARSE, netcdf_variable
from phimat_backends import NUMPY
from phimat_backends._native import settings

GRID = sparse.diags_array([1.0, -2.0, 1.5], offsets=[-1, 0, 1], shape=(4, 4), format="csr")


def with_mass(A, M, v):
    return phimat.phi_multiply(phimat.prepare(A, mass=M), v)


def integrated(y0, times, atol, **given):
    return phimat.integrate(lambda t, y: -y, y0, times, rtol=1e-3, atol=atol, **given).y


def calls(dtype):
    """Each public function, with its arguments."""
    rng = np.random.default_rng(0)

    def draw(*shape):
        real, imaginary = rng.standard_normal((2, *shape))
        return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)

    A, E, B, v = draw(4, 4), draw(4, 4), draw(4, 2), draw(4)
    t, times = (np.array(x, A.real.dtype) for x in (0.5, [0.1, 0.5]))
    return {
        "expm": (phimat.expm, draw(5, 4, 4)),
        "phi": (phimat.phi, A, np.int32([0, 2])),
        "pade": (lambda A: phimat.phi(A, 1, method="pade"), A),
        "plan": (phimat.plan, A, np.array(2, np.int32)),
        "phi_cond": (lambda A: phimat.phi_cond(A, 1), A),
        "phi_elementwise": (lambda z: phimat.phi_elementwise(z, 1), v),
        "phi_frechet": (lambda A, E: phimat.phi_frechet(A, E, 1), A, E),
        "phi_multiply": (lambda A, v, t: phimat.phi_multiply(A, [v, None, v], t), A, v, t),
        "stacked": (phimat.phi_multiply, A, draw(3, 4), times),
        "sparse": (lambda v, t: phimat.phi_multiply(GRID, v, t), v, times),
        "function": (lambda v, t: phimat.phi_multiply(lambda x: A @ x, v, t), v, t),
        "expm_multiply": (phimat.expm_multiply, A, B, t, np.array(2 * t), np.array(3, np.int32)),
        "discretize": (phimat.discretize, A, B, times),
        "prepare": (with_mass, A, np.eye(4, dtype=dtype) + E / 9, v),
        "linear": (lambda *x: integrated(*x[:3], linear=x[3]), v, times, abs(v) / 1e3, A),
        "diagonal": (lambda *x: integrated(*x[:3], diagonal=x[3]), v, times, 1e-3, v),
        "jac": (lambda J: integrated(v, times, 1e-3, jac=lambda t, y: J), -np.eye(4, dtype=dtype)),
        "gramian": (phimat.gramian, A, E @ E.conj().T, t),
    }


def assert_same(got, expected, label=""):
    assert type(got) is type(expected), label
    for x, y in zip(*[z if isinstance(z, tuple) else [z] for z in (got, expected)], strict=True):
        x, y = np.asarray(x), np.asarray(y)
        room = 30 * np.finfo(np.result_type(y, 1.0)).eps * abs(y).max()
        np.testing.assert_allclose(x, y, rtol=0, atol=room, err_msg=label, strict=True)


def each_loaded(loader, arguments, folder):
    """The arguments, with each in turn loaded."""
    load, holds = DENSE[loader]
    for i, x in enumerate(arguments):
        if isinstance(x, np.ndarray) and holds(x):
            yield [*arguments[:i], load(x, folder), *arguments[i + 1 :]]


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("loader", DENSE)
def test_every_argument(loader, dtype, tmp_path):
    for name, (function, *clean) in calls(dtype).items():
        expected = function(*clean)
        for arguments in each_loaded(loader, clean, tmp_path):
            assert_same(function(*arguments), expected, name)


@pytest.mark.parametrize("library", ["torch", "jax"])
@pytest.mark.parametrize("name", ["phi_multiply", "discretize", "gramian"])
def test_beside_another_library(name, library, tmp_path):
    function, *clean = calls(np.float64)[name]
    for own in 0, 1:
        mixed = [LIBRARIES[library].array(x) if i == own else x for i, x in enumerate(clean)]
        expected = function(*mixed)
        for loader in DENSE:
            for arguments in each_loaded(loader, mixed, tmp_path):
                assert_same(function(*arguments), expected, loader)


@pytest.mark.parametrize("loader", DENSE)
def test_on_the_tape(loader, tmp_path, monkeypatch):
    A, B = 3 * GRID.toarray(), np.arange(8.0).reshape(4, 2)
    E = linalg.expm(np.block([[A, B], [np.zeros((2, 6))]]))
    A, B, b = (DENSE[loader][0](x, tmp_path) for x in (A, B, B[:, :1].copy()))
    monkeypatch.setattr(type(NUMPY), "walk", None)  # the array path
    with settings.use(settings.variants()[0]):
        results = phimat.expm(A), phimat.discretize(A, B, 1.0)[1]
        u = phimat.phi_multiply(A, [None, np.ravel(b)])
    for got, expected in zip([*results, u], [E[:4, :4], E[:4, 4:], E[:4, 4]], strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-12)
        assert got.dtype.byteorder == "="


def test_matlabs_scalars_and_vectors_are_matrices():
    A, v = GRID.toarray(), np.arange(4.0)
    saved = {"A": A, "S": GRID, "v": v[:, None], "t": 0.5, "times": [0.5, 1], "k": 1}
    scipy.io.savemat(file := io.BytesIO(), saved)
    m = scipy.io.loadmat(file)
    assert_same(phimat.phi(m["A"], m["k"]), phimat.phi(A, 1))
    expected = np.array([linalg.expm(t * A) @ v[:, None] for t in (0.5, 1)])
    for M in m["A"], m["S"]:
        assert_same(phimat.phi_multiply(M, m["v"], m["t"]), expected[0])
        assert_same(phimat.phi_multiply(M, m["v"], m["times"]), expected)


def test_missing_entries_are_not_taken_for_numbers(tmp_path):
    A = GRID.toarray()
    holed = netcdf_variable(np.ma.masked_equal(A, 1.5), tmp_path)
    for x in holed, holed[...]:
        for function in phimat.discretize, phimat.gramian, phimat.phi_multiply:
            for arguments in (x, A), (A, x):
                with pytest.raises(TypeError, match="masked"):
                    function(*arguments, 0.1)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32, np.int32])
@pytest.mark.parametrize("loader", SPARSE)
def test_sparse(loader, dtype, tmp_path):
    small = (2 * GRID - sparse.eye_array(4)).astype(dtype)
    large = sparse.csr_array(sparse.kronsum(*[sparse.kronsum(small, small)] * 2), dtype=dtype)
    for A in small, large * (1000 if dtype is np.float64 else 1):
        loaded, v = SPARSE[loader](A, tmp_path), np.ones(A.shape[0], dtype)
        assert_same(phimat.phi_multiply(loaded, [v, v]), phimat.phi_multiply(A, [v, v]))
    loaded = SPARSE[loader](small, tmp_path)
    y0 = np.ones(4, dtype)
    for function in (
        phimat.gramian,
        lambda A, B: phimat.discretize(A, B, 0.1),
        lambda A, M: with_mass(A, M, y0),
        lambda L, _: integrated(y0, [0, 0.1], 1e-3, linear=L),
    ):
        assert_same(function(loaded, loaded), function(small, small))
