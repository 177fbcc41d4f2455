"""Progress on the terminal, and tables in Markdown."""

import os
import platform
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

from phimat_backends._native import settings

RESULTS = Path(__file__).parent / "results"

T = TypeVar("T")


def progress(items: Collection[T], label: str) -> Iterator[T]:
    """The items, counted off on standard error: in place on a terminal, else in a few lines."""
    live, total = sys.stderr.isatty(), len(items)
    for done, item in enumerate(items):
        if live or done % max(total // 4, 1) == 0:
            print(f"{label}: {done}/{total}", end="\r" if live else "\n", file=sys.stderr)
        yield item
    print(f"{label}: {total}/{total}", file=sys.stderr)


def table(caption: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A captioned table whose columns line up as plain text too."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    first, *widths = (max(3, *map(len, column)) for column in zip(*cells, strict=True))
    lines = [[name.ljust(first), *map(str.rjust, rest, widths)] for name, *rest in cells]
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    return f"{caption}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def machine(*packages: str) -> str:
    """The hardware, and the versions of Python and of the given packages."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, "
        f"{platform.system()}; Python {platform.python_version()}, {versions}; "
        f"tape machine: {settings.describe()}."
    )


def publish(name: str, sections: Iterable[str], out: Path = RESULTS) -> None:
    """Print a report and keep it as NAME.md."""
    text = "\n".join(sections)
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"\n## {name}\n\n{text}", flush=True)
