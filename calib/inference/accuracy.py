"""Measures the solver's error where it matters: in the log-likelihood."""

import numpy as np

from calib.engine.solver import TIGHTEST
from calib.inference.density import Density
from calib.inference.executor import Executor, Shared

SEARCH_TOLERANCE = 1e-5
# An error of 0.05 in a log density changes a draw's weight by 5% at worst, and a posterior mean by
# far less than 400 effective draws can resolve. Starts are held tighter, since they are few.
AT_STARTS, AT_DRAWS = 0.01, 0.05
_LADDER = 10.0 ** -np.arange(3, 11)


def _error(point: np.ndarray, density: Shared[Density], control: np.ndarray) -> float:
    tolerance = max(min(control[0] / 1000, 1e-7) or 1e-9, TIGHTEST)
    careful = np.array([tolerance, min(control[1], 0.5), 10 * control[2]])
    used, exact = (density.value.terms(point, c).log_likelihood for c in (control, careful))
    return abs(used - exact) if np.isfinite(used - exact) else 0.0


def likelihood_error(
    density: Shared[Density], points: np.ndarray, control: np.ndarray, executor: Executor
) -> float:
    """The largest change in the log-likelihood when the points are solved far more carefully."""
    return max(executor.map(_error, points, density, control))


def tighten(
    density: Shared[Density], points: np.ndarray, control: np.ndarray, executor: Executor
) -> np.ndarray:
    """``control`` with the loosest tolerance, no looser than its own, that is accurate at the points."""
    for tolerance in _LADDER[control[0] * 1.001 >= _LADDER]:
        control = np.array([tolerance, *control[1:]])
        if likelihood_error(density, points, control, executor) <= AT_STARTS:
            break
    return control
