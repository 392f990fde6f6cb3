"""Prior sensitivity by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2024).

The priors, or the likelihood, are raised to a power just off 1, by weighting the draws. A
parameter's sensitivity is how far its distribution then moves, for each doubling of the power.
"""

import numpy as np
import pandas as pd

from calib.results.trace import Trace
from calib.support.compat import power_sensitivity

SENSITIVE = 0.05
_FEWEST_DRAWS = 100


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
    varied = [name for name in table.index if np.ptp(draws[name]) > 0]
    for part, density in parts.items():
        # A chain that sticks repeats one value, and no tail can be fitted to that.
        density = density + 1e-9 * np.ptp(density) * np.linspace(0, 1, density.size)
        if np.ptp(density) > 1e-9 and varied:
            columns = np.column_stack([draws[name] for name in varied])
            table.loc[varied, part] = power_sensitivity(columns, density)
    prior, likelihood = (table[part] >= SENSITIVE for part in parts)
    reading = ["prior and data may conflict", "the prior decides"]
    return table.assign(diagnosis=np.select([prior & likelihood, prior], reading, ""))
