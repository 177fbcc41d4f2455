"""Where phimat spends its products and its time."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from itertools import product
from unittest.mock import patch

from numpy import ndarray

import phimat
from bench.report import progress, table
from phimat._kernel import algorithm
from phimat_backends._native import settings

from .accuracy import P
from .gallery import circul, triw, vand
from .methods import METHODS, OURS

MATRICES = {"circul": circul, "triw(−2)": triw, "vand": vand}

# The private functions that `algorithm.evaluate` calls. Nothing else here depends on them.
_STAGES = {
    "planning": ("schedule",),
    "evaluation": ("scaled_powers", "approximant", "descend"),
    "recovery": ("recover",),
}


def phase_times(A: ndarray, method: str) -> Counter[str]:
    """The seconds that one call spends in each phase, and in "total"."""
    seconds: Counter[str] = Counter()

    def timed(phase: str, function: Callable) -> Callable:
        def wrapper(*args: object, **kwargs: object) -> object:
            start = time.perf_counter()
            result = function(*args, **kwargs)
            seconds[phase] += time.perf_counter() - start
            return result

        return wrapper

    with ExitStack() as stack:
        stack.enter_context(settings.use(None))  # a tape has no phases
        for phase, names in _STAGES.items():
            for name in names:
                stack.enter_context(
                    patch.object(algorithm, name, timed(phase, vars(algorithm)[name]))
                )
        timed("total", METHODS[method])(A, P)
    return seconds


def products(A: ndarray, method: str) -> tuple[int, int]:
    """The products in evaluation and in recovery. As in the paper, the solve is left out."""
    plan = phimat.plan(A, P, method=method)
    recovery = int(plan.scaling) * (P + 1)
    solve = 4 / 3 if method == "pade" else 0
    return round(float(plan.cost) - recovery - solve), recovery


def run(orders: tuple[int, ...], patience: float) -> list[str]:
    """`patience` is the time in seconds for which each call is repeated."""

    def row(name: str, n: int, method: str) -> list[object]:
        A = MATRICES[name](n)
        counts = products(A, method)
        deadline, runs = time.perf_counter() + patience, [phase_times(A, method)]
        while time.perf_counter() < deadline:
            runs.append(phase_times(A, method))
        best = min(runs, key=lambda seconds: seconds["total"])
        shares = (f"{best[phase] / best['total']:.0%}" for phase in _STAGES)
        return [name, n, *counts, *shares, f"{1e3 * best['total']:.2f}"]

    cases = list(product(MATRICES, orders))
    return [
        table(
            f'Products, and shares of the time, for "{method}" at p = {P}:',
            ["matrix", "n", "M_eval", "M_recv", *_STAGES, "total, ms"],
            (row(name, n, method) for name, n in progress(cases, f"profile, {method}")),
        )
        for method in OURS
    ]
