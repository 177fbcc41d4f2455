"""From the steps as recorded to those that are needed, with an address for each block."""

from collections import defaultdict

from .tape import Step, kind
from .views import CONSTANTS, Block

_ALWAYS = ("ENTER", "AGAIN")


def prune(steps: list[Step]) -> list[Step]:
    """Only the steps that the result or the control flow depends on."""
    needed: set[Block] = set()
    while True:
        kept, dropped = [], set()
        for step in reversed(steps):
            written = {part.writes.block for part in step.parts if part.writes is not None}
            if not written or written & needed or step.code in _ALWAYS:
                kept.append(step)
                needed.update([view.block for part in step.parts for view in part.reads])
                if step.imaginary is not None:  # a solve reads both parts of what it writes
                    needed |= written
            else:
                dropped |= written
        if not dropped & needed:  # else a loop's later steps feed its earlier ones
            return kept[::-1]


def allocate(steps: list[Step], alignment: int) -> tuple[list[Step], int]:
    """Place every block. Returns the steps that are left, and the elements in the workspace."""
    blocks, recorded = _lifetimes(steps), steps
    steps = [step for i, step in enumerate(steps) if not (step.code == "MOVE" and _adopt(step, i))]
    roots = [block for block in blocks if block.parent is None]
    ending = sorted(roots, key=lambda block: -block.last)
    free: dict[int, list[int]] = defaultdict(list)  # by size; the latest is still in the cache
    inherited: set[Block] = set()
    top = 0
    for block in sorted(roots, key=lambda block: block.first):
        while ending[-1].last < block.first:
            if (ended := ending.pop()) not in inherited:
                free[ended.size].append(ended.at)
        if spent := _spent(block, recorded[block.first]):
            block.at = spent.at
            inherited.add(spent)
        elif free[block.size]:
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
        for view in [view for part in step.parts for view in part.views]:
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


def _spent(block: Block, step: Step) -> Block | None:
    """A block that `step` reads for the last time, and may overwrite as it begins `block`."""
    for part in step.parts:
        z = part.writes
        if z is None or z.block is not block or not z.is_whole():
            continue
        # Each entry of a map's operands, or of a product's addend, is read just before its result.
        for x in {"map": part.reads, "product": part.reads[2:]}.get(kind(step.code), ()):
            spent = x.block
            if spent.last == block.first > spent.first and spent.parent is None and x.is_whole():
                others = [y for half in step.parts for y in half.reads if y.block is spent]
                alone = len(others) == 1 or (
                    kind(step.code) == "map" and all(map(x.is_same, others))
                )
                if alone and x.shape == z.shape:
                    return spent
    return None


def _adopt(move: Step, place: int) -> bool:
    """Save a MOVE, by having its source computed in its destination from the start."""
    (source,), target = move.reads, move.writes
    block = source.block
    if target is None or block.last != place or source.shape != target.shape:
        return False
    if not (source.is_whole() and target.is_dense()):
        return False
    block.parent, block.at = target.block, target.offset
    target.block.first = min(target.block.first, block.first)
    return True
