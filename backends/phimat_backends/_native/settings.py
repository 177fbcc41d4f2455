"""Whether the machine is used, with which instructions, and on how many threads."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

machine: Any
try:
    machine = import_module("phimat_backends._native._machine")
except ImportError:  # installed without a compiler
    machine = None

_OFF = ("0", "off", "false", "no")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def variants() -> list[str]:
    """Those that can run here, best first."""
    return list(machine.VARIANTS) if machine else []


def _chosen(request: str) -> str | None:
    if request in _OFF or not machine:
        return None
    if request not in ("", "1", "on", "true", "yes", *variants()):
        choices = ", ".join(["0", *variants()])
        warnings.warn(f"PHIMAT_NATIVE={request} is ignored; here it may be {choices}", stacklevel=1)
    return request if request in variants() else variants()[0]


variant = _chosen(os.environ.get("PHIMAT_NATIVE", "").strip().lower())  # None if it is off


@contextmanager
def use(name: str | None) -> Iterator[None]:
    """Switch the whole process to a variant, or off: for tests and benchmarks."""
    global variant
    before, variant = variant, name
    try:
        yield
    finally:
        variant = before


def describe() -> str:
    if not machine:
        return "not built: install again where GCC or Clang is present"
    return variant or "off, by PHIMAT_NATIVE"


def thread_limit() -> int:
    """The cores that this process may use, or the least limit that its environment sets."""
    limit = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = [os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES]
    return min([limit or 1, *[int(x) for x in given if x.isdecimal() and int(x)]])
