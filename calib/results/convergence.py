"""Whether chains have converged."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calib.support.compat import convergence

MOST_R_HAT, LEAST_ESS = 1.01, 400
MOST_DIVERGING = MOST_FAILED = 0.01  # As shares of iterations, and of solves.


def diagnose(draws: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
    """ESS and R-hat, for draws by chain, draw and name. One chain is judged by its two halves."""
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    rows = [
        convergence(column) if draws.shape[1] >= 4 and np.ptp(column) > 0 else (np.nan,) * 3
        for column in np.moveaxis(draws, 2, 0)
    ]
    return pd.DataFrame(rows, pd.Index(names, name="parameter"), ["ess_bulk", "ess_tail", "r_hat"])


def shortfalls(table: pd.DataFrame) -> list[str]:
    """Each criterion that is not met, with its worst parameter."""
    stuck = table.index[table.isna().any(axis=1)]
    if len(stuck):
        return [f"{stuck[0]} has too few distinct draws to judge"]
    found = []
    if table.r_hat.max() > MOST_R_HAT:
        found.append(
            f"R-hat is {table.r_hat.max():.3f} for {table.r_hat.idxmax()} (above {MOST_R_HAT})"
        )
    for column, label in (("ess_bulk", "bulk ESS"), ("ess_tail", "tail ESS")):
        if table[column].min() < LEAST_ESS:
            worst = f"{int(table[column].min())} for {table[column].idxmin()}"
            found.append(f"{label} is {worst} (below {LEAST_ESS})")
    return found


def growth_needed(table: pd.DataFrame) -> float:
    """By what factor to lengthen the chains before looking again."""
    ess = table[["ess_bulk", "ess_tail"]].fillna(1).to_numpy().min()
    return float(np.clip(1.05 * LEAST_ESS / ess, 1.15, 2))
