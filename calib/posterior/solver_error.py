"""Measures the solver's error where it matters: in the log-likelihood."""

import numpy as np

from calib.ode.options import TIGHTEST, Control
from calib.parallel.executor import Broadcast, Executor
from calib.posterior.density import Density

SEARCH_TOLERANCE = 1e-3
# An error of 0.05 in a log density changes a draw's weight by 5% at worst, and a posterior mean by
# far less than 400 effective draws can resolve. Starts are held tighter, since they are few.
AT_STARTS, AT_DRAWS = 0.01, 0.05
RELATIVE_AT_STARTS, RELATIVE_AT_DRAWS = 0.002, 0.01  # For ABC, which has no log density.
TOLERANCES = (3e-3, *(float(f"1e-{digits}") for digits in range(3, 11)))
_TYPICAL_DRAWS, _MOST_EXTREMES = 16, 40


def _error(
    point: np.ndarray, density: Broadcast[Density], control: Control, relative: bool
) -> float:
    tolerance = max(min(control.tolerance / 1000, 1e-6) or 1e-9, TIGHTEST)
    longest = control.longest_step / (2 if control.tolerance else 1)
    careful = Control(0, longest, 10 * control.most_steps).at(tolerance)
    used, exact = (density.value.terms(point, c) for c in (control, careful))
    gaps = [abs(used.log_likelihood - exact.log_likelihood)]
    if relative:
        pairs = [
            (a["model"], b["model"]) for a, b in zip(used.modelled, exact.modelled, strict=True)
        ]
        gaps = [np.mean(abs(a - b) / (abs(b) + 1e-3 * abs(b).max() + 1e-300)) for a, b in pairs]
    return float(max(gaps)) if np.isfinite(gaps).all() else 0.0


def to_check(points: np.ndarray) -> np.ndarray:
    """An even sample of draws, and those at which each parameter is least and greatest."""
    points = points.reshape(-1, points.shape[-1])
    typical = np.linspace(0, len(points) - 1, _TYPICAL_DRAWS).astype(int)
    extremes = np.column_stack([points.argmin(axis=0), points.argmax(axis=0)]).ravel()
    return points[np.union1d(typical, extremes[:_MOST_EXTREMES])]


def error(
    density: Broadcast[Density],
    points: np.ndarray,
    control: Control,
    executor: Executor,
    relative: bool = False,
) -> float:
    """The largest change when the points are solved far more carefully: in the log-likelihood,
    or else ``relative`` in a target's modelled values, on average."""
    return max(executor.map(_error, points, density, control, relative))


def tighten(
    density: Broadcast[Density],
    points: np.ndarray,
    control: Control,
    executor: Executor,
    relative: bool = False,
) -> Control:
    """The loosest tolerance, no looser than ``control``'s, that is accurate at these points."""
    allowed = RELATIVE_AT_STARTS if relative else AT_STARTS
    for tolerance in [t for t in TOLERANCES if t <= control.tolerance]:
        control = control.at(tolerance)
        if error(density, points, control, executor, relative) <= allowed:
            break
    return control
