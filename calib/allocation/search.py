"""Finds the coverage that makes something least, for a given number of doses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from calib.allocation.groups import Groups

# From a coverage to a value and its gradient.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MOST_STEPS = 200
_SAME_VALUE = 1e-5


class Found(NamedTuple):
    coverage: np.ndarray
    value: float
    converged: bool


def spread(groups: Groups, count: int) -> list[np.ndarray]:
    """Starting points: equal coverage, and then random ones that are the same on every run."""
    size = len(groups.labels)
    return [np.full(size, 0.5), *np.random.default_rng(0).uniform(-0.5, 1.5, (count - 1, size))]


def least(
    objective: Objective,
    groups: Groups,
    uptake: float,
    starts: Sequence[np.ndarray],
    tolerance: float,
) -> Found:
    """The best of a descent from each start. It is never worse than a start."""
    found = [_descend(objective, groups, uptake, start, tolerance) for start in starts]
    best = min(found, key=lambda one: one.value)
    as_good = best.value + _SAME_VALUE * abs(best.value)
    return best._replace(converged=any(one.converged and one.value <= as_good for one in found))


def _descend(
    objective: Objective, groups: Groups, uptake: float, start: np.ndarray, tolerance: float
) -> Found:
    start = groups.nearest(start, uptake)
    first = objective(start)[0]
    scale, shares = abs(first) or 1.0, groups.shares

    # This keeps the order of values, and evens out the thousandfold range of an epidemic's size.
    def scaled(coverage: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(coverage.clip(groups.lower, groups.upper))
        floor = 1e-6 * scale
        return float(np.arcsinh(value / floor)), gradient / np.hypot(value, floor)

    doses = {"type": "eq", "fun": lambda v: shares @ v - uptake / 100, "jac": lambda _: shares}
    result = minimize(
        scaled,
        start,
        jac=True,
        method="SLSQP",
        bounds=Bounds(groups.lower, groups.upper),
        constraints=[doses],
        options={"ftol": tolerance, "maxiter": _MOST_STEPS},
    )
    end = groups.nearest(result.x, uptake)
    last = objective(end)[0]
    return Found(end, last, result.success) if last < first else Found(start, first, result.success)
