"""A run's unit of time, and the periods for which it has outputs.

Time counts from the start, in days, weeks or calendar months. In years it is the calendar year as
a decimal. A day begins at its midnight, so in days, day ``d`` covers [d, d + 1).
"""

import datetime
import re
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import CalibWarning, ModelError
from calib.model.symbols.units import DAYS_IN
from calib.support.periods import DAY, as_days, length_of
from calib.support.stamps import is_plain, written
from calib.support.time_zones import A_DAY_EARLY, is_utc, shifted_midnights

DateLike = str | datetime.date | np.datetime64
MOST_DAYS = 1000 * 366
_NEAR = 1e-6  # Of a period: times that are closer to its edge are on it.
_CALENDAR_UNITS = {"months": "M", "years": "Y"}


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
    """Period ``i`` is dated ``dates[i]``, and lasts from the time ``edges[i]`` to the next.

    The run ends with the period that holds ``end``. ``step`` is a period's usual length in the
    unit. Stamps are dates here, and numbers in a `Timeline`.
    """

    has_dates = True
    start: Any
    end: Any

    def __init__(self, start: Any, end: Any, unit: str = "days", every: Any = "day") -> None:
        self.unit, self.every = unit, every
        if not (length := length_of(every)):
            raise ModelError(
                f"every is {every!r}. Give 'day', 'week', 'month', 'quarter' or 'year', or text "
                "such as '14 days' or '5 years'."
            )
        self._days, self._months = length
        self.step = (self._days + self._months * DAYS_IN["months"]) / DAYS_IN[unit]
        self.start, self.end = self.stamp(start, "start"), self.stamp(end, "end", last=True)
        first, last = as_days(self.start), as_days(self.end)
        if not 0 <= (last - first) // DAY < MOST_DAYS or self.step * DAYS_IN[unit] > MOST_DAYS:
            raise ModelError(
                f"The run goes from {self}. The end must be on or after the start, and within "
                "1,000 years of it."
            )
        if (self._months or unit == "months") and self.start.day != 1:
            raise ModelError(
                f"A run in whole months or years starts on the first of a month, and not on "
                f"{written(self.start)}. Move its start."
            )
        kind = "datetime64[M]" if self._months else "datetime64[D]"
        gone = (last.astype(kind) - first.astype(kind)).astype(int)
        self.size = int(gone // (self._days or self._months)) + 1
        days = self._first_days(np.arange(self.size + 1))
        self.edges, self.end = self.times(days), self._dated(days[-1] - DAY)
        is_usual = self._days == 1 and pd.Timestamp.min < self.start <= self.end < pd.Timestamp.max
        self.dates = (
            pd.date_range(self.start, periods=self.size) if is_usual else self._dated(days[:-1])
        )
        self.dates.name = "date"

    def __str__(self) -> str:
        return f"{written(self.start)} to {written(self.end)}"

    def _first_days(self, periods: Any) -> np.ndarray:
        if not self._months:
            return np.asarray(as_days(self.start) + periods * self._days * DAY)
        months = np.asarray(periods * self._months).astype("timedelta64[M]")
        return as_days(as_days(self.start).astype("datetime64[M]") + months)

    @staticmethod
    def _dated(days: Any) -> Any:
        moments = np.asarray(days).astype("datetime64[us]")
        return pd.DatetimeIndex(moments) if moments.ndim else pd.Timestamp(moments[()])

    # What kind of run it is

    @property
    def is_daily(self) -> bool:
        return self.has_dates and self.unit == "days"

    @property
    def day(self) -> float | None:
        """A day's usual length in the unit, if that is known."""
        return 1 / DAYS_IN[self.unit]

    @property
    def moment(self) -> float:
        """The shortest time in which much is taken to happen: a day, or a hundredth of a period."""
        return min(self.day, self.step) if self.day else self.step / 100

    @property
    def period(self) -> str:
        """To go after "each"."""
        return str(self.every)

    @property
    def longest_step(self) -> float:
        """The solver's, unless a rate is bumpy."""
        return max(self.step, 1.0)

    @property
    def about(self) -> dict[str, Any] | None:
        """As plain data, without its extent. None for a daily one."""
        found = {"unit": self.unit, "every": self.every, "dated": self.has_dates}
        return None if self.is_daily else found

    def require_days(self, what: str, remedy: str, *, daily: bool = False) -> None:
        """For what is in days or, if it is ``daily``, also needs an output every day."""
        if self.unit != "days":
            runs = f"runs in {self.unit}" if self.unit else "does not say its unit of time"
            raise ModelError(f"{what} is for time in days, but this model {runs}. {remedy}")
        if daily and self.step != 1:
            raise ModelError(f"{what} is for daily outputs, but not those of this model. {remedy}")

    def periods_in(self, duration: Any, what: str) -> Any:
        """A year has no whole number of weeks, so a duration may be off by a hundredth of one."""
        if self.is_daily:
            return duration
        count = float(duration) / self.step if isinstance(duration, Real) else np.nan
        if not (count >= 0 and abs(count - np.rint(count)) <= min(0.01 * count, 0.1)):
            raise ModelError(
                f"{what} is {duration!r}. Give a duration in the model's unit that is a whole "
                f"number of its periods, each of which is {self.step:.4g} {self.unit}."
            )
        return int(np.rint(count))

    # From what users write to stamps

    def stamp(self, value: Any, what: str, *, last: bool = False) -> Any:
        """A month or a year stands for its first day, or else its ``last``."""
        text = value.strip() if isinstance(value, str) else ""
        if self.unit == "years" and (isinstance(value, Real) or re.fullmatch(r"\d+\.?\d*", text)):
            year = float(value)
            if not datetime.MINYEAR <= year < datetime.MAXYEAR:
                raise ModelError(f"{what} is {value!r}. Give a calendar year, such as 1990.")
            return self.last_before(year + (year % 1 == 0)) if last else self.at(year)
        if not self.is_daily and re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", text):
            month = np.datetime64(text)
            return self._dated(as_days(month + np.timedelta64(1, "M")) - DAY if last else month)
        return as_date(value, what)

    def stamps(self, values: Any, what: str) -> pd.Index:
        """Decimal years stay numbers."""
        if isinstance(values, pd.PeriodIndex) and not self.is_daily:
            return values.start_time
        if self.unit == "years" and all(isinstance(value, Real) for value in values):
            return pd.Index([self.time_of(value, f"A year of {what}") for value in values])
        return as_dates(values, what)

    def time_of(self, value: Any, what: str, *, last: bool = False) -> float:
        """When what the user wrote begins or, if it is a ``last`` day, is over."""
        stamp = self.stamp(value, what, last=last)
        if self.unit == "years" and re.fullmatch(r"\d+\.\d*[1-9]\d*", str(value).strip()):
            return float(value)  # Finer than a day.
        return float(self.after(stamp) if last else self.times(stamp))

    # Between stamps and times

    def times(self, stamps: Any) -> np.ndarray:
        """At which these days begin."""
        days, first = as_days(stamps), as_days(self.start)
        if is_plain(days):
            return days
        if self.unit not in _CALENDAR_UNITS:
            return np.asarray((days - first) / DAY / DAYS_IN[self.unit])
        whole = self._whole(days)
        part = (days - as_days(whole)) / (as_days(whole + self._one) - as_days(whole))
        return np.asarray(whole.astype(int) - self._zero + part)

    def _whole(self, days: np.ndarray) -> np.ndarray:
        return days.astype(f"datetime64[{_CALENDAR_UNITS[self.unit]}]")

    @property
    def _one(self) -> np.ndarray:
        return np.array(1, f"timedelta64[{_CALENDAR_UNITS[self.unit]}]")

    @property
    def _zero(self) -> int:
        """NumPy's number for the month or year in which the time is zero."""
        return -1970 if self.unit == "years" else int(self._whole(as_days(self.start)).astype(int))

    def after(self, stamps: Any) -> np.ndarray:
        """The times at which these days are over."""
        return self.times(as_days(stamps) + DAY)

    def at(self, times: Any) -> Any:
        """The days in which these times lie."""
        times = np.asarray(times, dtype=float)
        if self.unit in _CALENDAR_UNITS:
            code = _CALENDAR_UNITS[self.unit]
            whole = (np.floor(times).astype(int) + self._zero).astype(f"datetime64[{code}]")
            first = as_days(whole)
            days = times % 1 * ((as_days(whole + self._one) - first) / DAY)
        else:
            first, days = as_days(self.start), times * DAYS_IN[self.unit]
        return self._dated(first + np.floor(days + _NEAR).astype(int) * DAY)

    def last_before(self, time: float) -> Any:
        """The last day that has begun before this time."""
        return self.at(time - 10 * _NEAR / DAYS_IN[self.unit])

    def date_at(self, time: float) -> str:
        return written(self.at(time))

    # Periods

    def snapped(self, times: Any) -> np.ndarray:
        """With those that miss an edge only by rounding put on it."""
        nearest = self.edges[np.searchsorted(self.edges[:-1], times - _NEAR * self.step)]
        return np.where(np.abs(nearest - times) <= _NEAR * self.step, nearest, times)

    def are_edges(self, times: Any) -> np.ndarray:
        return np.isin(self.snapped(times), self.edges)

    def period_at(self, times: Any) -> np.ndarray:
        """Of the run's periods, those in which these times lie, or else the nearest."""
        return np.asarray(np.searchsorted(self.edges[1:-1], self.snapped(times), "right"))

    def period_before(self, times: Any) -> np.ndarray:
        """As `period_at`, except that an edge belongs to the period that it ends."""
        return np.asarray(np.searchsorted(self.edges[1:-1], self.snapped(times), "left"))

    def until(self, end: Any) -> "Calendar":
        return Calendar(self.start, end, self.unit, self.every)

    def resized(self, size: int) -> "Calendar":
        return self.until(self._dated(self._first_days(size - 1)))
