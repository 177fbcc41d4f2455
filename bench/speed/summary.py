"""The measured times as tables and a plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.report import table

from .cases import Case

Row = dict[tuple[str, bool], float]  # by library, and whether it is the peer
Times = dict[Case, Row]

_PEERS = {"numpy": "SciPy", "cupy": "CuPy", "torch": "PyTorch", "jax": "JAX"}
_OURS = {**_PEERS, "numpy": "NumPy"}
_COLOURS = {"numpy": "#0072b2", "cupy": "#0072b2", "torch": "#d55e00", "jax": "#009e73"}


def tabulate(suite: str, times: Times) -> str:
    names = _libraries(times)

    def cells(row: Row) -> list[str]:
        best = _fastest_peer(row)
        ratios = [[row[peer, True] / row[name, False] for peer in (best, name)] for name in names]
        ours = [f"{_ratio(fastest)} ({_ratio(own)})" for fastest, own in ratios]
        return [f"{_ms(row[best, True])} {_PEERS[best]}", *ours]

    return table(
        f"{suite}: the fastest peer's time over each backend's (and its own library's over it):",
        ["case", "fastest peer, ms", *(_OURS[name] for name in names)],
        ([case, *cells(row)] for case, row in times.items()),
    )


def plot(times: Times, path: Path) -> None:
    figure = Figure(figsize=(7.5, 1.2 + 0.24 * len(times)), layout="constrained")
    ax = figure.subplots()
    for name, marker in zip(_libraries(times), "osD", strict=False):
        ratios = [
            row[_fastest_peer(row), True] / row.get((name, False), np.nan) for row in times.values()
        ]
        ax.scatter(
            ratios, range(len(times)), s=22, c=_COLOURS[name], marker=marker, label=_OURS[name]
        )
    ax.set_yticks(range(len(times)), [f"{'gradient, ' * case.gradient}{case}" for case in times])
    ax.axvline(1, color="black")
    ax.set(xscale="log", xlabel="the fastest peer's time over phimat's", axisbelow=True)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(color="0.9")
    ax.invert_yaxis()
    ax.legend(title="phimat on")
    figure.savefig(path, dpi=90)


def _libraries(times: Times) -> list[str]:
    return list(dict.fromkeys(name for row in times.values() for name, _ in row))


def _fastest_peer(row: Row) -> str:
    return min((name for name, peer in row if peer), key=lambda name: row[name, True])


def _ms(seconds: float) -> str:
    return np.format_float_positional(1e3 * seconds, 3, False, False, "-")


def _ratio(x: float) -> str:
    return f"{x:.2f}" if x < 2 else f"{x:.1f}" if x < 30 else f"{x:.0f}"
