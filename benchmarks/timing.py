"""What the benchmarks share."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any


def use_one_core() -> None:
    """Pin this process and its children, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def seconds(function: Callable[[Any], Any], points: Sequence[Any], budget: float = 3.0) -> float:
    """The median time of a call, going round the points so that nothing can be remembered."""
    for point in points:
        function(point)
    times, deadline = [], time.perf_counter() + budget
    for point in cycle(points):
        start = time.perf_counter()
        function(point)
        times.append(time.perf_counter() - start)
        if start > deadline:
            break
    return statistics.median(times)


def header() -> str:
    import pymc

    return f"One core; Python {platform.python_version()}, PyMC {pymc.__version__}"
