"""Marks dated rows that were known only later, so that a back-test can leave them out.

A week's mean is dated by its first day, and a smoothed value has later ones in it. The mark is in
the pandas ``attrs``: a number of days for every row, or a dict with one for some ISO dates.
"""

from typing import Any

import numpy as np
import pandas as pd

DAYS_AHEAD = "calib_days_ahead"


def days_until_known(data: Any, dates: pd.DatetimeIndex) -> np.ndarray:
    ahead = getattr(data, "attrs", {}).get(DAYS_AHEAD, 0)
    if isinstance(ahead, dict):
        return np.array([ahead.get(date, 0) for date in dates.strftime("%Y-%m-%d")], dtype=int)
    return np.full(len(dates), ahead)
