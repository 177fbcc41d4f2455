"""From a recorded tape to the machine's instructions, whose layout is in c/tape.h.

Steps that nothing depends on are dropped first, and each block of memory gets an address.
"""

import itertools
from array import array
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from phimat_backends._interface.engine import Shape

from .tape import CONSTANTS, Block, Tape, TapeStep, View, kind, spread

Allocation: TypeAlias = tuple[
    Shape, Shape, bool
]  # a view's shape and strides, and if it is constant
Loop: TypeAlias = tuple[int, list[int]]  # a length, and each view's step

_VIEWS, _LOOPS = 4, 3
_LINK, _AT = 1, 3  # places in an instruction
_CACHE_LINE, _STRIP = 64, 16


class Assembled(NamedTuple):
    instructions: bytes
    constants: bytes
    workspace: int  # in reals
    guarded: bool  # whether it may need the next tape


def assemble(tape: Tape, codes: dict[str, int], lanes: int, width: int) -> Assembled:
    """`width` is the number of reals in a vector."""
    line = _CACHE_LINE // tape.real.itemsize
    steps, elements = allocate(prune(tape.steps), line if lanes == 1 else 1)
    codes = {**codes, "MOVE": codes["COPY"]}
    nests: list[bytes] = []
    heads: list[int] = []  # what is added to each nest: the code, link, index and addresses
    places, jumps = {}, []
    for step in [part for whole in steps for part in whole.parts]:
        code, views = step.code, step.views
        if code == "LABEL":
            places[step] = len(nests)
        elif code != "COPY" or not coincide(*views):
            if step.target is not None:
                jumps.append((len(nests), step.target))
            head = [codes[code], step.link, step.index, 0, 0, 0, 0]
            layouts = []
            for v, x in enumerate(views, _AT + (step.writes is None)):
                head[v] = x.block.at + x.offset
                layouts.append((x.shape, x.strides, x.block is CONSTANTS))
            for nest in _nests(kind(code), step.index, lanes, width, *layouts):
                nests.append(nest)
                heads += head

    words = np.frombuffer(b"".join(nests), np.int32).reshape(len(nests), -1).copy()
    added = np.array(heads, np.int32).reshape(len(nests), -1)
    fixed = words[:, _AT : _AT + _VIEWS] < 0
    added[:, _AT:] *= np.where(fixed, -1 if lanes == 1 else -width, lanes)
    words[:, : _AT + _VIEWS] += added
    for place, label in jumps:
        words[place, _LINK] = places[label]
    guarded = codes["GUARD"] in words[:, 0]
    return Assembled(
        words.tobytes(), array("d", tape.constants).tobytes(), elements * lanes, guarded
    )


@lru_cache(maxsize=2048)
def _nests(kind: str, axis: int, lanes: int, width: int, *layouts: Allocation) -> list[bytes]:
    """The instructions that make up a step, if its views began at 0. A fold runs over `axis`."""
    loops = _loops(kind, axis, lanes, width, layouts)
    loops = [(1, [0] * len(layouts))] * (_LOOPS - len(loops)) + loops
    outer, loops = loops[:-_LOOPS], loops[-_LOOPS:]
    skipped = kind == "reads"
    words = [0] * (_AT + _VIEWS) + [n for n, _ in loops] + [0] * (skipped * _LOOPS)
    words += [steps[v] for v in range(len(layouts)) for _, steps in loops]
    words += [0] * (_LOOPS * (_VIEWS - skipped - len(layouts)))
    nests = []
    for corner in itertools.product(*[range(n) for n, _ in outer]):
        for v, (_, _, fixed) in enumerate(layouts):
            shift = 0
            for k, (_, steps) in zip(corner, outer, strict=True):
                shift += k * steps[v]
            words[_AT + skipped + v] = ~shift if fixed else shift
        nests.append(array("i", words).tobytes())
    return nests


def _loops(
    kind: str, axis: int, lanes: int, width: int, layouts: tuple[Allocation, ...]
) -> list[Loop]:
    scales = [(1 if lanes == 1 else width) if fixed else lanes for _, _, fixed in layouts]
    shape = layouts[kind == "fold"][0] if layouts else ()
    strides = [spread(own, strides, len(shape)) for own, strides, _ in layouts]
    if kind == "product":
        shape = (shape[0], layouts[1][0][1], shape[1])
        strides = [
            (down, across, 0) if i == 1 else (0, down, across) if i == 2 else (down, 0, across)
            for i, (down, across) in enumerate(strides)
        ]
    loops = [
        (n, [x[k] * scale for x, scale in zip(strides, scales, strict=True)])
        for k, n in enumerate(shape)
    ]
    if kind in ("map", "fold"):
        inner = [loops.pop(axis)] if kind == "fold" else []
        if lanes > width:
            loops.append((lanes // width, [0 if fixed else width for _, _, fixed in layouts]))
        loops = merged(loops)
        if len(loops) > 1:  # the innermost loop should be long, and in rows have unit steps
            loops.sort(key=lambda x: x[0] * (width if lanes == 1 and _is_row(x, width) else 1))
        loops += inner
        if kind == "map" and lanes == 1 and len(loops) == 2 and not _is_row(loops[1], width):
            loops = _in_strips(*loops)
    return loops


def coincide(z: View, x: View) -> bool:
    same_place = x.block is not CONSTANTS and z.block.at + z.offset == x.block.at + x.offset
    return same_place and (z.shape, z.strides) == (x.shape, x.strides)


def merged(loops: list[Loop]) -> list[Loop]:
    """Without loops of one turn, and with neighbours joined where all the views allow."""
    result: list[Loop] = []
    for n, steps in loops:
        if n == 1:
            continue
        if result and result[-1][1] == [n * step for step in steps]:
            n *= result.pop()[0]
        result.append((n, steps))
    return result


def _in_strips(outer: Loop, inner: Loop) -> list[Loop]:
    """A long column whose step is a power of two would crowd into a few sets of the cache."""
    n, steps = inner
    if n <= 2 * _STRIP or n % _STRIP:
        return [outer, inner]
    return [(n // _STRIP, [_STRIP * step for step in steps]), outer, (_STRIP, steps)]


def _is_row(loop: Loop, width: int) -> bool:
    n, steps = loop
    return n >= width and steps[0] == 1 and all(step in (0, 1) for step in steps)


def prune(steps: list[TapeStep]) -> list[TapeStep]:
    """Only the steps that the result or the control flow depends on."""
    needed: set[Block] = set()
    while True:
        kept, dropped = [], set()
        for step in reversed(steps):
            written = {part.writes.block for part in step.parts if part.writes is not None}
            if not written or written & needed or step.code in ("ENTER", "AGAIN"):
                kept.append(step)
                needed.update([view.block for part in step.parts for view in part.reads])
                if step.imaginary is not None:  # a solve reads both parts of what it writes
                    needed |= written
            else:
                dropped |= written
        if not dropped & needed:  # else a loop's later steps feed its earlier ones
            return kept[::-1]


def allocate(steps: list[TapeStep], alignment: int) -> tuple[list[TapeStep], int]:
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


def _lifetimes(steps: list[TapeStep]) -> list[Block]:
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


def _spent(block: Block, step: TapeStep) -> Block | None:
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


def _adopt(move: TapeStep, place: int) -> bool:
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
