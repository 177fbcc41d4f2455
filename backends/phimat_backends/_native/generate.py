"""From a tape to the text of one device kernel, in CUDA C or OpenCL C.

A tiny matrix gets one thread, and the tape is written out entry by entry, so that the compiler
keeps the workspace in registers. A larger one gets a group of threads, which share each step's
entries and a workspace in shared memory. Either way the tape's branches and loops are that
matrix's own, so the host reads nothing. Like the C machine, this knows nothing of φ.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from phimat_backends._interface.engine import Array, Shape

from .assemble import allocate, coincide, merged, prune
from .tape import CONSTANTS, Tape, TapeStep, UnsupportedError, View, dense_strides, kind, spread

NAME = "replay"
# A workspace of so many bytes about fills a thread's 255 registers, since only a part is live at
# once. The exponential of order 4 in double precision has 4624, and spills 136.
_LARGEST_IN_REGISTERS = 4800
_MOST_STATEMENTS = 8000  # written out for one thread; more would take many seconds to compile
_LONE_THREADS = 64  # in a group: few, so that a modest batch reaches every multiprocessor
# Else a group is whole warps, with a thread for each entry up to this many. At order 16, shared
# memory then lets an A100's multiprocessor hold 7 groups, which is 28 warps.
_WARP, _MOST_THREADS = 32, 128
_MOST_CONSTANT_BYTES = 1 << 16  # what OpenCL promises

# Two things are there for Intel's compiler for CPUs. The vector hint keeps it from running threads
# side by side, with gathers that are several times slower. And reading the thread's number anew
# keeps it from carrying indices across a barrier, in a pass that can crash or never end.
DIALECTS = {
    "cuda": """\
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 1)
#define FUNCTION static __device__ inline
#define TABLE static __device__ const
#define GLOBAL
#define SHARED(name, size) extern __shared__ real name[]
#define BARRIER __syncthreads()
#define GROUP blockIdx.x
#define THREAD threadIdx.x
#define FROM_BITS __int_as_float
typedef long long int64;
""",
    "opencl": """\
#pragma OPENCL FP_CONTRACT OFF
#define KERNEL __kernel \\
    __attribute__((reqd_work_group_size(THREADS, 1, 1), vec_type_hint(float4)))
#define FUNCTION static inline
#define TABLE __constant
#define GLOBAL __global
#define SHARED(name, size) __local real name[size]; volatile unsigned own = THREAD
#define BARRIER barrier(CLK_LOCAL_MEM_FENCE); thread = own
#define GROUP get_group_id(0)
#define THREAD get_local_id(0)
#define FROM_BITS as_float
typedef long int64;
""",
}
# Division and roots are rounded correctly, and only what the tape fuses is fused.
OPTIONS = {"cuda": ("--fmad=false",), "opencl": ("-cl-fp32-correctly-rounded-divide-sqrt",)}

# These follow the C machine's rules for NaN and range.
_FUNCTIONS = """\
#define INF ((real)FROM_BITS(0x7f800000))
#define NOT_A_NUMBER ((real)FROM_BITS(0x7fc00000))
FUNCTION real larger(real a, real b) { return ((a > b) | (a != a)) ? a : b; }
FUNCTION real smaller(real a, real b) { return ((a < b) | (a != a)) ? a : b; }
FUNCTION real power_of_two(real k) {
    return k > BIAS ? INF : k > -BIAS ? ldexp((real)1, (int)k) : k == k ? 0 : k;
}
FUNCTION int turns(real count) { return count > 65536 ? 65536 : count > 0 ? (int)count : 0; }
"""
# fmt: off
_MAPS = {
    "COPY": "{}", "MOVE": "{}", "NEGATE": "-{}", "ABS": "fabs({})", "SQRT": "sqrt({})",
    "ROUND": "rint({})", "FLOOR": "floor({})", "CEIL": "ceil({})", "EXP2": "power_of_two({})",
    "EXP": "exp({})", "EXPM1": "expm1({})", "LOG2": "log2({})", "SIN": "sin({})", "COS": "cos({})",
    "ADD": "{} + {}", "SUB": "{} - {}", "MUL": "{} * {}", "DIV": "{} / {}",
    "HYPOT": "hypot({}, {})", "MAX": "larger({}, {})", "MIN": "smaller({}, {})",
    "LT": "{} < {}", "LE": "{} <= {}", "EQ": "{} == {}", "NE": "{} != {}",
    "WHERE": "{} != 0 ? {} : {}", "MUL_ADD": "fma({}, {}, {})", "MUL_SUB": "fma(-{}, {}, {})",
}
# fmt: on
# What one term does to the total `re`; or to `re` and `im`, in a product of complex matrices.
_TERMS = {
    "SUM": "re += {0};",
    "SUM_ABS": "re += fabs({0});",
    "SUM_SQUARES": "re = fma({0}, {0}, re);",
    "LARGEST": "re = larger(re, {0});",
    "real": "re = fma({0}, {1}, re);",
    "complex": "re = fma(-{2}, {3}, fma({0}, {1}, re)); im = fma({2}, {1}, fma({0}, {3}, im));",
}
_NOBODY, _SEVERAL = -1, -2  # in place of a thread's number

Place: TypeAlias = Sequence[int | str]  # indices: numbers, or expressions in C


class Source(NamedTuple):
    text: str
    threads: int  # in a group
    members: int  # of the batch, for each group
    shared: int  # bytes, for each group


def generate(
    tape: Tape, extents: Sequence[Shape], axes: int, dialect: str, shared_bytes: int
) -> Source:
    """The kernel for a tape without guards. `extents` are the result's and then the operands'.

    Its parameters are the result, which is contiguous; the operands; the lengths of the batch's
    `axes`; and for each operand its start, whether to conjugate it, and its strides, in reals.
    """
    steps, size = allocate(prune(tape.steps), 1)
    workspace = size * tape.real.itemsize
    if workspace > shared_bytes:
        raise UnsupportedError("too large a workspace")
    parts = 1 + any(step.code == "STORE" and step.link for step in steps)
    body = _Body(tape, size, parts, 1)
    if workspace > _LARGEST_IN_REGISTERS or len(body.write(steps)) > _MOST_STATEMENTS:
        entries = max(rows * columns for _, rows, columns in extents)
        body = _Body(tape, size, parts, min(-(-entries // _WARP) * _WARP, _MOST_THREADS))
        body.write(steps)
    if sum(map(len, body.tables)) * tape.real.itemsize > _MOST_CONSTANT_BYTES:
        raise UnsupportedError("too many constants")
    alone = body.threads == 1
    threads = _LONE_THREADS if alone else body.threads
    lines = [
        f"typedef {'float' if tape.real.itemsize == 4 else 'double'} real;",
        f"#define BIAS {np.finfo(tape.real).maxexp - 1}",
        f"#define THREADS {threads}",
        _FUNCTIONS,
        *[f"TABLE real {name}[] = {{{', '.join(row)}}};" for row, name in body.tables.items()],
        *_opening(range(1, len(extents)), axes, alone),
        f"real {', '.join(f'w{k}' for k in range(size))};" if alone else f"SHARED(w, {size});",
        *body.lines,
        "}\n",
    ]
    text = DIALECTS[dialect] + "\n".join(lines)
    return Source(text, threads, threads, 0) if alone else Source(text, threads, 1, workspace)


def _opening(operands: range, axes: int, alone: bool) -> Iterator[str]:
    """The kernel's parameters, and the lines that find this member in each operand."""
    lengths = [f"length{k}" for k in range(axes)]
    fields = "start", "conjugate", "stack", *[f"batch{k}" for k in range(axes)], "row", "column"
    numbers = *lengths, *[f"x{i}_{field}" for i in operands for field in fields]
    parameters = [f"GLOBAL const real *x{i}" for i in operands] + [f"int64 {x}" for x in numbers]
    yield f"KERNEL void {NAME}(GLOBAL real *result, {', '.join(parameters)}) {{"
    yield f"const int64 count = {' * '.join(lengths)};"
    yield f"const int64 member = (int64)GROUP{' * THREADS + THREAD' if alone else ''};"
    yield "if (member >= count) return;" if alone else "unsigned thread = THREAD;"
    yield "int64 rest = member;"
    for k in range(axes - 1, 0, -1):
        moves = " ".join(f"x{i}_start += rest % length{k} * x{i}_batch{k};" for i in operands)
        yield f"if (length{k} > 1) {{ {moves} rest /= length{k}; }}"
    yield from (f"x{i} += x{i}_start + rest * x{i}_batch0;" for i in operands)


class _Body:
    """The statements of a kernel in which so many `threads` work on one member."""

    def __init__(self, tape: Tape, size: int, parts: int, threads: int) -> None:
        self.tape, self.parts, self.threads = tape, parts, threads
        self.lines: list[str] = []
        self.tables: dict[tuple[str, ...], str] = {}
        self.untouched = self.accesses = _Accesses(np.full(size, _NOBODY), np.zeros(size, bool))

    def write(self, steps: list[TapeStep]) -> list[str]:
        """The recorder's jumps are always those of an if-else or of a counted loop."""
        ends = {step.target for step in steps if step.code == "JUMP"}
        outside: list[_Accesses] = []
        for step in steps:
            if step.code in ("UNLESS", "ENTER"):
                (x,) = step.reads
                self.synchronise([(x, (0, 0))], (self.threads, 1), written=[])
                outside.append(self.accesses)
                if step.writes is None:
                    self.lines.append(f"if ({self.entry(x)} != 0) {{")
                else:
                    self.lines.append(f"for (int turn = turns({self.entry(x)}); turn; turn--) {{")
                    self.step(TapeStep("LEVEL", step.writes, ()))
            elif step.code in ("JUMP", "AGAIN"):
                # Whoever skips the block must still wait for what came before it.
                if self.threads > 1:
                    self.lines.append("BARRIER;")
                self.lines.append("} else {" if step.code == "JUMP" else "}")
                self.accesses = outside.pop()
            elif step.code == "LABEL":
                self.lines += ["}"] * (step in ends)
            elif step.code == "SOLVE":
                raise UnsupportedError("a solve")
            elif step.code != "COPY" or not coincide(*step.views):
                self.step(step)
        return self.lines

    def step(self, step: TapeStep) -> None:
        """A nest of loops. The last is what a fold or a product sums over, and is not shared."""
        views = [x for part in step.parts for x in part.views]
        shape, strides = _nest(step)
        placed = list(zip(views, strides, strict=True))
        self.synchronise(placed, shape, [part.writes for part in step.parts])
        *outer, depth = shape
        for point in self.points(outer):

            def entries(k: int | str, point: Place = point) -> list[str]:
                return [self.entry(x, steps, (*point, k), shape) for x, steps in placed]

            if step.code in ("LOAD", "STORE"):
                self.lines.append(self.transfer(step, point, *entries(0)))
            elif step.code == "LEVEL":
                self.lines.append(f"{entries(0)[0]} = turn;")
            elif step.code in _MAPS:
                z, *operands = entries(0)
                self.lines.append(f"{z} = {_MAPS[step.code].format(*operands)};")
            else:
                terms = [
                    entries(k) for k in (range(depth) if self.threads == 1 or depth == 1 else "k")
                ]
                self.lines += _total(step, terms, depth)

    def points(self, shape: Sequence[int]) -> Iterator[Place]:
        """Every point in turn; or one in symbols, inside a loop that deals them to the threads."""
        if self.threads == 1:
            yield from np.ndindex(*shape)
            return
        count = math.prod(shape)
        if count <= self.threads:
            self.lines.append(f"if (thread < {count}) {{ const unsigned e = thread;")
        else:
            self.lines.append("#pragma unroll 1")  # or NVRTC takes several times as long
            self.lines.append(f"for (unsigned e = thread; e < {count}; e += THREADS) {{")
        axes = zip(shape, dense_strides(tuple(shape)), strict=True)
        yield [f"(int)(e / {run}{f' % {n}' if k else ''})" for k, (n, run) in enumerate(axes)]
        self.lines.append("}")

    def entry(self, x: View, strides: Shape = (), point: Place = (), shape: Shape = ()) -> str:
        start, terms = x.block.at + x.offset, []
        below = above = 0  # how far the symbols reach
        for i, stride, n in zip(point, strides, shape, strict=True):
            if isinstance(i, int):
                start += i * stride
            elif stride:
                terms.append(f" + {i} * {stride}")
                reach = (n - 1) * stride
                below, above = below + max(-reach, 0), above + max(reach, 0)
        if x.block is not CONSTANTS:
            return f"w{start}" if self.threads == 1 else f"w[{start}{''.join(terms)}]"
        values = self.tape.constants[start - below : start + above + 1]
        row = tuple([_literal(value, self.tape.real) for value in values])
        if not terms:
            return row[0]
        return f"{self.tables.setdefault(row, f'table{len(self.tables)}')}[{below}{''.join(terms)}]"

    def transfer(self, step: TapeStep, point: Place, entry: str) -> str:
        layer, i, j = point
        if step.code == "STORE":
            _, rows, columns = step.reads[0].shape
            place = f"(({step.index} * count + member) * {rows} + {i}) * {columns} + {j}"
            return f"result[({place}) * {self.parts} + {step.link}] = {entry};"
        x, part = f"x{step.link // 2}", step.link % 2
        value = f"{x}[{layer} * {x}_stack + {i} * {x}_row + {j} * {x}_column + {part}]"
        return f"{entry} = {f'{x}_conjugate ? -{value} : {value}' if part else value};"

    def synchronise(
        self, placed: list[tuple[View, Shape]], shape: Shape, written: list[View | None]
    ) -> None:
        """Put a barrier before a step if, without one, it would race with those before it."""
        if self.threads == 1:
            return
        points = np.indices(shape).reshape(len(shape), -1)
        threads = np.arange(points.shape[1]) // shape[-1] % self.threads
        own = self.untouched
        for x, strides in placed:
            if x.block is not CONSTANTS:
                places = x.block.at + x.offset + np.dot(strides, points)
                own = own.including(places, threads, any(x is z for z in written))
        if own.race():
            raise UnsupportedError("a step that overwrites its operand")
        self.accesses = self.accesses.joined(own)
        if self.accesses.race():
            self.lines.append("BARRIER;")
            self.accesses = own


class _Accesses(NamedTuple):
    """For each element of the workspace: which thread has used it, and whether it was written."""

    users: Array
    written: Array

    def including(self, places: Array, threads: Array, writes: bool) -> "_Accesses":
        users = np.full_like(self.users, _NOBODY)
        users[places] = threads
        users[places[users[places] != threads]] = _SEVERAL
        return self.joined(_Accesses(users, writes & (users != _NOBODY)))

    def joined(self, other: "_Accesses") -> "_Accesses":
        a, b = self.users, other.users
        users = np.where(a == _NOBODY, b, np.where((b == _NOBODY) | (a == b), a, _SEVERAL))
        return _Accesses(users, self.written | other.written)

    def race(self) -> bool:
        return bool((self.written & (self.users == _SEVERAL)).any())


def _nest(step: TapeStep) -> tuple[Shape, list[Shape]]:
    """The lengths of a step's loops, and each view's strides along them."""
    shape, depth = step.views[0].shape, 1
    strides = [(*spread(x.shape, x.strides, len(shape)), 0) for x in step.views]
    if kind(step.code) == "fold":
        depth = step.reads[0].shape[step.index]
        strides[1] = (*strides[1][:-1], strides[1][step.index])
    elif kind(step.code) == "product":  # whose real and imaginary parts have the same strides
        depth = step.reads[0].shape[1]
        (x_down, x_across, _), (y_down, y_across, _) = strides[1:3]
        strides[1:3] = (x_down, 0, x_across), (0, y_across, y_down)
        strides *= len(step.parts)
    loops = [(n, [x[k] for x in strides]) for k, n in enumerate(shape)]
    if step.code not in ("LOAD", "STORE"):
        loops = merged(loops)
    loops.append((depth, [x[-1] for x in strides]))
    lengths, steps = zip(*loops, strict=True)
    return lengths, list(zip(*steps, strict=True))


def _total(step: TapeStep, terms: list[list[str]], depth: int) -> Iterator[str]:
    """One entry of a fold or a product. Each of the `terms` has an entry of every view."""
    views, totals = len(step.views), ["re", "im"][: len(step.parts)]
    term = _TERMS.get(step.code, _TERMS["real" if step.imaginary is None else "complex"])
    start = "-INF" if step.code == "LARGEST" else "-(real)0"  # to which adding costs nothing
    yield f"{{ real {', '.join(f'{total} = {start}' for total in totals)};"
    if len(terms) < depth:
        yield f"for (int k = 0; k < {depth}; k++)"
    for entries in terms:
        yield f"{{ {term.format(*entries[1:3], *entries[views + 1 :])} }}"
    for part, total in enumerate(totals):
        z, _, *others = terms[0][part * views : (part + 1) * views]
        yield f"{z} = {' + '.join([total, *others[1:]])};"
    yield "}"


def _literal(value: float, real: Any) -> str:
    with np.errstate(all="ignore"):
        rounded = real.type(value)
    if not np.isfinite(rounded):
        return "NOT_A_NUMBER" if np.isnan(rounded) else "INF" if rounded > 0 else "(-INF)"
    return f"({float(rounded)!r}{'f' if real.itemsize == 4 else ''})"
