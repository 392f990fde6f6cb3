"""Dated observations in any usual container, as one long table."""

import json
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from calib.errors import DataError, ModelError
from calib.io.cleaning.regularity import padded_with_zeros, regular_stretch
from calib.io.observations import Observations, is_reordered
from calib.model.symbols.calendar import as_dates
from calib.model.symbols.dimensions import has_rows
from calib.support.labels import Labelled
from calib.support.periods import MONTHS_IN, UNEVEN, length_of, of_calendar
from calib.support.stamps import is_plain

UNNAMED = "the columns"  # Stands for a dimension that the data does not name.
_DAY = pd.Timedelta(days=1)


def as_series(data: Any, what: str) -> pd.Series:
    """Numbers whose index has the dates as its first level, and strata as any others."""
    if isinstance(data, Observations):
        data = data.values
    elif isinstance(data, xr.DataArray):
        if "date" not in data.dims and "time" in data.coords and is_plain(data["time"]):
            data = data.rename(time="date")
        if "date" not in data.dims:
            raise DataError(f"{what} has no 'date' dimension. Rename the one that holds dates.")
        data = data.transpose("date", ...).to_series()
    elif isinstance(data, pd.DataFrame):
        names = [name or UNNAMED for name in data.columns.names]
        data = data.rename_axis(columns=names).stack(names, future_stack=True)
    elif isinstance(data, Mapping):
        data = pd.Series(data)
    if not isinstance(data, pd.Series):
        raise DataError(
            f"{what} is a {type(data).__name__}, which has no dates. Give a pandas Series indexed "
            "by date, a DataFrame with a column for each stratum, an xarray or a dict."
        )
    if "date" in data.index.names[1:]:
        data = data.reorder_levels(["date", *(n for n in data.index.names if n != "date")])
    numbers = pd.to_numeric(data, errors="coerce").astype(float)
    bad = np.isinf(numbers.to_numpy()) | (numbers.isna().to_numpy() & data.notna().to_numpy())
    if bad.any():
        raise DataError(
            f"{what} has {data[bad].iloc[0]!r} on {data.index[bad][0]}, which is not a number. "
            "Correct it, or mark it as missing with NaN."
        )
    return numbers


def windows(index: pd.Index, period: Any, what: str) -> tuple[pd.Index, ...]:
    """Each observation's own date, and the first and last days that it covers."""
    dates = index.get_level_values(0)
    if is_plain(getattr(dates, "left", dates)):
        return _times(dates, period, what)
    if isinstance(dates, pd.PeriodIndex | pd.IntervalIndex):
        if period is not None:
            raise DataError(f"{what} is indexed by its own periods. Leave out period=.")
        if isinstance(dates, pd.PeriodIndex):
            first, last = dates.start_time.normalize(), dates.end_time.normalize()
        else:
            first = _dates(dates.left, what) + _DAY * int(dates.open_left)
            last = _dates(dates.right, what) - _DAY * int(dates.open_right)
        if (last < first).any():
            raise DataError(f"{what} has an interval with no day in it. Use closed='both'.")
        return first, first, last
    dates = _dates(dates, what)
    if period == "week_ending":
        return dates, dates - 6 * _DAY, dates
    if period in MONTHS_IN:
        first, last = (pd.DatetimeIndex(end) for end in of_calendar(dates, MONTHS_IN[period]))
        return first, first, last
    days, months = length_of(period) or (1 if period is None else period, 0)
    if months:
        if (dates.day != 1).any():
            raise DataError(f"{what} has period={period!r}. Date each by the first of a month.")
        return dates, dates, dates + pd.DateOffset(months=months) - _DAY
    if not isinstance(days, Integral) or days < 1:
        raise DataError(
            f"{what} has period={period!r}. Use 'day', 'week' (dated by its first day), "
            "'week_ending', a number of days from each date, 'month', 'quarter' or 'year'."
        )
    return dates, dates, dates + (int(days) - 1) * _DAY


def _times(index: pd.Index, period: Any, what: str) -> tuple[pd.Index, ...]:
    """For data without dates: when each begins, twice, and when it ends, if that is known yet."""
    begins = ends = pd.Index(getattr(index, "left", index), dtype=float)
    if isinstance(index, pd.IntervalIndex):
        ends = pd.Index(index.right, dtype=float)
        if period is not None or index.closed == "both" or not (begins < ends).all():
            raise DataError(
                f"{what} is indexed by intervals of time. Give each a length, close it on one side "
                "only, and leave out period=."
            )
    elif isinstance(period, Real) and 0 < float(period) < np.inf:
        ends = begins + period
    elif not isinstance(period, str | None):
        raise DataError(f"{what} has period={period!r}. Give a positive length.")
    if not np.isfinite(begins + ends).all():
        raise DataError(f"{what} has a time that is not a number. Correct it, or drop the row.")
    return begins, begins, ends


def _dates(values: pd.Index, what: str) -> pd.DatetimeIndex:
    try:
        return as_dates(values, what[0].lower() + what[1:])
    except ModelError as error:
        raise DataError(str(error)) from None


def of_other_lengths(data: Any, dates: pd.DatetimeIndex, days: np.ndarray) -> np.ndarray:
    """Which of a reader's bare ``values`` are known to cover other than these numbers of days."""
    known = json.loads(getattr(data, "attrs", {}).get(UNEVEN, "{}"))
    if not known or is_plain(dates):
        return np.zeros(len(dates), bool)
    own = dates.strftime("%Y-%m-%d").map(known).to_numpy(float)
    return np.asarray(~np.isnan(own) & (own != days))


def daily_doubts(series: pd.Series, dates: pd.DatetimeIndex, what: str) -> list[str]:
    """For counts with no stated period. Refuses them if they look like longer totals, or warns."""
    remedy = (
        "Say what each value covers: period='week' (dated by its first day), 'week_ending', a "
        "number of days, 'month', or 'day'."
    )
    gaps = np.diff(dates.unique().sort_values()) / np.timedelta64(1, "D")
    if gaps.size and np.median(gaps) > 1 and (gaps == 1).mean() < 0.25:
        raise DataError(f"{what} has dates about {np.median(gaps):.0f} days apart. {remedy}")
    levels = [series.index.get_level_values(i) for i in range(1, series.index.nlevels)]
    found = []
    if dates.nunique() >= 7 and dates.day_of_week.nunique() <= 5:
        found.append(
            f"{what} never has a value on some days of the week, and each is taken as one day's. "
            "If "
            "the next value includes those days, give it what read_series returned, or index the "
            "data by intervals. If not, give period='day'."
        )
    for _, own in series.set_axis(dates).groupby(levels or np.zeros(len(series))):
        own = own.dropna().groupby(level=0).sum()
        if stretch := regular_stretch(own.index):
            raise DataError(
                f"{what} has values about {stretch[1]} days apart from {stretch[0]:%Y-%m-%d}. "
                f"{remedy} If that changes, index the data by intervals, or make two targets."
            )
        if (since := padded_with_zeros(own)) is not None:
            found.append(
                f"{what} has regular values between zeros from {since:%Y-%m-%d}, but is taken as "
                f"daily. If those are totals of several days, drop the zeros. {remedy}"
            )
    return found[:1]


def beside(data: Any, series: pd.Series, values: Any, what: str) -> np.ndarray:
    """One known number for each observation, matched by date and stratum where it has them.

    ``series`` is the ``data`` as a long table. A plain array is laid out as the data are.
    """
    if not isinstance(values, Observations | pd.Series | pd.DataFrame | xr.DataArray | Mapping):
        if has_rows(values, Labelled):
            raise DataError(f"{what} is a list of labelled rows. Give a DataFrame, with dates.")
        array = np.asarray(values, dtype=float)
        if not array.ndim:
            return np.broadcast_to(array, len(series))
        values = _like(data, series, array, what)
    other = as_series(values, what)
    if other.index.nlevels > 2 and set(other.index.names[1:]) == set(series.index.names[1:]):
        order = [other.index.names.index(name) for name in series.index.names[1:]]
        other = other.reorder_levels([0, *order]) if len(set(order)) == len(order) else other
    if not other.index.equals(series.index):
        if other.index.has_duplicates or other.index.nlevels != series.index.nlevels:
            raise DataError(f"{what} cannot be matched with the data. Give both the same index.")
        other = other.reindex(series.index)
    return other.to_numpy()


def _like(data: Any, series: pd.Series, array: np.ndarray, what: str) -> Any:
    if array.size != len(series):
        raise DataError(f"{what} has {array.size} values, for {len(series)} observations.")
    shape = data.shape if isinstance(data, pd.DataFrame | xr.DataArray) else series.shape
    if is_reordered(data) or array.squeeze().shape != np.empty(shape).squeeze().shape:
        raise DataError(
            f"{what} is a plain array, and it is not clear which observation each number belongs "
            "to. Give it with the same dates and strata as the data, as a pandas object."
        )
    if isinstance(data, xr.DataArray):
        return data.copy(data=array.reshape(shape))
    return pd.Series(array.ravel(), series.index)
