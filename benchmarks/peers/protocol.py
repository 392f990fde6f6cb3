"""What passes between the benchmark driver and a peer, and how a peer is timed.

A peer runs in an environment of its own, as ``python PEER.py PROBLEM.npz RESULT.json``. It reads
a `Problem` and writes a JSON object:

``compile_seconds``
    From the loaded problem to the first log-likelihood: building, tracing, compiling and one
    evaluation. Imports are not counted.
``seconds``
    The median time of one log-likelihood, cycling through the points.
``terms``
    For each point, an object with ``cases``, ``deaths`` and ``seroprevalence``.
``outputs``
    For the first point, the daily series that the terms compare with data; null where undefined.
``versions``
    Python and the libraries that do the work.

A peer with a gradient adds ``gradient_compile_seconds`` and ``gradient_seconds``, both for the
value and gradient together, and ``gradients``: for each point, the derivatives of the sum of the
terms on the natural scale, as a list in the order of ``parameter_names``.
"""

import argparse
import json
import platform
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

TIMING_SECONDS = 3.0

Evaluate = Callable[[np.ndarray], Any]


@dataclass(frozen=True)
class Problem:
    """The arrays of PROBLEM.npz. Times are days since 31 December 2019."""

    population: np.ndarray  # (age, patch): Western Australia, then the rest
    home: np.ndarray  # (age at risk, age of contact), as are the next three
    school: np.ndarray
    work: np.ndarray
    other_locations: np.ndarray
    mobility_t: np.ndarray
    mobility_work: np.ndarray  # already squared, as is the next
    mobility_other: np.ndarray
    testing_t: np.ndarray
    testing_ratio: np.ndarray  # relative to the first
    ifr: np.ndarray
    cases_t: np.ndarray
    cases: np.ndarray
    deaths_t: np.ndarray
    deaths: np.ndarray
    sero_t: np.ndarray
    sero_a: np.ndarray
    sero_b: np.ndarray
    parameter_names: np.ndarray
    parameter_values: np.ndarray  # (point, parameter)

    def named(self, point: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(self.parameter_names.tolist(), point, strict=True))


def read_command_line(description: str | None) -> tuple[Problem, Path]:
    """Return the problem, and where its result should go."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("problem", type=Path, help="the .npz file to read")
    parser.add_argument("result", type=Path, help="the .json file to write")
    arguments = parser.parse_args()
    names = [field.name for field in fields(Problem)]
    with np.load(arguments.problem) as arrays:
        if missing := [name for name in names if name not in arrays]:
            parser.error(f"{arguments.problem} lacks these arrays: {', '.join(missing)}")
        return Problem(**{name: arrays[name] for name in names}), arguments.result


def time_compilation(build: Callable[[], Evaluate], point: np.ndarray) -> tuple[Evaluate, float]:
    """Return the function that `build` makes, and the seconds until its first result."""
    start = time.perf_counter()
    evaluate = build()
    jax.block_until_ready(evaluate(point))
    return evaluate, time.perf_counter() - start


def median_seconds(evaluate: Evaluate, points: np.ndarray) -> float:
    """Time whole passes through the points, since an adaptive solver's cost depends on them."""
    for point in points:
        jax.block_until_ready(evaluate(point))
    durations: list[float] = []
    deadline = time.perf_counter() + TIMING_SECONDS
    while time.perf_counter() < deadline:
        for point in points:
            start = time.perf_counter()
            jax.block_until_ready(evaluate(point))
            durations.append(time.perf_counter() - start)
    return statistics.median(durations)


def measure_value(build: Callable[[], Evaluate], points: np.ndarray) -> dict[str, Any]:
    """Measure a function from a point to its likelihood terms and its outputs."""
    evaluate, compile_seconds = time_compilation(build, points[0])
    return {
        "compile_seconds": compile_seconds,
        "seconds": median_seconds(evaluate, points),
        "terms": [evaluate(point)[0] for point in points],
        "outputs": evaluate(points[0])[1],
    }


def measure_gradient(build: Callable[[], Evaluate], points: np.ndarray) -> dict[str, Any]:
    """Measure a function from a point to its log-likelihood and the gradient of that."""
    evaluate, compile_seconds = time_compilation(build, points[0])
    return {
        "gradient_compile_seconds": compile_seconds,
        "gradient_seconds": median_seconds(evaluate, points),
        "gradients": [evaluate(point)[1] for point in points],
    }


def write_result(path: Path, measurements: dict[str, Any], packages: Iterable[str]) -> None:
    versions = {"python": platform.python_version()} | {name: version(name) for name in packages}
    result = jax.tree_util.tree_map(_plain, measurements) | {"versions": versions}
    path.write_text(json.dumps(result, allow_nan=False) + "\n", encoding="utf-8")


def _plain(values: Any) -> Any:
    """Turn a number or array into what JSON can hold, which excludes NaN and infinity."""
    return np.where(np.isfinite(values), values, None).tolist()
