"""Libraries that follow the array API standard only in part, as MLX does."""

from types import SimpleNamespace

import array_api_strict as strict
import numpy as np
import pytest

from calls import CALLS
from cases import awkward
from phimat import expm, gramian, phi, phi_multiply


@pytest.fixture
def without(monkeypatch):
    """Turns the strict library into one named "partial", which lacks some names."""

    def take_out(*names):
        xp = SimpleNamespace(**vars(strict) | {"__name__": "partial.core"})
        xp.linalg = SimpleNamespace(**vars(strict.linalg))
        for name in names:
            delattr(xp.linalg if "." in name else xp, name.removeprefix("linalg."))
        monkeypatch.setattr(type(strict.ones(1)), "__array_namespace__", lambda _: xp)

    return take_out


@pytest.mark.parametrize(
    ("dtype", "lacking"),
    [
        (np.float32, ["float64", "complex64", "complex128"]),
        (np.float64, ["complex128"]),
        (np.complex64, ["float64", "complex128"]),
    ],
)
def test_a_dtype_that_the_call_does_not_use_is_not_missed(without, monkeypatch, dtype, lacking):
    A, large = awkward(dtype), (np.eye(300, k=1) - np.eye(300)).astype(dtype)
    without(*lacking)
    if dtype is np.float64:  # nor is it reached through arithmetic
        monkeypatch.delattr(type(strict.ones(1)), "__complex__")
    for call, X in [
        *[(call, A) for call in CALLS.values()],
        (lambda X: gramian(X, X @ X.mT, 0.1), A),
        (lambda X: phi_multiply(X, X[0, :]), large),
        (lambda X: phi_multiply(lambda v: X @ v, X[0, :]), large),
    ]:
        np.testing.assert_allclose(call(strict.asarray(X)), call(X), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["complex128", "where", "linalg", "linalg.solve"])
def test_what_the_call_needs_is_named(without, name):
    A = strict.asarray(awkward())
    without(name)
    with pytest.raises(TypeError, match=f"partial lacks partial.core.{name},"):
        phi_multiply(phi(A, 1, method="pade"), A[..., 0], 1j)


def test_arrays_without_a_device_are_refused(without, monkeypatch):
    A = strict.eye(2)
    without("complex128")
    monkeypatch.delattr(type(A), "device")
    with pytest.raises(TypeError, match=r"partial lacks the attribute \.device"):
        expm(A)
