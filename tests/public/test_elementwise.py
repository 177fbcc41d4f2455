"""phi_elementwise."""

import math

import jax
import numpy as np
import pytest
import torch

from bench.oracle import scalar_phi, unit_roundoff
from phimat import phi_elementwise


def plane(k, dtype, count=600):
    """Points of all sizes, and more where the formulas meet and where eᶻ overflows."""
    rng, top = np.random.default_rng(k), math.log(np.finfo(dtype).max)
    radii = [10 ** rng.uniform(-20, 20, count), 10 ** rng.uniform(-1, 3, count)]
    radii += [max(k, 1) * rng.uniform(0.7, 2, count), top + rng.uniform(-5, 7 * k + 5, count)]
    radii = np.concatenate(radii)
    if np.dtype(dtype).kind == "f":
        return (radii * rng.choice([-1, 1], radii.shape)).astype(dtype)
    turns = rng.uniform(-1, 1, radii.shape) ** rng.choice([1, 5], radii.shape)
    return (radii * np.exp(1j * np.pi * turns)).astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "indices"),
    [
        (np.float64, (0, 1, 2, 3, 7, 12, 13, 40, 150)),
        (np.complex128, (0, 1, 2, 3, 7, 12, 13, 40, 150)),
        (np.float32, (0, 1, 2, 5, 12, 25)),
        (np.complex64, (0, 1, 2, 5, 12, 25)),
    ],
)
def test_whole_plane(lib, dtype, indices):
    info = np.finfo(dtype)
    for k in indices:
        z = plane(k, dtype)
        exact = np.array([scalar_phi(x, k) for x in z])
        found = lib.call(phi_elementwise, z, k)
        assert found.dtype == dtype
        with np.errstate(all="ignore"):
            size = np.abs(exact)
            assert not np.isfinite(found[np.abs(exact / 2) > float(info.max)]).any()
            # Near a zero of φₖ, its two parts are far larger than their sum.
            part = np.exp(z.real.astype(float) - k * np.log(np.abs(z).astype(float)))
            away = (np.abs(z) <= k) | (part < 3 * size)
            checked = away & (size > 100 * float(info.tiny)) & (size < float(info.max) / 2)
            errors = np.abs(found - exact)[checked] / size[checked]
        assert checked.mean() > 0.4
        assert errors.max() < 50 * unit_roundoff(dtype), k


def test_extremes(lib):
    z = np.array([0, 5e-324, -1.7e308, -1e300, 709.782712893384, 716, 717, np.nan, np.inf, -np.inf])
    found = lib.call(phi_elementwise, z, 1)
    np.testing.assert_allclose(found[:6], [scalar_phi(x, 1) for x in z[:6]], 1e-15, 1e-308)
    np.testing.assert_array_equal(found[6:], [np.inf, np.nan, np.inf, 0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_limits(lib, dtype):
    z, limits = [-np.inf, np.inf], [0, np.inf]
    if np.dtype(dtype).kind == "c":  # a masked rate times a complex step has a NaN part
        z += [complex(-np.inf, 2), complex(-np.inf, np.nan), complex(0, np.inf)]
        limits += [0, 0, np.nan]
    found = lib.call(phi_elementwise, np.array(z, dtype), [0, 1, 2, 13, 200])
    np.testing.assert_array_equal(found, np.tile(limits, (5, 1)))


@pytest.mark.parametrize(("z", "k"), [(9000.0, 1000), (9000 + 700j, 1000), (800 + 1e30j, 12)])
def test_finite_where_both_parts_overflow(z, k):
    assert phi_elementwise(z, k) == pytest.approx(scalar_phi(z, k), rel=1e-14, abs=0)


def test_shapes_and_dtypes(lib):
    z = np.arange(6).reshape(2, 3)
    found = lib.call(phi_elementwise, z, [2, 0, 2])
    assert found.shape == (3, 2, 3)
    np.testing.assert_allclose(found[1], np.exp(z), rtol=1e-6)
    np.testing.assert_array_equal(found[0], found[2])
    assert lib.call(phi_elementwise, np.zeros((0, 4)), range(2)).shape == (2, 0, 4)
    assert lib.call(phi_elementwise, np.zeros(4), []).shape == (0, 4)
    assert lib.call(phi_elementwise, np.array(0.0), 3) == 1 / 6


def test_half_precision():
    found = phi_elementwise(torch.ones(2, dtype=torch.bfloat16), 1)
    assert torch.equal(found, torch.full((2,), math.e - 1, dtype=torch.bfloat16))


def _torch_slopes(f, z, order):
    for _ in range(order):
        f = torch.func.grad(f)
    return torch.func.vmap(f)(torch.from_numpy(z)).numpy()


def _jax_slopes(f, z, order):
    for _ in range(order):
        f = jax.grad(f)
    return np.asarray(jax.jit(jax.vmap(f))(z))


@pytest.mark.parametrize("slopes", [_torch_slopes, _jax_slopes])
@pytest.mark.parametrize(("k", "order"), [(0, 1), (1, 1), (1, 2), (3, 1), (14, 1)])
def test_derivatives(slopes, k, order):
    z = np.array(
        [0, 1e-300, -1e-9, 0.5, 1, -1, 3, -3, 14, -14, 40, -1e3, -1e30, 700, -np.inf, np.nan]
    )
    found = slopes(lambda z: phi_elementwise(z, k), z, order)
    exact = [scalar_phi(x, k, order) for x in z[:-2]] + [0]
    np.testing.assert_allclose(found[:-1], exact, rtol=1e-13)
    assert np.isnan(found[-1])


def test_no_nan_arises_on_the_way():
    with jax.debug_nans(True):
        assert phi_elementwise(jax.numpy.array([0.0, -1e30, -np.inf]), 1)[0] == 1


def test_complex_gradient_and_compilation():
    z = torch.tensor([0, 1e-9j, 2 - 1j, -30 + 5j], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: phi_elementwise(z, [1, 2]), z, check_forward_ad=True)
    f = torch.compile(lambda z: phi_elementwise(z, 2), fullgraph=True, backend="aot_eager")
    exact = [scalar_phi(complex(x), 2) for x in z.detach()]
    np.testing.assert_allclose(f(z).detach(), exact, rtol=1e-15)


def test_compiled_jax_is_as_accurate():
    z = plane(14, np.complex64) / 2 + 20
    exact = np.array([scalar_phi(x, 14) for x in z])
    checked = (z.real > 50) & (z.real < 120) & (np.abs(z.imag) < z.real)
    found = np.asarray(jax.jit(lambda z: phi_elementwise(z, 14))(z))
    np.testing.assert_allclose(found[checked], exact[checked], rtol=50 * 2.0**-24)
