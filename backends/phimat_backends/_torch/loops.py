"""Loops of unknown length in PyTorch: eager, and checkpointed while a gradient is recorded."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from phimat_backends._interface.aliases import Array, Operator
from phimat_backends._interface.loops import Advance, Loops, Result, State

from .private import is_compiler_loaded
from .tracking import is_recorded, is_transformed

_NO_VALUES = (
    "the steps depend on values, so PyTorch cannot trace, export or vmap them; "
    "call this eagerly, and with batch_axes for a batch"
)


class TorchLoops(Loops):
    def iterate(self, advance: Advance[State], state: State, most: int) -> State:
        def careful(state: State, _: None) -> State:
            new = advance(state, None)
            if _needs_gradient(new) and self.anywhere(new.spoiled):
                return advance(state, new.spoiled)
            return new

        # Runs of 1, 2, 3, … passes: N passes keep √(2N) states, and the graph of as many.
        length = 0
        while most and self.anywhere(state.running):
            length = min(length + 1, most)
            run = partial(super().iterate, careful, state, length)
            # torch.func allows no hooks on saved tensors, and so no checkpoints.
            saves = _needs_gradient(state) and not is_transformed(state.running)
            state, most = checkpoint(run, use_reentrant=False) if saves else run(), most - length
        return state

    def derivatives(self, function: Operator, x: Array, directions: Array) -> Array | None:
        if torch.is_inference_mode_enabled():  # where tangents are lost without a word
            return None
        x, directions = x.contiguous(), directions.expand(-1, *x.shape).contiguous()
        try:
            return torch.vmap(lambda v: torch.func.jvp(function, (x,), (v,))[1])(directions)
        except RuntimeError:  # an operation without forward mode, or one that reads values
            return None

    def run_loops(self, function: Callable[[], Result], like: Array) -> Result:
        if is_recorded() and not torch.compiler.is_dynamo_compiling():
            raise TypeError(_NO_VALUES)
        # Past a graph break this runs eagerly, yet Dynamo would still trace all that it calls.
        if is_compiler_loaded():
            function = torch.compiler.disable(function)
        try:
            return function()
        except RuntimeError as error:
            if is_transformed(like) and ("vmap" in str(error) or like.is_meta):
                raise TypeError(_NO_VALUES) from error
            raise


def _needs_gradient(state: Any) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in _tensors(state))


def _tensors(tree: Any) -> Iterator[Array]:
    if isinstance(tree, torch.Tensor):
        yield tree
    elif isinstance(tree, tuple):
        for branch in tree:
            yield from _tensors(branch)
