"""The days from which a back-test forecasts. ``ends`` are the last days of the observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, require_count
from calib.model.symbols.calendar import Calendar


def _span(ends: pd.DatetimeIndex) -> str:
    return f"The data run from {ends[0]:%Y-%m-%d} to {ends[-1]:%Y-%m-%d}"


def given_cutoffs(given: Any, calendar: Calendar) -> list[pd.Timestamp] | None:
    """Or None, if only their number is given."""
    if isinstance(given, int | np.integer):
        return None
    listed = given if isinstance(given, list | tuple | pd.Index) else [given]
    if not len(listed):
        raise DataError("A cut-off needs a date. Give one or more, or how many to choose.")
    return sorted({calendar.stamp(date, "A cut-off", last=True) for date in listed})


def require_data_around(cutoff: pd.Timestamp, ends: pd.DatetimeIndex) -> None:
    ends = ends.unique().sort_values()
    if len(ends) < 3 or not ends[2] <= cutoff < ends[-1]:
        raise DataError(
            f"{_span(ends)}. A cut-off needs three observations up to it, and one after."
        )


def spread_cutoffs(
    count: Any, days: int, ends: pd.DatetimeIndex, vintages: Sequence[pd.Timestamp]
) -> list[pd.Timestamp]:
    """Evenly over the second half. Of data with versions, they are days of publication."""
    require_count("cutoffs", count, 1)
    ends = ends.unique().sort_values()
    room = ends[ends <= ends[-1] - pd.Timedelta(days=days)]
    room = room[max(len(room) // 2, 2) :]
    if len(vintages) and len(room):
        published = pd.DatetimeIndex(vintages)
        room = published[(published >= room[0]) & (published <= room[-1])]
        if len(room) < count:
            raise DataError(
                f"{_span(ends)}. Their second half has {len(room)} versions from {days} days or "
                f"more before the end, too few for {count} cut-offs. Ask for fewer, or name them."
            )
    if len(room) < count:
        raise DataError(
            f"{_span(ends)}: too short for {count} cut-offs {days} days before the end."
        )
    return list(room[np.linspace(len(room) - 1, 0, int(count)).round().astype(int)[::-1]])
