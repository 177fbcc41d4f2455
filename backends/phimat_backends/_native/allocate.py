"""From the steps as recorded to those that are needed, with an address for each block."""

import math
from collections import defaultdict

from .tape import Step
from .views import CONSTANTS, Block

_ALWAYS = ("ENTER", "AGAIN")


def prune(steps: list[Step]) -> list[Step]:
    """Only the steps that the result or the control flow depends on."""
    needed: set[Block] = set()
    while True:
        kept, dropped = [], set()
        for step in reversed(steps):
            if step.writes is None or step.writes.block in needed or step.code in _ALWAYS:
                kept.append(step)
                for view in step.reads:
                    needed.add(view.block)
            else:
                dropped.add(step.writes.block)
        if not dropped & needed:  # else a loop's later steps feed its earlier ones
            return kept[::-1]


def allocate(steps: list[Step], alignment: int) -> tuple[list[Step], int]:
    """Place every block. Returns the steps that are left, and the elements in the workspace."""
    blocks = _lifetimes(steps)
    steps = [step for i, step in enumerate(steps) if not (step.code == "MOVE" and _adopt(step, i))]
    roots = [block for block in blocks if block.parent is None]
    ending = sorted(roots, key=lambda block: -block.last)
    free: dict[int, list[int]] = defaultdict(list)  # by size; the latest is still in the cache
    top = 0
    for block in sorted(roots, key=lambda block: block.first):
        while ending[-1].last < block.first:
            ended = ending.pop()
            free[ended.size].append(ended.at)
        if free[block.size]:
            block.at = free[block.size].pop()
        else:
            block.at = top + -top % alignment if block.size >= alignment else top
            top = block.at + block.size
    for block in blocks:
        while block.parent is not None:
            block.at, block.parent = block.at + block.parent.at, block.parent.parent
    return steps, top


def _lifetimes(steps: list[Step]) -> list[Block]:
    blocks, loops = [], []
    for i, step in enumerate(steps):
        for view in step.views:
            if (block := view.block) is not CONSTANTS:
                if block.first < 0:
                    block.first = i
                    blocks.append(block)
                block.last = i
        if step.code == "ENTER":
            loops.append(i)
        elif step.code == "AGAIN":  # what a loop takes from outside, it needs on every turn
            entered = loops.pop()
            for block in blocks:
                if block.first <= entered < block.last:
                    block.last = i
    return blocks


def _adopt(move: Step, place: int) -> bool:
    """Save a MOVE, by having its source computed in its destination from the start."""
    (source,), target = move.reads, move.writes
    block = source.block
    if target is None or block.last != place or source.offset or source.shape != target.shape:
        return False
    if not (source.is_dense() and target.is_dense()) or math.prod(source.shape) != block.size:
        return False
    block.parent, block.at = target.block, target.offset
    target.block.first = min(target.block.first, block.first)
    return True
