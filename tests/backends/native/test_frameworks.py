"""PyTorch's and JAX's ways to the tape machine."""

import jax
import numpy as np
import pytest
import torch

import phimat
from bench.oracle import error, phis
from cases import awkward, gradient, like
from phimat_backends._jax import cpu
from phimat_backends._native import settings
from phimat_backends._torch.arrays import PlainTorchBackend


@pytest.fixture(autouse=True)
def switched_on():
    with settings.use(settings.variants()[0]):
        yield


def test_torch_values_and_gradients_are_replayed(rng, monkeypatch):
    monkeypatch.setattr(PlainTorchBackend, "context", None)  # which any other way needs
    A = awkward(complex)
    X, W = torch.tensor(A, requires_grad=True), like(A, rng, 2)
    F = phimat.phi(X, range(2))
    F.backward(torch.from_numpy(W))
    assert error(F.detach(), phis(A, 1)).max() < 1e-14
    assert error(X.grad, gradient(A, W.conj()).conj()).max() < 1e-14
    assert phimat.phi_elementwise(torch.zeros(3), 1).tolist() == [1, 1, 1]


def test_a_tensors_storage_stays_resizable():
    A = torch.eye(3)
    assert phimat.expm(A).untyped_storage().resizable()
    assert A.untyped_storage().resizable()


def test_jax_calls_the_machine_except_in_exported_programs():
    A, f = awkward()[:2], jax.jit(lambda A: phimat.phi(A, [0, 1]))
    assert "phimat_tape" in f.lower(A).as_text()
    assert "phimat_tape" not in jax.export.export(f)(A).mlir_module()
    assert error(f(A), phis(A, 1)).max() < 1e-14


def test_jax_lowers_to_the_same_text_each_time():
    # Its cache on disk would otherwise miss for the user's whole program.
    texts = {jax.jit(lambda A: phimat.expm(A)).lower(np.eye(3)).as_text() for _ in range(2)}
    assert len(texts) == 1


def test_jax_reports_a_damaged_program():
    call = jax.ffi.ffi_call(cpu._target(), jax.ShapeDtypeStruct((1, 2, 2), float))
    for program in b"short", bytes(500):
        with pytest.raises(Exception, match=r"does not fit|no such variant"):
            call(np.ones((1, 2, 2)), program=program).block_until_ready()
