"""Whatever watches PyTorch's operators gets a recording that is right for other inputs."""

import io

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import phimat
from calls import CALLS

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:`torch.jit.*deprecated"
)

EVERY_CALL = {
    **CALLS,
    "one matrix": lambda A: phimat.phi_multiply(A[0], [A[1, 0], None, A[1, 1], A[1, 2]], A[1, 2]),
    "columns": lambda A: phimat.expm_multiply(A[0], A[1]),
    "step": lambda A: phimat.discretize(A[0], A[1], A[1, 0, 0])[1],
    "gramian": lambda A: phimat.gramian(A, A, 0.5),
}
# The second takes other branches everywhere: it is larger, and has zeros and a triangle.
SEEN = torch.from_numpy(np.random.default_rng(0).uniform(0.01, 0.1, (2, 3, 3)))
NEW = torch.tensor([[[-40, 9, 2], [0, -3, 25], [0, 0, 1]], [[0.5, -7, 0], [2, 0, 1], [1, 0.5, 2]]])
NEW = NEW.double()


class Replayer:
    """A tracer that nobody has heard of: it notes the calls that it sees, and makes them again."""

    def note(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.calls.append((function, args, kwargs or {}, result))
        return result

    @classmethod
    def trace(cls, f, x):
        mode = cls()
        mode.calls = []
        with mode:
            result = f(x)

        def replay(y):
            values = {id(x): y}
            for function, args, kwargs, old in mode.calls:
                args, kwargs = tree_map(lambda a: values.get(id(a), a), (args, kwargs))
                pairs = zip(tree_leaves(old), tree_leaves(function(*args, **kwargs)), strict=True)
                values |= {id(a): b for a, b in pairs if isinstance(a, torch.Tensor)}
            return values[id(result)]

        return replay


class ByDispatch(Replayer, TorchDispatchMode):
    __torch_dispatch__ = Replayer.note


class ByFunction(Replayer, TorchFunctionMode):
    __torch_function__ = Replayer.note


def saved_and_loaded(f, x):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(f, x, check_trace=False), file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


TRACERS = {
    "make_fx": lambda f, x: make_fx(f)(x),
    "pre_dispatch": lambda f, x: make_fx(f, pre_dispatch=True)(x),
    "functionalized": lambda f, x: make_fx(torch.func.functionalize(f))(x),
    "jit": saved_and_loaded,
    "dispatch mode": ByDispatch.trace,
    "function mode": ByFunction.trace,
}


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("name", EVERY_CALL)
def test_new_inputs(tracer, name):
    f = EVERY_CALL[name]
    traced = TRACERS[tracer](f, SEEN)
    np.testing.assert_allclose(traced(NEW), f(NEW.numpy()), rtol=1e-11)
