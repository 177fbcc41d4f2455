"""Loops of unknown length in PyTorch. They are eager, and checkpointed once their graph is large.

A checkpoint runs the user's function again on the way back, when whatever it closes over may have
changed. So the plain graph is kept for as long as it is affordable, and each replay is compared
with what the first run gave.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch.utils.checkpoint import CheckpointError, checkpoint, set_checkpoint_early_stop

from phimat_backends._interface.engine import Array, Operator
from phimat_backends._interface.loops import Advance, Carry, Loops, Outcome, Show, anywhere

from .private import is_compiler_loaded
from .tracking import is_recorded, is_transformed

PLAIN_GRAPH_BYTES = 1 << 28  # of saved tensors, before checkpoints begin
_WEIGHED_AT = 2  # the pass whose saved tensors are counted, less those that the one before saved

_NO_VALUES = (
    "the steps depend on values, so PyTorch cannot trace, export or vmap them; "
    "call this eagerly, and with batch_axes for a batch"
)
_CHANGED = (
    "f gave other values on the way back, where it runs again to save memory, so the gradient "
    "would be wrong. Leave all that f uses unchanged until backward has run: bind a loop's "
    "variables with functools.partial or as default arguments, and draw random numbers from "
    "PyTorch's default generator"
)


class TorchLoops(Loops):
    def iterate(self, advance: Advance[Carry], state: Carry, most: int, show: Show | None) -> Carry:
        def careful(state: Carry, _: None) -> Carry:
            new = advance(state, None)
            if _needs_gradient(new) and anywhere(self, new.met_nan):
                return advance(state, new.met_nan)
            return new

        # The plain graph, while it is small.
        scales, size = _Scales(), 0
        while most and anywhere(self, state.running) and size < PLAIN_GRAPH_BYTES:
            state, most = scales.weigh(careful, state), most - 1
            size += scales.bytes_in_a_pass
            if show:
                show(state.progress)

        # Runs of 1, 2, 3, … passes: N passes keep √(2N) states, and the graph of as many.
        length = 0
        while most and anywhere(self, state.running):
            length = min(length + 1, most)
            run = partial(super().iterate, careful, state, length, None)
            state, most = _checkpointed(run, state.running), most - length
            if show:
                show(state.progress)
        return state

    def with_derivative_of(self, value: Array, other: Array) -> Array:
        if not self.is_tracked(other):
            return value.detach()
        return value.detach() + (other - other.detach())

    def derivatives(self, function: Operator, x: Array, directions: Array) -> Array | None:
        if torch.is_inference_mode_enabled():  # where tangents are lost without a word
            return None
        x, directions = x.contiguous(), directions.expand(-1, *x.shape).contiguous()
        try:
            return torch.vmap(lambda v: torch.func.jvp(function, (x,), (v,))[1])(directions)
        except RuntimeError:  # an operation without forward mode, or one that reads values
            return None

    def run_loops(self, function: Callable[[], Outcome], like: Array) -> Outcome:
        if is_recorded() and not torch.compiler.is_dynamo_compiling():
            raise TypeError(_NO_VALUES)
        # Past a graph break this runs eagerly, yet Dynamo would still trace all that it calls.
        run = partial(self._in_full_precision, function, like)
        if is_compiler_loaded():
            run = torch.compiler.disable(run)
        try:
            return run()
        except RuntimeError as error:
            if is_transformed(like) and ("vmap" in str(error) or like.is_meta):
                raise TypeError(_NO_VALUES) from error
            raise

    def _in_full_precision(self, function: Callable[[], Outcome], like: Array) -> Outcome:
        device = like.device.type
        is_lowered = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        with self.context(like):
            result = function()
        if is_lowered:
            _keep_autocast_out(result, device)
        return result


class _Scales:
    """Counts the bytes that a pass saves for the way back, once a gradient is being recorded."""

    def __init__(self) -> None:
        self.bytes_in_a_pass = 0
        self._passes = 0
        self._seen: set[int] = set()

    def weigh(self, advance: Advance[Carry], state: Carry) -> Carry:
        if self._passes == _WEIGHED_AT or not _needs_gradient(state):
            return advance(state, None)
        self._passes, self.bytes_in_a_pass = self._passes + 1, 0
        try:
            with torch.autograd.graph.saved_tensors_hooks(self._count, lambda x: x):
                return advance(state, None)
        except RuntimeError as error:
            if "hooks" not in str(error):
                raise
        # torch.func allows no hooks, around the loop or inside it, and so no checkpoints either.
        self._passes, self.bytes_in_a_pass = _WEIGHED_AT, 0
        return advance(state, None)

    def _count(self, x: Array) -> Array:
        if type(x) is torch.Tensor and x.layout == torch.strided and not x._is_zerotensor():
            storage = x.untyped_storage()
            if storage.data_ptr() not in self._seen:
                self._seen.add(storage.data_ptr())
                self.bytes_in_a_pass += storage.nbytes() * (self._passes == _WEIGHED_AT)
        return x.detach()


def _checkpointed(run: Callable[[], Carry], on_device: Array) -> Carry:
    """The result of some passes, which are made again on the way back and must then agree."""
    first: list[list[Array]] = []

    def compared(_: Array) -> Carry:
        try:
            state = run()
        except CheckpointError as error:  # it has gone another way
            raise RuntimeError(_CHANGED) from error
        values = [x.detach() for x in _tensors(state) if x.requires_grad]
        if not first:
            first.append(values)
        elif len(values) != len(first[0]) or not all(map(_agree, values, first[0])):
            raise RuntimeError(_CHANGED)
        return state

    # A tensor among the arguments tells whose random numbers to draw again, besides the CPU's.
    with set_checkpoint_early_stop(False):
        return checkpoint(compared, on_device, use_reentrant=False)


def _agree(x: Array, y: Array) -> bool:
    """A GPU may add in another order each time, so the last digits are free."""
    if x.shape != y.shape:
        return False
    x, y = (torch.nan_to_num(z, 0.0, 0.0, 0.0) for z in (x, y))
    return bool((x - y).abs().max() <= torch.finfo(x.dtype).eps ** 0.7 * y.abs().max())


def _keep_autocast_out(results: Any, device: str) -> None:
    """Autocast would lower the products of a backward pass that is called inside its block.

    Each node runs with its own copy of the thread's settings, so each needs a hook of its own.
    """

    def switch_off(_: object) -> None:
        torch.set_autocast_enabled(device, False)

    nodes = [x.grad_fn for x in _tensors(results)]
    while nodes:
        if (node := nodes.pop()) is not None and "phimat" not in node.metadata:
            node.metadata["phimat"] = True
            if node.next_functions:
                node.register_prehook(switch_off)
            nodes += [earlier for earlier, _ in node.next_functions]


def _needs_gradient(state: Any) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in _tensors(state))


def _tensors(tree: Any) -> Iterator[Array]:
    if isinstance(tree, torch.Tensor):
        yield tree
    elif isinstance(tree, tuple):
        for branch in tree:
            yield from _tensors(branch)
