"""How many threads a batch may use. The machine itself shares that among calls that run at once."""

import ctypes
import math
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_OPENBLAS = [f"{a}openblas_get_{{}}{b}" for a in ("scipy_", "") for b in ("64_", "", "_64")]
_OTHER_BLAS = ("MKL_Get_Max_Threads", "flexiblas_get_num_threads")
_CONDA_DLLS = ("mkl_rt*.dll", "openblas.dll")

_tasks = ContextVar("tasks", default=1)


def thread_limit() -> int:
    """For NumPy's arrays, which also follow NumPy's BLAS, and so threadpoolctl."""
    limit, blas = standing_limit(), _blas_threads()
    return max(min(limit, blas() if blas else limit) // _tasks.get(), 1)


def standing_limit() -> int:
    """The cores that this process may use, or the least limit that its environment sets."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    given = [os.environ.get(name, "").partition(",")[0].strip() for name in _VARIABLES]
    return within_quota(min([cores or 1, *[int(x) for x in given if x.isdecimal() and int(x)]]))


def within_quota(threads: int) -> int:
    """As many of these as a container's quota can keep running."""
    return math.ceil(min(threads, _recent_quota(int(time.monotonic()))))


def for_xla() -> tuple[int, int]:
    """The limit for code that cannot call Python: a number, and a C function's address or 0."""
    return standing_limit(), ctypes.cast(_blas_threads(), ctypes.c_void_p).value or 0


@contextmanager
def one_of(tasks: int) -> Iterator[None]:
    """Inside it, a call takes only its share of the threads, as one of so many parallel tasks."""
    token = _tasks.set(tasks)
    try:
        yield
    finally:
        _tasks.reset(token)


# NumPy's BLAS


@cache
def _blas_threads() -> Any:
    """The C function that gives its present limit; None if it has none, or no threads at all."""
    for library in _blas_libraries():
        for name in _OPENBLAS:
            if layer := getattr(library, name.format("parallel"), None):
                own = getattr(library, name.format("num_threads"), None)
                return {1: own, 2: getattr(library, "omp_get_max_threads", own)}.get(layer())
        for name in _OTHER_BLAS:
            if hasattr(library, name):
                return getattr(library, name)
    return None


def _blas_libraries() -> Iterator[ctypes.CDLL]:
    """Libraries that are loaded already, through which its functions can be found."""
    if sys.platform == "win32":
        loaded = ctypes.WinDLL("kernel32").GetModuleHandleW
        loaded.restype = ctypes.c_void_p
        paths = [*Path(np.__file__).parents[1].glob("numpy.libs/*blas*.dll")]
        paths += [
            x for name in _CONDA_DLLS for x in Path(sys.base_prefix, "Library/bin").glob(name)
        ]
        yield from (ctypes.CDLL(x.name, handle=found) for x in paths if (found := loaded(x.name)))
    else:
        # A look-up in NumPy's core goes on to the libraries that it links.
        with suppress(KeyError, AttributeError, OSError):
            yield ctypes.CDLL(sys.modules["numpy._core._multiarray_umath"].__file__)


# Linux's control groups


@lru_cache(maxsize=1)
def _recent_quota(second: int) -> float:
    """A quota can change, but reading it takes as long as a small batch."""
    return cpu_quota()


def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """The cores' worth of time that the process's groups, and those above them, allow it."""
    quota = math.inf
    with suppress(OSError, ValueError):
        for folder in _cpu_groups(process):
            for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:  # v2 and v1
                with suppress(OSError, ValueError):  # no such file, or "max"
                    allowed, period = (
                        int(x) for name in names for x in _text(folder / name).split()
                    )
                    quota = min(quota, allowed / period) if allowed > 0 < period else quota
    return quota


def _cpu_groups(process: Path) -> Iterator[Path]:
    """The folders of those groups, as far up as they are mounted."""
    groups = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(process / "mountinfo").splitlines():
        place, _, source = line.partition(" - ")
        kind, *_, options = source.split(" ")
        if kind in groups and (kind == "cgroup2" or "cpu" in options.split(",")):
            root, mount = map(_unescaped, place.split(" ")[3:5])
            # A container may be told the host's name for its group, yet see that group as the top.
            steps = (
                groups[kind].relative_to(root).parts if groups[kind].is_relative_to(root) else ()
            )
            yield from (Path(mount, *steps[:depth]) for depth in range(len(steps) + 1))


def _text(path: Path) -> str:
    return os.fsdecode(path.read_bytes())


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
