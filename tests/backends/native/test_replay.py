"""The tape machine against NumPy's own path and high precision, in every variant that runs here.

This file and test_checks.py need no fixture, so that ci/native can run them under sanitizers.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from flint import arb, ctx

import phimat
from bench.oracle import error, phis, unit_roundoff
from phimat._kernel.operations import Phi
from phimat_backends import NUMPY, Operation, Product
from phimat_backends._native import programs, settings

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def test_it_was_built():
    assert "baseline" in settings.variants()


@pytest.fixture(params=settings.variants())
def variant(request):
    with settings.use(request.param):
        yield request.param


def gaussian(rng, shape, dtype):
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def mixed(rng, batch, n, dtype):
    """Matrices of many sizes, among them those that need the other tapes, with odd strides."""
    A = gaussian(rng, (math.prod(batch), n, n), dtype)
    for M in A:
        M *= 10 ** rng.uniform(-2, 1.2) / math.sqrt(n)
        kind = rng.integers(16)
        if kind < 3:
            M[...] = [np.triu(M), np.tril(M), M - 1e30 * np.eye(n)][kind]
        elif kind == 3:
            M[-1, 0] = rng.choice([np.nan, np.inf])
    A = A.reshape(*batch, n, n)
    unaligned = np.frombuffer(b"." + A.tobytes(), dtype, offset=1).reshape(A.shape)
    views = A, np.asfortranarray(A), np.flip(np.flip(A).copy()), unaligned
    return views[rng.integers(len(views))]


def calls(rng, A):
    E, k = gaussian(rng, A.shape[-2:], A.dtype), rng.permutation(5)[: rng.integers(1, 4)].tolist()
    G = gaussian(rng, (len(k), *A.shape), A.dtype)
    yield lambda: phimat.phi(A, k)
    yield lambda: phimat.phi(A, k, method="pade")
    yield lambda: phimat.phi_elementwise(A, k)[..., None, :]
    yield lambda: phimat.discretize(A, E[:, :2], 0.5)[1]
    if A.shape[-1] < 20:
        yield lambda: phimat.gramian(A, E, 0.25)
        yield lambda: phimat.phi_frechet(A, E, k)
        yield lambda: NUMPY.apply(Phi(tuple(k), summed=True), A[None], G)
        yield lambda: NUMPY.apply(Phi(tuple(k)), A[None], G[:1], G[-1:])


# What this tests of the recorder is the same in every variant, so the best one is enough at first.
BEST, *OTHERS = settings.variants() or ["baseline"]


@pytest.mark.parametrize(
    "variant",
    [BEST, *[pytest.param(name, marks=pytest.mark.slow) for name in OTHERS]],
    indirect=True,
)
@pytest.mark.parametrize("dtype", DTYPES)
def test_agrees_with_numpy(variant, dtype):
    rng = np.random.default_rng([len(variant), np.dtype(dtype).num])
    for n in rng.integers([1, 3, 6, 13], [3, 6, 13, 40]):
        for batch in [(), (2, 1, 3)][rng.integers(2)], (rng.integers(2, 70 if n < 13 else 6),):
            for call in calls(rng, mixed(rng, batch, int(n), dtype)):
                found = call()
                with settings.use(None):
                    expected = call()
                finite = np.isfinite(expected).all(axis=(-2, -1))
                np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
                assert (error(found[finite], expected[finite]) < 2000 * unit_roundoff(dtype)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_shape_of_tile(variant, dtype):
    rng = np.random.default_rng(0)
    for n in [*range(1, 20), 31, 33, 47, 49, 65]:
        A = gaussian(rng, (5, n, n), dtype) / math.sqrt(n)
        with settings.use(None):
            expected = phimat.phi(A, [0, 1])
        assert error(phimat.phi(A, [0, 1]), expected).max() < 20 * unit_roundoff(dtype)
        assert error(phimat.expm(A[0]), expected[0, 0]) < 20 * unit_roundoff(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_against_high_precision(variant, dtype):
    A = 3 * gaussian(np.random.default_rng(1), (9, 4, 4), dtype)
    assert error(phimat.phi(A, range(4)), phis(A, 3)).max() < 60 * unit_roundoff(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_it_serves_values_and_derivatives(dtype, monkeypatch):
    for needed_by_numpy in "matmul", "exp2":
        monkeypatch.setattr(NUMPY, needed_by_numpy, None)
    rng = np.random.default_rng(2)
    for batch, n in ((), 2), ((40,), 5), ((), 16):
        A = mixed(rng, batch, n, dtype)
        with settings.use("baseline"):
            assert all(call().dtype == dtype for call in calls(rng, A))


@pytest.mark.parametrize("n", [10, 15])
def test_pade_gives_each_member_its_own_degree(variant, n):
    # The entry d steps from the diagonal shows the approximant's coefficient of degree d.
    sizes = np.array([1e-6, 1e-3, 0.03, 0.1, 0.7, 1.7, 3, 4.8, 9, 25])
    A = sizes[:, None, None] * (np.eye(n, k=1) + np.eye(n, k=1 - n))
    found, plans = phimat.phi(A, 1, method="pade"), phimat.plan(A, 1, method="pade")
    assert set(plans.degree) == {1, 2, 3, 4, 6, 8, 10, 12}
    with settings.use(None):
        np.testing.assert_array_equal(plans, phimat.plan(A, 1, method="pade"))
        np.testing.assert_allclose(found, [phimat.phi(M, 1, method="pade") for M in A], rtol=1e-9)


def test_history_does_not_change_the_bits(variant):
    rng = np.random.default_rng(3)
    A, others = 5 * rng.standard_normal((50, 5, 5)), mixed(rng, (50,), 5, float)
    programs.forget()
    first = phimat.phi(A, range(3)).tobytes(), phimat.phi(others, range(3)).tobytes()
    programs.forget()
    assert phimat.phi(others, range(3)).tobytes() == first[1]
    assert phimat.phi(A, range(3)).tobytes() == first[0]


@pytest.mark.parametrize(("n", "dtype"), [(83, np.float32), (128, np.float64), (57, np.complex128)])
def test_sharing_a_lone_matrix_does_not_change_the_bits(variant, n, dtype):
    A = gaussian(np.random.default_rng(7), (1, n, n), dtype)
    launch = programs.prepare(variant, Phi((0, 1)), A.dtype, A.shape)
    for threads in 2, 5:
        result = np.empty(launch.shape, dtype)
        assert launch.recording.run(lambda threads=threads: threads, result, A, openmp=True)
        np.testing.assert_array_equal(result, phimat.phi(A[0], [0, 1]))


def test_the_cache_is_bounded():
    with settings.use("baseline"):
        for count in range(1, programs.KEPT + 20):
            phimat.expm(np.zeros((count, 1, 1)))
    for cache in programs.prepare, programs.recording_of:
        assert cache.cache_info().currsize <= cache.cache_info().maxsize == programs.KEPT


@dataclass(frozen=True)
class Function(Operation):
    name: str

    def shape(self, *shapes):
        return shapes[0]

    def compute(self, backend, *operands):
        function = backend.exp2 if self.name == "exp2" else getattr(backend.xp, self.name)
        return [function(operands[0][0, ...])]


def replayed(name, x):
    return NUMPY.replay(Function(name), (x[None, :, None, None],))[0, :, 0, 0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("name", "units"), [("exp", 0.75), ("expm1", 1.05), ("log2", 4), ("sin", 0.85), ("cos", 0.85)]
)
def test_the_machines_own_functions(variant, dtype, name, units):
    rng, info = np.random.default_rng(4), np.finfo(dtype)
    x = np.r_[rng.uniform(np.log(info.tiny), np.log(info.max), 1000), rng.uniform(-2, 2, 1000)]
    if name in ("sin", "cos"):  # also near their zeros, and beyond the machine's own reduction
        x = np.r_[x, np.round(2 ** rng.uniform(0, 24, 1000)) * np.pi / 2, np.exp(x[:200])]
    elif name == "expm1":
        x = np.r_[x, rng.uniform(-40, 40, 1000), np.exp(-abs(x[:200])), np.log(info.max) - 1e-4]
    x = (np.exp(x) if name == "log2" else x).astype(dtype)
    for point, value in zip(x.tolist(), replayed(name, x), strict=True):
        with ctx.workprec(120):
            exact = (
                arb(point).log() / arb(2).log() if name == "log2" else getattr(arb(point), name)()
            )
        assert abs((exact - float(value)).mid()) <= units * float(abs(np.spacing(value)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exact_cases_of_the_machines_functions(variant, dtype):
    info = np.finfo(dtype)
    edges = np.array([0, np.inf, -np.inf, np.nan, info.max, -info.max, -2000, 2000], dtype)
    halves = np.r_[np.arange(-4, 4, 0.25), 2.0**info.nmant + np.arange(-2, 2, 0.5)].astype(dtype)
    tiny = np.array([-0.0, info.smallest_subnormal, -3 * info.smallest_subnormal], dtype)
    cases = {
        "exp": edges,
        "expm1": np.r_[edges, tiny],
        "sin": np.r_[edges[:4], tiny],
        "cos": np.r_[edges[:4], tiny],
        "exp2": np.r_[edges, dtype(info.maxexp)],
        "log2": edges[:4],
        **dict.fromkeys(["round", "floor", "ceil", "abs", "sqrt"], np.r_[edges, halves]),
    }
    for name, x in cases.items():
        with np.errstate(all="ignore"):
            np.testing.assert_array_equal(replayed(name, x), getattr(np, name)(x), name)
    # NumPy's own exp2 is not exact on every processor.
    normal = np.arange(info.minexp, info.maxexp)
    every = np.r_[normal - info.nmant, normal]
    np.testing.assert_array_equal(
        replayed("exp2", normal.astype(dtype)), np.ldexp(dtype(1), normal)
    )
    np.testing.assert_array_equal(replayed("log2", np.ldexp(dtype(1), every)), every)
    assert np.signbit([replayed(name, tiny)[0] for name in ("expm1", "sin")]).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_members_of_one_entry_in_any_layout(variant, dtype):
    z = gaussian(np.random.default_rng(5), (6, 130), dtype)
    for x in z, z[:, ::2], z[0, ::-1], z.T, z[0, :3], np.broadcast_to(z[0, 0], 300):
        stack = np.stack([x, 2 * x]) if x.flags.contiguous else np.broadcast_to(x, (2, *x.shape))
        found = NUMPY.replay(Product(), (stack[..., None, None],) * 2)[..., 0, 0]
        np.testing.assert_allclose(found, stack * stack, 4 * unit_roundoff(dtype))


@dataclass(frozen=True)
class Solve(Operation):
    def shape(self, *shapes):
        return shapes[1]

    def compute(self, backend, *operands):
        return [backend.solve(operands[0], operands[1])[0, ...]]


@pytest.mark.parametrize("dtype", DTYPES)
def test_solves_and_products_of_every_shape(variant, dtype):
    rng = np.random.default_rng(6)
    for n, columns in (1, 1), (2, 2), (3, 1), (4, 7), (5, 5), (9, 2), (12, 12), (19, 33), (50, 17):
        for batch in 1, 37:
            X, Y = (gaussian(rng, (1, batch, n, k), dtype) for k in (n, columns))
            if n > 1:  # nothing works without pivots, and each member needs its own
                X *= np.where(np.eye(n), 0, 1).astype(dtype) * 2.0 ** (np.finfo(dtype).maxexp - 40)
            Z = NUMPY.replay(Solve(), (X, Y))
            terms = abs(X) @ abs(Z)
            bound = 4 * n * unit_roundoff(dtype) * terms.max(axis=-2, keepdims=True)
            assert (abs(X.astype(complex) @ Z - Y) <= bound).all()
            difference = NUMPY.replay(Product(), (X, Z)) - X.astype(complex) @ Z
            assert (abs(difference) <= 4 * n * unit_roundoff(dtype) * terms).all()
