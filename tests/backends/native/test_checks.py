"""The machine refuses a tape or a buffer that could take it outside its memory, or on for ever."""

import numpy as np
import pytest

from phimat._kernel.operations import Phi
from phimat_backends._native import settings
from phimat_backends._native.programs import Recording

machine = settings.machine
EXTENTS = ((1, 2, 2), (1, 2, 2))
MATRIX = (4, 2, 1)


def instruction(code, *at, link=0, index=0, n=(1, 2, 2), steps=(MATRIX,) * 4):
    code = machine.CODES.get(code, code)
    return [code, link, index, *at, *[0] * (4 - len(at)), *n, *np.ravel(steps)]


def program(*instructions, lanes=1):
    made = machine.Program("baseline", 8, 1, lanes, EXTENTS)
    made.add(np.array(instructions, np.int32).tobytes(), np.arange(4.0).tobytes(), 8)
    return made


def adder():
    load, store = instruction("LOAD", 0, link=2), instruction("STORE", 0, 4)
    return program(load, instruction("ADD", 4, 0, -1), store)


def test_a_tape_written_by_hand():
    result = np.empty((1, 3, 2, 2))
    assert adder().run(int, result, np.ones((1, 3, 2, 2))) is None
    np.testing.assert_array_equal(result[0], [[[1, 2], [3, 4]]] * 3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (instruction(-1), "unknown code"),
        (instruction(1000), "unknown code"),
        (instruction("COPY", 5, 0), "leaves its memory"),
        (instruction("COPY", 0, -2), "leaves its memory"),
        (instruction("COPY", 0, 0, steps=[(0, -2, 1)] * 4), "leaves its memory"),
        (instruction("COPY", 0, 0, steps=[(2**30, 2, 1)] * 4), "too long"),
        (instruction("COPY", -1, 0), "constant is written"),
        (instruction("COPY", 0, 0, n=(1, 0, 2)), "length"),
        (instruction("PRODUCT", 0, 0, 0, steps=[(0, 1, 2)] * 4), "not contiguous"),
        (instruction("PRODUCT", 0, 0, 0, index=2), "number of parts"),
        (instruction("PRODUCT", 0, 0, 0, index=1), "no imaginary part"),
        (instruction("SOLVE", 0), "right side"),
        (instruction("SOLVE", 0, n=(2, 1, 2)), "one matrix"),
        (instruction("SOLVE", 0, n=(1, 2, 4), steps=[(0, 5, 1)] * 4), "leaves its memory"),
        (instruction("SOLVE", 0, n=(1, 2, 4), steps=[(0, 1, 2)] * 4), "not contiguous"),
        (instruction("SOLVE", -1, n=(1, 1, 2)), "constant is written"),
        (instruction("LOAD", 0, link=4), "no such buffer"),
        (instruction("LOAD", 0, link=3), "no such buffer"),
        (instruction("STORE", 0, 0, link=2), "no such buffer"),
        (instruction("STORE", 0, 0, index=1), "does not fit"),
        (instruction("JUMP", link=0), "go forward"),
        (instruction("JUMP", link=2), "go forward"),
        (instruction("AGAIN", 0, link=0), "may not end"),
    ],
)
def test_bad_instructions(given, message):
    with pytest.raises(ValueError, match=message):
        program(given)


@pytest.mark.parametrize(
    ("imaginary", "message"),
    [
        (instruction("ADD", 4, 0, 0), "no imaginary part"),
        (instruction("JUMP", link=2), "no imaginary part"),
        (instruction("PRODUCT", 4, 0, 0, index=1), "no imaginary part"),
        (instruction("PRODUCT", 4, 0, 0, n=(1, 1, 2)), "no imaginary part"),
        (instruction("PRODUCT", 4, 0, 0, steps=[(4, 0, 1)] * 4), "no imaginary part"),
        (instruction("PRODUCT", 4, -1, 0), "no imaginary part"),
        (instruction("PRODUCT", 4, 0, 5), "leaves its memory"),
    ],
)
def test_bad_imaginary_parts(imaginary, message):
    with pytest.raises(ValueError, match=message):
        program(instruction("PRODUCT", 4, 0, 0, index=1), imaginary)


@pytest.mark.parametrize(
    "arguments",
    [
        ("vax", 8, 1, 1, EXTENTS),
        ("baseline", 2, 1, 1, EXTENTS),
        ("baseline", 8, 3, 1, EXTENTS),
        ("baseline", 8, 1, 3, EXTENTS),
        ("baseline", 8, 1, 4096, EXTENTS),
        ("baseline", 8, 1, 1, EXTENTS[:1]),
        ("baseline", 8, 1, 1, EXTENTS * 5),
        ("baseline", 8, 1, 1, ((1, 0, 2), (1, 2, 2))),
    ],
)
def test_bad_programs(arguments):
    with pytest.raises(ValueError, match=r"\w"):
        machine.Program(*arguments)


@pytest.mark.parametrize(
    ("buffers", "message"),
    [
        ([np.empty((1, 2, 2))], "number of buffers"),
        ([np.empty((1, 2, 2)), np.ones((1, 2, 3))], "shape"),
        ([np.empty((2, 2)), np.ones((2, 2))], "shape"),
        ([np.empty((1, 3, 2, 2)), np.ones((1, 4, 2, 2))], "batches differ"),
        ([np.empty((1, 2, 2)), np.ones((1, 2, 2), np.float32)], "dtype"),
        ([np.empty((1, 2, 2)), np.ones((1, 2, 2), np.dtype(float).newbyteorder())], "dtype"),
        ([np.empty((1, 2, 2)), np.ones((1, 2, 2), np.float32).__dlpack__()], "dtype"),
        ([np.broadcast_to(0.0, (1, 2, 2)), np.ones((1, 2, 2))], "read-only"),
    ],
)
def test_bad_buffers(buffers, message):
    with pytest.raises(ValueError, match=message):
        adder().run(int, *buffers)


@pytest.mark.parametrize("variant", settings.variants())
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("method", "dtype"), [("auto", float), ("pade", complex)])
def test_damaged_tapes_are_refused_or_harmless(variant, wide, method, dtype):
    rng, lanes = np.random.default_rng(5), machine.VARIANTS[variant] // 4 if wide else 1
    recording = Recording(variant, Phi((0, 1), method), np.dtype(dtype), ((1, 5, 5),), lanes)
    tape, A, outcomes = recording.tape(2), 9 * rng.standard_normal((1, 3, 5, 5)), set()
    A = A.astype(dtype)
    A[0, 1] = np.triu(A[0, 1])
    rows = np.frombuffer(tape.instructions, np.int32).reshape(-1, len(instruction("STOP")))
    # Solves are few, so they get a share of their own.
    share = np.where(rows[:, 0] == machine.CODES["SOLVE"], len(rows) / 8, 1).repeat(rows.shape[1])
    for _ in range(400):
        words = rows.flatten()
        for place in rng.choice(len(words), 3, p=share / share.sum()):
            words[place] = rng.choice(
                [words[place] + rng.integers(-3, 4), *2 ** rng.integers(31, size=2)]
            )
        damaged = machine.Program(variant, 8, recording.parts, lanes, recording.extents)
        try:
            damaged.add(words.tobytes(), tape.constants, tape.workspace)
        except ValueError:
            outcomes.add("refused")
            continue
        fenced = np.full((4, 3, 5, 5), 7, dtype)
        damaged.run(int, fenced[1:3], A)
        outcomes.add("ran")
        assert (fenced[::3] == 7).all()
    assert outcomes == {"refused", "ran"}
