"""Timing, with each library in a process of its own so that their thread pools do not fight."""

import math
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor


def best_time(call: Callable[[], object], patience: float) -> float:
    """The least time that a call takes, in seconds, when repeated for `patience` seconds."""
    best, deadline = math.inf, time.perf_counter() + patience
    while best == math.inf or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        best = min(best, time.perf_counter() - start)
    return best


def peak_memory(call: Callable[[], object]) -> int:
    """The most bytes in NumPy's arrays. SuperLU's own are not seen."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def process() -> ProcessPoolExecutor:
    """A fresh interpreter that runs what is submitted to it."""
    return ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))


def apart(function: Callable, *args: object) -> object:
    """function(*args), from a fresh interpreter."""
    with process() as pool:
        return pool.submit(function, *args).result()
