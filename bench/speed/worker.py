"""What runs in a library's own process."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

import phimat
from bench.oracle import augmented, error
from bench.timing import best_time

from .cases import Case
from .libraries import load


def measure(
    name: str, device: str, code: str, case: Case, expected: np.ndarray, patience: float
) -> float:
    """The seconds that a code takes: "peer", or one of phimat's methods."""
    call, result = _prepare(name, device, code, case)
    worst = error(result, expected).max()
    if not worst < (1e5 if code == "peer" else 1e4) * np.finfo(case.dtype).eps:
        raise ArithmeticError(f"{code} on {name} is wrong by {worst:.1e} at {case}")
    return best_time(call, patience)


@lru_cache(maxsize=2)
def _prepare(name: str, device: str, code: str, case: Case) -> tuple[Callable, np.ndarray]:
    """The call to be timed, and its first result."""
    library, A, n = load(name, device), case.matrices(), case.n
    if code != "peer":
        k = range(case.p + 1)
        function = lambda A: phimat.phi(A, k, method=code)  # noqa: E731
    elif case.gradient:
        W = library.array(augmented(np.zeros_like(A), case.p))
        function = lambda A: library.expm(library.embed(W, A))[..., :n, :]  # noqa: E731
    else:  # the peer is not charged for building its matrix or cutting up its result
        function, A = library.expm, augmented(A, case.p)

    function = library.finished(library.gradient(function) if case.gradient else function)
    X = library.array(A)
    result = case.head(library.numpy(function(X)[1] if case.gradient else function(X)))
    if code == "peer" and not case.gradient:
        result = np.stack(np.split(result[..., :n, :], case.p + 1, axis=-1))
    return lambda: function(X), result
