"""One exported program serves every batch, and a sharded batch stays sharded."""

import jax
import numpy as np
import pytest
import torch
from torch import distributed
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard
from torch.distributed.tensor.debug import CommDebugMode
from torch.testing._internal.distributed.fake_pg import FakeStore

import phimat
from calls import CALLS
from cases import awkward


def M():
    """Made anew, since a strict export cannot take a NumPy array from outside."""
    return np.array([[-1.0, 7, 2], [-3, -1, 1], [0.5, 0, 2]])


BATCHED = {
    **CALLS,
    "many vectors": lambda A: phimat.phi_multiply(M(), [A[:, 0], None, M()[0]], 0.5),
    "many steps": lambda A: phimat.discretize(M(), M()[0], A[:, 0, 0])[1],
    "many inputs": lambda A: phimat.discretize(M(), A, 0.5)[1],
    "gramian": lambda A: phimat.gramian(A, M(), 0.5),
}
COLUMNS = {
    "many times": lambda A: phimat.phi_multiply(M(), M()[:2], A[:, 0, 0]),
    "expm_multiply": lambda A: phimat.expm_multiply(M(), A[:, 0].T),
}
EVERY = BATCHED | COLUMNS


def mostly_slow(*quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in EVERY]


@pytest.mark.parametrize("name", mostly_slow("phi", "phi_elementwise"))
def test_jax_with_a_symbolic_batch(name):
    f, A = EVERY[name], jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3, 3"), float)
    program = jax.export.export(jax.jit(f))(A)
    (result,) = program.out_avals
    assert [11 if str(n) == "b" else n for n in result.shape] == list(f(awkward()).shape)
    if name in ("phi_elementwise", "many vectors"):  # each batch takes seconds to compile
        np.testing.assert_allclose(program.call(awkward()), f(awkward()), rtol=1e-9)


class Model(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, A):
        return self.function(A)


@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", mostly_slow("phi_multiply", "many vectors", "gramian"))
def test_torch_with_a_dynamic_batch(name, strict):
    A, shapes = torch.ones(5, 3, 3, dtype=torch.float64), [{0: torch.export.Dim("b")}]
    program = torch.export.export(Model(EVERY[name]), (A,), dynamic_shapes=shapes, strict=strict)
    for A in awkward(), awkward()[2:4]:
        found = program.module()(torch.from_numpy(A))
        np.testing.assert_allclose(found, EVERY[name](A), rtol=1e-9, atol=1e-13)


@pytest.fixture(scope="module")
def mesh():
    """The first of two processes. The other is only imagined, so nothing can be sent to it."""
    distributed.init_process_group("fake", store=FakeStore(), rank=0, world_size=2)
    yield init_device_mesh("cpu", (2,))
    distributed.destroy_process_group()


@pytest.mark.parametrize("name", BATCHED)
def test_a_dtensor_stays_sharded(mesh, name):
    f, own = BATCHED[name], torch.tensor(awkward()[1:7], requires_grad=name != "plan")
    A = DTensor.from_local(own, mesh, [Shard(0)], shape=(11, 3, 3), stride=(9, 3, 1))
    with CommDebugMode() as messages:
        result = f(A)
    assert not messages.get_total_counts()
    (place,) = result.placements
    assert result.shape[place.dim] == 11
    local, plain = result.to_local(), f(own)
    torch.testing.assert_close(local, plain)
    if own.requires_grad:
        torch.testing.assert_close(*(torch.autograd.grad(x.sum(), own) for x in (local, plain)))


def test_a_matrix_that_all_shards_share_gets_the_sum_of_their_gradients(mesh):
    A = DTensor.from_local(torch.tensor(M()), mesh, [Replicate()]).requires_grad_()
    v = DTensor.from_local(torch.ones(4, 3).double(), mesh, [Shard(0)])
    u = phimat.phi_multiply(A, [v]).to_local()
    with CommDebugMode() as messages:
        u.sum().backward()
    assert messages.get_comm_counts() == {torch.ops.c10d_functional.all_reduce: 1}
