"""What the machine refuses goes to the array path, whatever the cause."""

import signal

import numpy as np
import pytest

import phimat
from phimat._kernel.operations import Phi
from phimat_backends._native import programs, settings

A = np.array([[-1.0, 2.0], [0.0, -3.0]])  # triangular, so it needs a second tape
EXPONENTIAL = [[np.exp(-1), np.exp(-1) - np.exp(-3)], [0, np.exp(-3)]]


@pytest.fixture(autouse=True)
def fresh_programs():
    programs.forget()
    with settings.use("baseline"):
        yield
    programs.forget()


@pytest.mark.parametrize("spoil", [np.float32, np.ravel, list, lambda x: x.astype(">f8")])
def test_a_buffer(spoil, monkeypatch):
    run, answers = programs.Recording.run, []

    def spoilt(self, limit, result, operand):
        answers.append(run(self, limit, result, spoil(operand)))
        return answers[-1]

    monkeypatch.setattr(programs.Recording, "run", spoilt)
    np.testing.assert_allclose(phimat.expm(A), EXPONENTIAL, 1e-14)
    assert answers == [False]


@pytest.mark.parametrize("sound", [0, 1, 2])
def test_a_tape(sound, monkeypatch):
    made, assemble = [], programs.assemble

    def damaged(*arguments):
        made.append(tape := assemble(*arguments))
        return tape if len(made) <= sound else tape._replace(workspace=0)

    monkeypatch.setattr(programs, "assemble", damaged)
    for _ in range(2):
        np.testing.assert_allclose(phimat.expm(A), EXPONENTIAL, 1e-14)
    assert len(made) <= sound + 1, "a refused tape is not recorded again"
    launch = programs.prepare("baseline", Phi((0,)), A.dtype, (1, 2, 2))
    assert not launch or launch.recording.as_text() is None, "nor is it given to XLA"


def test_more_than_a_tape_holds():
    F = phimat.phi(A, range(1001))
    np.testing.assert_allclose(F[0], EXPONENTIAL, 1e-14)
    np.testing.assert_allclose(F[100], A @ F[101] + np.eye(2) / np.arange(1.0, 101).prod(), 1e-13)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
def test_the_users_own_error_is_no_refusal():
    def expire(*_):
        raise ValueError("out of time")

    batch = np.broadcast_to(-1e20 * (np.eye(6) + 0.1), (1, 10**12, 6, 6))
    result = np.lib.stride_tricks.as_strided(np.empty((6, 6)), batch.shape, (0, 0, 48, 8))
    launch = programs.prepare("baseline", Phi((0,)), batch.dtype, batch.shape)
    launch.recording.run(int, result[:, :1], batch[:, :1])
    before = signal.signal(signal.SIGALRM, expire)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        with pytest.raises(ValueError, match="out of time"):
            launch.recording.run(int, result, batch)
    finally:
        signal.signal(signal.SIGALRM, before)
