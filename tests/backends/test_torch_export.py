"""Exported and traced programs, which call the bare operators."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

from bench.oracle import error, phis
from cases import awkward, gradient, like, tangents
from phimat import discretize, phi

T = torch.from_numpy


class Layer(torch.nn.Module):
    def __init__(self, A):
        super().__init__()
        self.A = torch.nn.Parameter(T(A.copy()))

    def forward(self, shift):
        return phi(self.A + shift, range(2))


TRACERS = {
    "export": lambda layer, x: torch.export.export(layer, (x,)).module(),
    "strict": lambda layer, x: torch.export.export(layer, (x,), strict=True).module(),
    "decomposed": lambda layer, x: torch.export.export(layer, (x,)).run_decompositions().module(),
    "make_fx": lambda layer, x: make_fx(layer)(x),
}


@pytest.mark.parametrize(
    ("tracer", "dtype"), [*((name, float) for name in TRACERS), ("export", complex)]
)
def test_a_parameter_gets_its_gradient(rng, tracer, dtype):
    A = awkward(dtype)
    W, zero = like(A, rng, 2), T(0 * A)
    program = TRACERS[tracer](Layer(A), T(1 + 0 * A))
    F = program(zero)
    F.backward(T(W))
    (parameter,) = program.parameters()
    assert error(F.detach(), phis(A, 1)).max() < 1e-13
    assert error(parameter.grad, gradient(A, W.conj()).conj()).max() < 1e-14


def test_every_transformation_of_an_exported_program(rng):
    A = awkward()
    W, E, zero = like(A, rng, 2), like(A, rng), T(0 * A)
    f = TRACERS["export"](Layer(A), zero).requires_grad_(False)

    def loss(x):
        return (f(x) * T(W)).sum()

    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(f(forward_ad.make_dual(zero, T(E)))).tangent
    x = zero.clone().requires_grad_()
    (g,) = torch.autograd.grad(loss(x), x, create_graph=True)
    for found, exact in [
        (dual, tangents(A, 1, E)),
        (func.jvp(f, (zero,), (T(E),))[1], tangents(A, 1, E)),
        (func.grad(loss)(zero), gradient(A, W)),
        (func.vmap(f)(T(np.stack([0 * A, E])))[1], phis(A + E, 1)),
        (torch.autograd.grad(g, x, T(E))[0], gradient(A, W, E)),
        (func.jvp(func.grad(loss), (zero,), (T(E),))[1], gradient(A, W, E)),
    ]:
        assert error(found, exact).max() < 1e-13


def test_an_exported_program_trains_compiled(rng):
    A = awkward()
    W, zero = like(A, rng, 2), T(0 * A)
    program = TRACERS["export"](Layer(A), zero)
    torch.compile(program, backend="aot_eager")(zero).backward(T(W))
    assert error(program.A.grad, gradient(A, W)).max() < 1e-14


@pytest.mark.parametrize("strict", [False, True])
def test_numpy_constants_are_exported(strict):
    class Model(torch.nn.Module):
        def forward(self, A):
            return discretize(A, np.array([0.0, 1.0]), np.float64(0.5))[1]

    A = torch.tensor([[0.0, 1.0], [0.0, 0.0]])
    program = torch.export.export(Model(), (0 * A,), strict=strict).module()
    torch.testing.assert_close(program(A), torch.tensor([0.125, 0.5]))


def test_a_program_loads_in_a_new_process(tmp_path):
    zero = np.zeros((2, 2))
    torch.export.save(torch.export.export(Layer(zero), (T(zero),)), tmp_path / "layer.pt2")
    code = """
import torch, phimat
layer = torch.export.load("layer.pt2").module()
layer(torch.zeros(2, 2, dtype=torch.float64)).sum().backward()
print(layer.A.grad.tolist())
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout == "[[1.5, 1.5], [1.5, 1.5]]\n", run.stderr


@pytest.mark.skipif(
    torch.__version__ < (2, 13), reason="PyTorch 2.8 reports an export, so all is left out"
)
def test_cuda_graphs_leave_out_what_may_read_the_host(rng):
    from functorch.compile import make_boxed_func
    from torch._dynamo.backends.common import aot_autograd

    graphs = []

    def note(graph, _):
        graphs.append(graph)
        return make_boxed_func(graph)

    def f(A, B):
        return discretize(A, B, 0.5)[1].sum()

    A, B = (T(x).requires_grad_() for x in rng.standard_normal((2, 3, 3)))
    found = torch.autograd.grad(torch.compile(f, backend=aot_autograd(fw_compiler=note))(A, B), A)
    torch.testing.assert_close(found, torch.autograd.grad(f(A, B), A))
    for graph in graphs:
        unsafe = {
            node.args[0].split("'")[1]: torch.Tag.cudagraph_unsafe in node.target.tags
            for node in graph.graph.nodes
            if str(node.target).startswith("phimat.")
        }
        assert unsafe.pop("Product") is False
        assert set(unsafe.values()) == {True}
    assert len(graphs) == 2


def test_stored_programs_name_one_family_of_operators(rng):
    class Step(torch.nn.Module):
        def forward(self, A):
            return discretize(A, A, 0.5)[1]

    for strict in False, True:
        program = torch.export.export(Step(), (T(rng.standard_normal((3, 3))),), strict=strict)
        assert "phimat.apply2" in (code := str(program.run_decompositions().graph))
        assert "launch" not in code
