"""Work against precision: curves, their comparison at equal error, and their plots."""

import time
from collections.abc import Callable, Iterable

import numpy as np
from matplotlib.figure import Figure

from bench.timing import best_time

Curve = dict[float, tuple[float, float]]  # tolerance: (error, seconds)


def curve(solve: Callable, error: Callable, tolerances: Iterable[float], patience: float) -> Curve:
    """A call that takes less than `patience` seconds is repeated for as long."""
    points = {}
    for tol in tolerances:
        start = time.perf_counter()
        y = solve(tol)
        seconds = time.perf_counter() - start
        if seconds < patience:
            seconds = min(seconds, best_time(lambda tol=tol: solve(tol), patience))
        points[tol] = float(error(y)), seconds
    return points


def in_rounds(
    solvers: dict[str, tuple[Callable, Iterable[float]]], error: Callable, rounds: int
) -> dict[str, Curve]:
    """Curves whose calls take turns, so that a busy spell of the machine slows all alike."""
    best: dict[str, Curve] = {name: {} for name in solvers}
    for _ in range(rounds):
        for name, (solve, tolerances) in solvers.items():
            for tol, point in curve(solve, error, tolerances, 0).items():
                best[name][tol] = min(point, best[name].get(tol, point))
    return best


def time_at(points: Curve, error: float) -> float:
    """The time for an error, interpolated on logarithmic axes; NaN outside the curve."""
    errors, seconds = np.log(sorted(points.values())).T
    return float(np.exp(np.interp(np.log(error), errors, seconds, np.nan, np.nan)))


def time_to_reach(points: Curve, error: float) -> float:
    """The same, but a tolerance counts only if all tighter ones do as well, for one may be lucky.

    An error above those of the curve takes the time of its loosest tolerance.
    """
    errors, seconds = np.log([points[tol] for tol in sorted(points)]).T
    return float(np.exp(np.interp(np.log(error), np.maximum.accumulate(errors), seconds, np.nan)))


def at_equal_error(curves: dict[str, Curve]) -> list[list[str]]:
    """Each point of the peers' curves, with its time over that of the first curve."""
    ours, *peers = curves
    return [
        [peer, f"{tol:.0e}", f"{error:.1e}", f"{seconds:.3g}", f"{ratio:.2f}".replace("nan", "–")]
        for peer in peers
        for tol, (error, seconds) in curves[peer].items()
        for ratio in [seconds / time_at(curves[ours], error)]
    ]


def plot(panels: dict[str, dict[str, Curve]]) -> Figure:
    rows = -(-len(panels) // 4)
    figure = Figure(figsize=(13, 3.1 * rows), layout="constrained")
    for i, (title, curves) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(rows, 4, i, title=title, xlabel="error", ylabel="seconds")
        for name, points in curves.items():
            is_ours = name.startswith("integrate")
            ax.loglog(*zip(*points.values(), strict=True), "o-" if is_ours else ".--", label=name)
        ax.legend(frameon=False, fontsize="small")
    return figure
