"""The dates of a run. Time is in days: day ``d`` covers [d, d + 1), and the first is day 0."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import CalibWarning, ModelError
from calib.support.time_zones import A_DAY_EARLY, is_utc, shifted_midnights

DateLike = str | datetime.date | np.datetime64
MOST_DAYS = 100 * 366


def as_date(value: Any, what: str) -> pd.Timestamp:
    """Text must be ISO 8601, because 01/02/2022 means different days to different people."""
    moment = _moment(value, what)
    if is_utc(moment.tzinfo):
        _warn_of_utc(pd.DatetimeIndex([moment.tz_localize(None)]), True, what)
    return moment.tz_localize(None).normalize()


def as_dates(values: Any, what: str) -> pd.DatetimeIndex:
    if isinstance(values, pd.DatetimeIndex) and not values.hasnans:
        times, in_utc = values.tz_localize(None), is_utc(values.tz)
    else:
        moments = [_moment(value, f"An entry in the dates of {what}") for value in values]
        times = pd.DatetimeIndex([moment.tz_localize(None) for moment in moments])
        in_utc = all(is_utc(moment.tzinfo) for moment in moments if moment.hour)
    _warn_of_utc(times, in_utc, f"A date of {what}")
    return times.normalize()


def _moment(value: Any, what: str) -> pd.Timestamp:
    is_iso = isinstance(value, str) and re.match(r"\d{4}-\d\d?-\d\d?($|[T ])", value.strip())
    if is_iso or isinstance(value, datetime.date | np.datetime64):
        try:
            moment = pd.Timestamp(value)
        except ValueError:
            moment = pd.NaT
        if moment is not pd.NaT and datetime.MINYEAR <= moment.year <= datetime.MAXYEAR:
            return moment
    raise ModelError(f"{what} is {value!r}, which is not a date. Write it as '2022-11-01'.")


def _warn_of_utc(times: pd.DatetimeIndex, in_utc: bool, what: str) -> None:
    if (shifted := shifted_midnights(times, in_utc)).any():
        written = f"{times[shifted][0]:%Y-%m-%d %H:%M}{' UTC' * in_utc}"
        warnings.warn(f"{what} is {written}. {A_DAY_EARLY}", CalibWarning, stacklevel=3)


class Calendar:
    def __init__(self, start: DateLike, end: DateLike) -> None:
        self.start, self.end = as_date(start, "start"), as_date(end, "end")
        self.days = (self.end - self.start).days + 1
        if not 1 <= self.days <= MOST_DAYS:
            raise ModelError(
                f"The run goes from {self}. The end must be on or after the start, and within "
                "100 years of it."
            )
        self.dates = pd.date_range(self.start, self.end, name="date")

    def __str__(self) -> str:
        return f"{self.start.date()} to {self.end.date()}"

    def days_to(self, dates: pd.DatetimeIndex) -> np.ndarray:
        return np.asarray((dates - self.start).days)

    def date_at(self, time: float) -> str:
        return str((self.start + pd.Timedelta(days=int(time))).date())
