"""Whatever watches PyTorch's operators gets a recording that is right for other inputs."""

import io

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.flop_counter import FlopCounterMode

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
                values.update({id(a): b for a, b in pairs if isinstance(a, torch.Tensor)})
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


@pytest.mark.parametrize("name", EVERY_CALL)
@pytest.mark.parametrize("shape", [(5, 3, 3), (2, 4, 4)])
def test_other_shapes_are_right_or_refused(rng, name, shape):
    f, A = EVERY_CALL[name], rng.standard_normal(shape)
    traced = torch.jit.trace(f, SEEN, check_trace=False)
    try:
        found = traced(torch.from_numpy(A))
    except RuntimeError:
        assert shape[-1] != 3  # another batch is always served
    else:
        np.testing.assert_allclose(found, f(A), rtol=1e-11)


@pytest.mark.parametrize("tracer", ["make_fx", "pre_dispatch", "dispatch mode", "function mode"])
@pytest.mark.parametrize("A", [NEW[0].to_sparse(), lambda v: NEW[0] @ v])
def test_sparse_actions_are_not_replayed(tracer, A):
    with pytest.raises(TypeError, match="cannot be traced"):
        TRACERS[tracer](lambda v: phimat.phi_multiply(A, v), SEEN[0, 0])(NEW[1, 0])


@pytest.mark.parametrize("A", [NEW[0], NEW[0].to_sparse(), lambda v: NEW[0] @ v])
def test_a_mode_that_only_counts_is_served(A):
    with FlopCounterMode(display=False):
        u = phimat.phi_multiply(A, NEW[1, 0])
    torch.testing.assert_close(u, torch.linalg.matrix_exp(NEW[0]) @ NEW[1, 0])


@pytest.mark.parametrize("mode", [ByDispatch, ByFunction])
def test_an_iteration_does_not_end_where_the_seen_values_let_it(mode):
    replay = mode.trace(lambda A: phimat.phi_cond(A, 1), torch.zeros(30, 6, 6).double())
    A = 3 * np.random.default_rng(1).standard_normal((30, 6, 6))
    np.testing.assert_allclose(replay(torch.from_numpy(A)), phimat.phi_cond(A, 1), rtol=1e-10)


def test_a_large_matrix_takes_no_route_that_reads_it(rng):
    A, v = torch.from_numpy(rng.standard_normal((150, 150))), torch.ones(150).double()
    replay = ByDispatch.trace(lambda A: phimat.phi_multiply(A, v), A / 1000)
    torch.testing.assert_close(replay(A), torch.linalg.matrix_exp(A) @ v, rtol=1e-9, atol=0)


@pytest.mark.parametrize("f", [phimat.expm, lambda v: phimat.phi_multiply(NEW[0], v)])
def test_symbolic_trace_is_told_what_to_use(f):
    with pytest.raises(TypeError, match=r"torch\.fx\.wrap"):
        torch.fx.symbolic_trace(lambda x: f(x))
