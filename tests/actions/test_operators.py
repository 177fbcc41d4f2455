"""phi_multiply with a sparse matrix or an operator."""

import tracemalloc

import jax
import jax.experimental.sparse
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from cases import action, vector_error
from phimat import phi_elementwise, phi_multiply

N = 200  # above the order at which one Krylov basis spans everything


def banded(below, on, above, n=N):
    bands = [below * 1.0, on * 1.0, above * 1.0]
    return sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), format="csr")


def by_series(A, w, t=1.0):
    """Many short Taylor steps in extended precision. SciPy's expm is off by up to 4e-12 here."""
    p = len(w) - 1
    chain = sparse.eye_array(N * (p + 1), k=N) + sparse.block_diag([A, *[0 * A] * p])
    M = sparse.csr_array(chain, dtype=np.clongdouble) * t
    x = np.concatenate([np.zeros(N) if v is None else v for v in w]).astype(np.clongdouble)
    steps = int(abs(M).sum(axis=1).max() / 4) + 1
    for _ in range(steps):
        term = x
        for k in range(1, 35):
            term = M @ term / (k * steps)
            x = x + term
    return x[:N].astype(complex)


MATRICES = {
    "diffusion": banded(1, -2, 1) * 500,
    "convection": banded(300, -400, 100),
    "transport": banded(80, 0, -80),
    "Schrödinger": banded(1, -2, 1) * 100j,
    "damped waves": banded(60, -3, -60),
    "growth": banded(10, 5, 10),
    "decay": banded(10, -150, 20),
    "shift": banded(0, 0, 30),
    "random": sparse.random_array((N, N), density=0.03, random_state=1, format="coo") * 5,
    "tiny": banded(1, 2, 3) * 1e-9,
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("present", [(1,), (1, 1, 1), (0, 0, 0, 0, 1)], ids=str)
def test_meets_the_tolerance(rng, name, present):
    A, w = MATRICES[name], [rng.standard_normal(N) if on else None for on in present]
    exact = by_series(A, w)
    for tol in 1e-3, 1e-7, 1e-11, None:
        for operator in A, A.__matmul__:
            assert vector_error(phi_multiply(operator, w, tol=tol), exact) < (tol or 2e-13), tol


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-13), (np.float32, 3e-5)])
@pytest.mark.parametrize("name", ["convection", "Schrödinger"])
def test_functions_in_every_library(lib, rng, name, dtype, tolerance):
    A, w = MATRICES[name] / 4, rng.standard_normal((2, N)).astype(dtype)
    real, imaginary = (lib.array(M.toarray(), dtype) for M in (A.real, A.imag))
    unit = lib.array(1j, np.result_type(dtype, 1j))

    def function(v):
        if name == "convection":
            return real @ v
        return (unit * imaginary) @ (v + 0 * unit)

    u = lib.numpy(phi_multiply(function, lib.array(w)))
    assert u.real.dtype == dtype
    assert vector_error(u, by_series(A, w)) < tolerance


FORMS = {
    "csc": lambda A, w: (sparse.csc_matrix(A), w),
    "dok": lambda A, w: (A.todok(), w),
    "integer": lambda A, w: (A.astype(int), w),
    "LinearOperator": lambda A, w: (aslinearoperator(A), w),
    "torch coo": lambda A, w: (torch.from_numpy(A.toarray()).to_sparse(), torch.from_numpy(w)),
    "jax": lambda A, w: (jax.experimental.sparse.BCOO.from_scipy_sparse(A), jax.numpy.asarray(w)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_forms_of_the_operator(rng, form, factor):
    A, w = banded(3, -4, 1), factor * rng.standard_normal((3, N))
    operator, vectors = FORMS[form](A, w)
    u = phi_multiply(operator, vectors, 2)
    assert type(u) is type(vectors)
    assert vector_error(np.asarray(u), by_series(A, w, 2.0)) < 1e-13


def counting(A, calls):
    return lambda v: calls.append(1) or A @ v


def test_many_times_in_one_sweep(rng):
    d, w = np.linspace(-3000, 0, N), rng.standard_normal((3, N))
    t = np.concatenate([rng.random(60), [1, 0, 1e-9, 1]])
    one, many = [], []
    phi_multiply(counting(sparse.diags_array(d), one), w, 1.0, tol=1e-10)
    u = phi_multiply(counting(sparse.diags_array(d), many), w, t, tol=1e-10)
    F = phi_elementwise(np.outer(t, d), range(3))
    assert vector_error(u, sum(t[:, None] ** j * F[j] * w[j] for j in range(3))).max() < 1e-10
    assert len(many) == len(one)


def test_times_of_any_sign_and_batches_of_vectors(rng):
    A, t = banded(5, 0.1, -5), [0.5, -2, 0, 1j, -1, 3]
    w = [rng.standard_normal((2, N)), rng.standard_normal(N)]
    exact = [[by_series(A, [v, w[1]], time) for v in w[0]] for time in t]
    assert vector_error(phi_multiply(A, w, t), np.array(exact)).max() < 1e-13


def test_breakdown():
    x = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
    slow, ones = -4 * np.sin(np.pi / (2 * N + 2)) ** 2, np.ones(N)
    assert vector_error(phi_multiply(banded(1, -2, 1), x, 1e3), np.exp(1e3 * slow) * x) < 1e-12
    assert vector_error(phi_multiply(banded(0, 0, 0), [x, ones, x], 2), 3 * x + 2) < 1e-15
    assert vector_error(phi_multiply(lambda v: v, ones, -3), np.exp(-3) * ones) < 1e-15
    assert not phi_multiply(banded(1, 2, 3), [0 * x, None, 0 * x]).any()


@pytest.mark.parametrize("n", [1, 2, 40])
def test_small_orders_take_any_norm(rng, n):
    G, w = rng.standard_normal((n, n)), rng.standard_normal((2, n))
    A = 1e9 * (G - 10 * np.eye(n))
    assert vector_error(phi_multiply(sparse.csr_array(A), w), action(A, w)) < 1e-13


@pytest.mark.parametrize("sizes", [(1e250, 0), (1e-250, 1e-250), (1e-100, 1e100), (1e100, 1e-100)])
def test_badly_scaled_vectors(rng, sizes):
    A, w = MATRICES["convection"], rng.standard_normal((2, N)) * np.array(sizes)[:, None]
    assert vector_error(phi_multiply(A, w, tol=1e-10), by_series(A, w)) < 1e-10


@pytest.mark.parametrize("A", [banded(1, -5, 1), banded(1, -5, 2)])
@pytest.mark.parametrize("size", [1e6, 1e9])
def test_steady_states_are_reached_promptly(rng, A, size):
    w, calls = rng.standard_normal((3, N)), []
    u = phi_multiply(counting(size * A, calls), w, tol=1e-12)
    solve = np.linalg.inv(-size * A.toarray()).dot
    assert vector_error(u, solve(w[1] + w[2] - solve(w[2]))) < 1e-12
    assert not phi_multiply(counting(size * A, calls), w[0]).any()
    assert len(calls) < 20_000


def test_memory_follows_the_basis(rng):
    n = 50_000
    A, w = banded(300, -400, 100, n), rng.standard_normal((3, n))
    tracemalloc.start()
    phi_multiply(A, w, tol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * w[0].nbytes


def test_failures_say_what_happened(impatient, rng):
    w, calls = rng.standard_normal(N), []
    with pytest.warns(RuntimeWarning, match="estimated relative error"):
        phi_multiply(banded(1, 0, -1), w, 1e12)
    with pytest.raises(RuntimeError, match=r"do not converge.*pass A as a sparse matrix"):
        phi_multiply(counting(banded(1, 0, -1, 4000), calls), rng.standard_normal(4000), 1e9)
    assert len(calls) < 1000
    with pytest.raises(OverflowError, match="overflows"):
        phi_multiply(banded(1, 0, 1), w, 1e9)
    for A, v, t in (banded(1, np.nan, 1), w, 1), (banded(1, 0, 1), w * np.inf, 1), (abs, w, np.nan):
        with pytest.raises(ValueError, match="NaN"):
            phi_multiply(A, v, t)
    with pytest.raises(ValueError, match="NaN"):
        phi_multiply(
            lambda v: calls.append(1) or np.roll(v, 1) * [1, np.nan][len(calls) % 7 == 0], w
        )


def test_a_function_cannot_be_traced_or_differentiated():
    A, w = torch.eye(3), torch.ones(3)
    tracked = A.clone().requires_grad_()
    attempts = [
        lambda: phi_multiply(lambda v: tracked @ v, w),
        lambda: torch.func.vmap(lambda w: phi_multiply(lambda v: v, w))(A),
        lambda: jax.jit(lambda w: phi_multiply(lambda v: v, w))(np.ones(3)),
        lambda: jax.grad(lambda c: phi_multiply(lambda v: c * v, jax.numpy.ones(3))[0])(1.0),
    ]
    for attempt in attempts:
        with pytest.raises(TypeError, match="cannot be traced or differentiated"):
            attempt()
    with torch.no_grad():
        assert torch.allclose(phi_multiply(lambda v: tracked @ v, w), torch.e * w)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (sparse.eye_array(3, 4), "must be square"),
        (sparse.eye_array(4), "has order 4"),
        (lambda v: v[1:], r"A\(v\) gave"),
    ],
)
def test_bad_operators(A, message):
    with pytest.raises(ValueError, match=message):
        phi_multiply(A, np.ones(3))
