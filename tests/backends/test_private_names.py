"""The frameworks' private names are used in one file each, and may be missing."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import phimat_backends
from phimat_backends._jax import private

ADAPTERS = Path(phimat_backends.__file__).parent


@pytest.mark.parametrize(
    "pattern",
    [
        r"\b(torch|forward_ad)(\.\w+)*\._[a-zA-Z]",
        r"\bjax(\.\w+)*\.(_[a-z]|core\b)(?<!extend\.core)",
    ],
)
def test_private_names_are_gathered(pattern):
    users = [x for x in ADAPTERS.rglob("*.py") if re.search(pattern, x.read_text(encoding="utf-8"))]
    assert {x.name for x in users} <= {"private.py"}


WITHOUT = """
import numpy as np, phimat, torch
from unittest.mock import patch

names = "_are_functorch_transforms_active", "_get_dispatch_mode", "_AutoDispatchBelowAutograd"
names += "_dispatch_tls_local_include_set", "_functorch"
with patch.multiple(torch._C, **dict.fromkeys(names)), patch.object(torch, "_subclasses", None):
    from phimat_backends._torch import private
assert private.is_in_func() is private.below_autograd is None
assert private.is_watched()

def f(A):
    return phimat.phi(A, 1).sum()

zero, half = torch.zeros(2, 2), torch.full((2, 2), 0.5)
assert f(zero) == 2
assert torch.equal(torch.func.vmap(torch.func.grad(f))(zero[None])[0], half)
assert torch.equal(torch.func.jacfwd(f)(zero), half)
assert torch.allclose(phimat.phi_multiply(lambda v: -v, half[0]), half[0] / np.e)
A = zero[None].requires_grad_()
(f(A) + torch.ops.phimat.apply1("('Phi', (1,), 'auto', False)", A).sum()).backward()
assert torch.equal(A.grad[0], 2 * half)
"""


def test_pytorch_without_them():
    run = subprocess.run([sys.executable, "-c", WITHOUT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_jax_without_them(monkeypatch):
    monkeypatch.setattr(private, "_Tracer", None)
    x, seen = jax.numpy.ones(2), []

    def f(x):
        seen.append(private.is_tracer(x))
        return x.sum()

    for transformed in f, jax.jit(f), jax.grad(f), jax.vmap(f):
        transformed(x)
    assert seen == [False, True, True, True]
    assert not private.is_tracer(np.ones(2))
    assert not private.is_for_one_device(object())
    assert not private.varying_axes(object())
