"""A stamp says when: it is a date or, in a model without dates, a number.

Within calib both lie along the dimension ``date``. Users see the numbers along ``time``.
"""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

if TYPE_CHECKING:  # Reading a data file should not wait for it.
    import xarray as xr

Results = TypeVar("Results", "xr.Dataset", "xr.DataArray", pd.DataFrame)


def is_plain(stamps: Any) -> bool:
    return np.asarray(stamps).dtype.kind in "iuf"


def as_stamp(value: Any) -> Any:
    return float(value) if is_plain(value) else pd.Timestamp(value)


def written(stamp: Any) -> str:
    return f"{stamp:.12g}" if is_plain(stamp) else pd.Timestamp(stamp).date().isoformat()


def for_users(found: Results) -> Results:
    if isinstance(found, pd.DataFrame):
        is_timed = "date" in found and is_plain(found["date"])
        return found.rename(columns={"date": "time"}) if is_timed else found
    is_timed = "date" in found.coords and is_plain(found["date"])
    return found.rename(date="time") if is_timed else found
