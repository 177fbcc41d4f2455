"""Whether the machine is used, and with which instructions."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from phimat_backends._shared import warn

_MODULE = "phimat_backends._native._machine"
_OFF = ("0", "off", "false", "no")
_COMPILERS = {
    "darwin": "run `xcode-select --install`",
    # MSVC lacks vector types, so on Windows pip fetches a Clang.
    "win32": "let pip fetch its compiler (with --no-build-isolation, `pip install ziglang`)",
}
_ON_LINUX = "install GCC or Clang, and Python's headers (`apt install gcc python3-dev`)"

machine: Any
try:
    machine, _absence = import_module(_MODULE), ""
except ImportError as error:
    machine = None
    _absence = "not built" if type(error) is ModuleNotFoundError else f"not loadable ({error})"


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


_request = os.environ.get("PHIMAT_NATIVE", "").strip().lower()
variant = _chosen(_request)  # None if it is off
on_devices = _request not in _OFF  # whether tapes become device kernels, which need no C machine
_warned = threading.Lock()  # taken once, and for good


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
    if machine or _request in _OFF:
        return variant or "off, by PHIMAT_NATIVE"
    return (
        f"{_absence}. To build it, {_COMPILERS.get(sys.platform, _ON_LINUX)}, and install phimat "
        "again with `pip install -v --force-reinstall --no-deps --no-cache-dir`"
    )


def warn_if_missing() -> None:
    """For a call that the machine would have served."""
    if not machine and _request not in _OFF and _warned.acquire(blocking=False):
        warn(
            f"Small matrices take many times as long without phimat's tape machine, which is "
            f"{describe()}. To go without it and this warning, set PHIMAT_NATIVE=0",
            UserWarning,
        )
