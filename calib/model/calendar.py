"""The dates of a run. Time is in days: day ``d`` covers [d, d + 1), and the first is day 0."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import ModelError

DateLike = str | datetime.date | np.datetime64
_MOST_DAYS = 100 * 366


def as_date(value: Any, what: str) -> pd.Timestamp:
    """Text must be ISO 8601, because 01/02/2022 means different days to different people."""
    is_iso = isinstance(value, str) and re.match(r"\d{4}-\d\d?-\d\d?($|[T ])", value.strip())
    if is_iso or isinstance(value, datetime.date | np.datetime64):
        try:
            date = pd.Timestamp(value)
        except ValueError:
            date = pd.NaT
        if date is not pd.NaT:
            return date.tz_localize(None).normalize()
    raise ModelError(f"{what} is {value!r}, which is not a date. Write it as '2022-11-01'.")


def as_dates(values: Any, what: str) -> pd.DatetimeIndex:
    if isinstance(values, pd.DatetimeIndex) and not values.hasnans:
        return values.tz_localize(None).normalize()
    return pd.DatetimeIndex(
        [as_date(value, f"An entry in the dates of {what}") for value in values]
    )


class Calendar:
    def __init__(self, start: DateLike, end: DateLike) -> None:
        self.start, self.end = as_date(start, "start"), as_date(end, "end")
        self.days = (self.end - self.start).days + 1
        if not 1 <= self.days <= _MOST_DAYS:
            raise ModelError(
                f"The run goes from {self}. The end must be on or after the start, and within "
                "100 years of it."
            )
        self.dates = pd.date_range(self.start, self.end, name="date")

    def __str__(self) -> str:
        return f"{self.start:%Y-%m-%d} to {self.end:%Y-%m-%d}"

    def days_to(self, dates: pd.DatetimeIndex) -> np.ndarray:
        return np.asarray((dates - self.start).days)

    def date_at(self, time: float) -> str:
        return f"{self.start + pd.Timedelta(days=int(time)):%Y-%m-%d}"
