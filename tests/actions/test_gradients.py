"""Sparse actions under transformations, against dense gradients and closed forms."""

import tracemalloc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse, special
from torch.autograd import forward_ad

from bench import physics
from phimat import expm_multiply, phi_elementwise, phi_multiply, prepare
from phimat._actions import selection

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
N = 40


def banded(below, on, above, n=N):
    bands = [below * 1.0, on * 1.0, above * 1.0]
    return sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n))


def relative(x, exact):
    x, exact = np.asarray(x), np.asarray(exact)
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def gradients(A, w, t, g, dense=False, **options):
    """Of Re Σ g·u, in the stored values, w and t."""
    A = sparse.coo_array(A)
    leaves = [torch.tensor(x, requires_grad=True) for x in (A.data, np.array(w), np.array(t))]
    places = torch.tensor(np.stack([A.row, A.col]), dtype=torch.int64)
    M = torch.sparse_coo_tensor(places, leaves[0], A.shape, check_invariants=True)
    u = phi_multiply(M.to_dense() if dense else M, *leaves[1:], **options)
    return [
        x.resolve_conj().numpy()
        for x in torch.autograd.grad((u * torch.tensor(g)).sum().real, leaves)
    ]


MATRICES = {
    "diffusion": banded(1, -2, 1) * 30,
    "stiff diffusion": banded(1, -2, 1) * 2000,
    "convection": banded(30, -40, 10),
    "Schrödinger": banded(1, -2, 1) * 10j,
    "growth": banded(2, 1, 3),
    "rod in SI units": physics.rod(N, 5.0).A * physics.rod(N, 5.0).t,
    "births and deaths": physics.master_equation(N, births=5.0).A,
}


@pytest.mark.parametrize("method", ["quadrature", "adjoint", "frechet"])
@pytest.mark.parametrize("p", [0, 2])
@pytest.mark.parametrize("name", MATRICES)
def test_each_method_agrees_with_the_dense_gradient(monkeypatch, rng, name, p, method):
    best = selection.best

    def only(problem, methods):
        of_gradient = methods[0].name == "quadrature"
        return best(problem, [r for r in methods if r.name.startswith(method) or not of_gradient])

    monkeypatch.setattr(selection, "best", only)
    monkeypatch.setattr("phimat._actions.methods._WELL_WITHIN", np.inf)
    t = [1.0, 0.0, 0.02, 0.5]
    w, g = rng.standard_normal((p + 1, 2, N)), rng.standard_normal((len(t), 2, N))
    exact = gradients(MATRICES[name], w, t, g, dense=True)
    for x, y in zip(gradients(MATRICES[name], w, t, g), exact, strict=True):
        assert relative(x, y) < 1e-9


def test_times_of_any_kind_and_zeros_in_w(rng):
    A, t = banded(3, -1, 0).tocoo(), [0.5, -1, 0.5, 1j, 0]
    A.data[5] = 0  # a stored zero has a gradient, and so have states that w does not reach
    w, g = np.stack([np.eye(N)[20], np.zeros(N)]), rng.standard_normal((5, N))
    for x, y in zip(gradients(A, w, t, g), gradients(A, w, t, g, dense=True), strict=True):
        assert relative(x, y) < 1e-12


def exact_for_heat(case, g):
    """The gradients in w, t, and the scale of A, from the sine transform."""
    z = case.A[0, 1] * physics.eigenvalues(len(g))
    F, weights, modes = (
        phi_elementwise(z, [0, 1]),
        physics.sines(g),
        [physics.sines(v) for v in case.w],
    )
    in_t = weights @ (F[0] * (z * modes[0] + modes[1]))
    return [physics.sines(f * weights) for f in F], in_t, in_t - weights @ (F[1] * modes[1])


@pytest.mark.parametrize(
    ("norm", "skewed", "method"),
    [(1e2, False, "quadrature"), (1e9, False, "adjoint resolvent"), (1e9, True, "adjoint pade")],
)
def test_large_diffusion(methods, rng, norm, skewed, method):
    n = 5000
    case, g = physics.heat((n,), norm, 1), rng.standard_normal(n)
    in_w, in_t, _ = exact_for_heat(case, g)
    # A shift of the diagonal multiplies each mode by its own time.
    z, modes = case.A[0, 1] * physics.eigenvalues(n), [physics.sines(v) for v in (g, *case.w)]
    F = phi_elementwise(z, range(3))
    trace = modes[0] @ (F[0] * modes[1] + (F[1] - F[2]) * modes[2])
    units = 2.0 ** (np.arange(n) % 2 * skewed)
    A, w = (case := case.in_units(units)).A.tocoo(), case.w
    found = gradients(A, w, 1.0, g / units)
    assert methods()[-1] == method
    assert found[0][A.row == A.col].sum() == pytest.approx(float(trace), rel=1e-9)
    assert relative(found[1] * units, in_w) < 1e-9
    assert found[2] == pytest.approx(float(in_t), rel=1e-9)


def test_the_logarithm_of_a_tiny_nuclide():
    case = physics.uranium(3300)
    A, g = case.A.tocoo(), np.zeros(3300)
    g[14] = 1 / case.exact[14]
    found = gradients(A, case.w, case.t, g)
    rates, step = -case.A.diagonal()[:15], 1e-6
    slope = np.log(
        np.divide(*(physics.bateman(rates, case.t * (1 + s))[14] for s in (step, -step)))
    )
    assert found[2] * case.t == pytest.approx(slope / (2 * step), rel=1e-7)
    # Scaling all rates is scaling the time, and each link's rate is a factor of the result.
    links = (A.row == A.col + 1) & (A.row < 15)
    np.testing.assert_allclose((found[0] * A.data)[links], 1, rtol=1e-7)


def test_a_fast_oscillator_in_the_weights_is_not_lost_silently(impatient, rng):
    case = physics.heat((3200,), 1e7).beside(physics.rotations(np.array([1e7]), size=0.0))
    with pytest.raises((RuntimeWarning, RuntimeError), match="gradient"):
        gradients(case.A, case.w, 1.0, rng.standard_normal(3202))


def test_memory_does_not_grow_with_the_steps(monkeypatch, rng):
    monkeypatch.setattr("phimat._actions.gradient.integral._MOST_HELD", 32)
    n, peaks = 3100, []
    w, g = rng.standard_normal((2, n))
    for t in 100.0, 400.0:
        tracemalloc.start()
        in_w = gradients(banded(1, 0, -1, n), [w], t, g)[1]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert np.linalg.norm(in_w) == pytest.approx(np.linalg.norm(g), rel=1e-11)
    assert peaks[1] < 1.15 * peaks[0] < 400 * w.nbytes


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc], ids=str)
def test_the_gradient_of_a_sparse_leaf_has_its_pattern(rng, layout):
    M, B = (
        torch.tensor(MATRICES["convection"].toarray(), requires_grad=True),
        torch.tensor(rng.random((N, 3))),
    )
    A = M.detach().to_sparse(layout=layout).requires_grad_()
    found, exact = (
        torch.autograd.grad(expm_multiply(X, B, 0, 1, 3).square().sum(), X)[0] for X in (A, M)
    )
    assert found.layout != torch.strided
    assert relative(found.to_dense(), exact * (M.detach() != 0)) < 1e-11


@pytest.mark.skipif(
    torch.__version__ < "2.13", reason="torch.func cannot take sparse tensors apart"
)
def test_torch_transformations(rng):
    M, W = torch.tensor(MATRICES["diffusion"].toarray()), torch.tensor(rng.random((2, N)))
    sparse_one, dense_one = (partial(phi_multiply, A) for A in (M.to_sparse(), M))
    transformations = [
        lambda f: torch.func.vmap(f)(W),
        lambda f: torch.func.jacrev(lambda w: f(w)[:2])(W[0]),
        lambda f: torch.func.vmap(torch.func.grad(lambda w: f(w).square().sum()))(W),
    ]
    for transform in transformations:
        assert relative(transform(sparse_one), transform(dense_one)) < 1e-11
    w = W[0].float().requires_grad_()
    (single,) = torch.autograd.grad(phi_multiply(M.float().to_sparse(), w).sum(), w)
    assert single.dtype == torch.float32
    assert relative(single, dense_one(torch.ones(N))) < 2e-7


def test_torch_refuses_what_it_lacks(rng):
    A, w = torch.tensor(MATRICES["diffusion"].toarray()).to_sparse(), torch.tensor(rng.random(N))
    t = torch.tensor(0.5, dtype=w.dtype, requires_grad=True)
    (slope,) = torch.autograd.grad(phi_multiply(A, w, t).sum(), t, create_graph=True)
    with pytest.raises(TypeError, match="only first derivatives"):
        (slope + t).backward()
    with pytest.raises(TypeError, match="only first derivatives"), forward_ad.dual_level():
        phi_multiply(A, forward_ad.make_dual(w, w))


@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_jax_gradients_under_jit(rng, kind):
    A = MATRICES["convection"].tocsr()
    M, t = kind.from_scipy_sparse(A), jnp.array([0.3, 1.0])
    w, g = rng.standard_normal((2, 2, N))

    def loss(values, w, t):
        matrix = kind((values, *jax.tree.leaves(M)[1:]), shape=M.shape)
        return (phi_multiply(matrix, w, t) * g).sum()

    exact = gradients(A, w, np.array(t), g, dense=True)
    for transform in jax.jit, lambda f: f:
        found = transform(jax.grad(loss, (0, 1, 2)))(M.data, jnp.array(w), t)
        assert max(map(relative, found, exact)) < 1e-11
    assert relative(jax.jit(phi_multiply)(M, w, t), phi_multiply(A, w, np.array(t))) < 1e-15


def test_jax_complex_padded_and_mapped(rng):
    A = MATRICES["Schrödinger"].tocoo()
    M, W = BCOO.fromdense(A.toarray(), nse=A.nnz + 3), rng.standard_normal((2, N)) + 1j

    def loss(M, w):
        return expm_multiply(M, w)[0].imag

    def of_values(values, w):
        return loss(BCOO((values, M.indices), shape=M.shape), w)

    in_values, in_w = jax.jit(jax.vmap(jax.grad(of_values, (0, 1)), (None, 0)))(M.data, W)
    for i, w in enumerate(W):
        exact = gradients(M.todense(), [w], 1.0, -1j * np.eye(N)[0], dense=True)
        assert relative(in_values[i], np.r_[exact[0].conj(), 0, 0, 0]) < 1e-11
        assert relative(in_w[i], exact[1][0].conj()) < 1e-11


def test_jax_refuses_what_it_lacks():
    M, w = BCOO.from_scipy_sparse(MATRICES["diffusion"]), jnp.ones(N)

    def total(t):
        return phi_multiply(M, w, t).sum()

    with pytest.raises(TypeError, match="only first derivatives"):
        jax.grad(jax.grad(total))(1.0)
    with pytest.raises(TypeError, match=r"forward.mode"):
        jax.jvp(total, (1.0,), (1.0,))


def test_torch_compile_leaves_it_alone(rng):
    A = torch.tensor(MATRICES["diffusion"].toarray())
    S, w = A.to_sparse(), torch.tensor(rng.random(N), requires_grad=True)
    compiled = torch.compile(lambda w: phi_multiply(S, 2 * w).sum(), backend="aot_eager")
    (found,) = torch.autograd.grad(compiled(w), w)
    assert relative(found, phi_multiply(A, torch.full((N,), 2.0))) < 1e-12


@pytest.mark.parametrize(("p", "t"), [(172, 0.5), (200, 80.0)])
def test_a_high_index(p, t):
    def term(j):  # tʲφⱼ(−t), by Kummer's transformation
        return np.exp(j * np.log(t) - special.gammaln(j + 1) - t) * special.hyp1f1(j, j + 1, t)

    v, time = (torch.tensor(x, requires_grad=True) for x in (np.ones(4), np.array(t)))
    phi_multiply(prepare(-sparse.eye_array(4)), [v, *[None] * (p - 1), v], time)[0].backward()
    assert time.grad.item() == pytest.approx(term(p - 1) - np.exp(-t), 1e-10)
    assert v.grad[0].item() == pytest.approx(term(p) + np.exp(-t), 1e-10)
