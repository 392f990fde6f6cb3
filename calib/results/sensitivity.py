"""Prior sensitivity by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2024).

The priors, or the likelihood, are raised to a power just off 1, by weighting the draws. A
parameter's sensitivity is how far its distribution then moves, for each doubling of the power.
"""

import numpy as np
import pandas as pd

from calib.results.trace import Trace
from calib.support.compat import pareto_smooth

SENSITIVE = 0.05
_POWERS = (1 / 1.01, 1.01)
_FEWEST_DRAWS = 100


def _distance(draws: np.ndarray, weights: np.ndarray) -> float:
    """The cumulative Jensen-Shannon distance between the draws as they are and as weighted."""
    order = np.argsort(draws)
    widths = np.diff(draws[order])
    plain, weighted = np.arange(1, draws.size) / draws.size, np.cumsum(weights[order])[:-1]
    middle = (plain + weighted) / 2
    terms = plain * np.log2(plain / middle) + weighted * np.log2(weighted / middle)
    return float(np.sqrt(max(widths @ terms, 0) / (2 * widths @ middle))) if widths.any() else 0.0


def power_scaling(trace: Trace) -> pd.DataFrame | None:
    """By parameter: its sensitivity to the priors and to the likelihood, and what that suggests.

    None for a run that is approximate, very short, or without its priors' densities.
    """
    statistics = trace.groups["sample_stats"]
    if trace.approximate or "log_prior" not in statistics or statistics["lp"].size < _FEWEST_DRAWS:
        return None
    parts = {
        "prior": statistics["log_prior"].values.ravel(),
        "likelihood": trace.contribution_draws().sum(axis=1).to_numpy(),
    }
    draws = {name: values.ravel() for name, values in trace.draws().items()}
    names = pd.Index(draws, name="parameter")
    table = pd.DataFrame(0.0, names[~trace.is_step(names)], list(parts))
    for part, density in parts.items():
        if np.ptp(density) < 1e-9:
            continue
        logs, _ = pareto_smooth(np.outer(np.subtract(_POWERS, 1), density), 1.0)
        for name in table.index:
            moved = [max(_distance(s * draws[name], w) for s in (1, -1)) for w in np.exp(logs)]
            table.loc[name, part] = np.mean(moved) / np.log2(_POWERS[1])
    prior, likelihood = (table[part] >= SENSITIVE for part in parts)
    reading = ["prior and data may conflict", "the prior decides"]
    return table.assign(diagnosis=np.select([prior & likelihood, prior], reading, ""))
