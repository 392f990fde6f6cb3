"""When observations are made, and how they read a model that is not daily.

An observation means the same whatever the model's unit and periods: a level at a moment, or a total
or a mean over the time that it covers.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.model.language.quantity import Quantity, scope_of, tensor_of
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.kinds import OF_EVENTS, Kind, kind_of
from calib.model.symbols.scope import DayEnd, Filtered
from calib.model.symbols.spans import Method
from calib.model.symbols.units import DAYS_IN
from calib.support.periods import length_of, lengths
from calib.support.stamps import is_plain, written


class Timing(NamedTuple):
    """As a `Term` has them; and the times in the model. A moment ends as it begins."""

    dates: pd.Index
    first_days: pd.Index
    lengths: np.ndarray
    begins: np.ndarray
    ends: np.ndarray

    @property
    def are_moments(self) -> bool:
        return bool((self.begins == self.ends).all())


def timing_of(target: Any, calendar: Calendar, output: Quantity) -> Timing:
    scope, tensor, how = scope_of(output), tensor_of(output), target._aggregate.get("output")
    has_periods = not scope.is_instant(tensor)
    is_a_flow = how == "sum" or (kind_of(scope, tensor) in OF_EVENTS and how is None)
    if is_plain(target._dates):
        begins, ends = _of_numbers(target, calendar, has_periods or is_a_flow)
    else:
        begins, ends = _of_dates(target, calendar, output, has_periods or is_a_flow)
    if target._is_by_row and target._period is None:
        rows = calendar.period_at(begins)
        begins, ends = calendar.edges[[rows, rows + 1]] if has_periods else (begins, begins)
    if not (is_plain(target._dates) or target._is_by_row):
        days = lengths(target._first, target._last)
        return Timing(target._dates, target._first, days, begins, ends)
    first, after = calendar.at(begins), calendar.at(ends)
    days = (lengths(first, after) - 1).clip(1) if calendar.has_dates else ends - begins
    return Timing(first, first, days, begins, ends)


def _of_dates(
    target: Any, calendar: Calendar, output: Quantity, covers_time: bool
) -> tuple[np.ndarray, np.ndarray]:
    what, period = target._what, target._period
    if not calendar.has_dates:
        raise DataError(f"{what} has dates, but the model has none. Index the data by time.")
    if is_plain(period):
        raise DataError(
            f"{what} has period={period}, and the model runs in {calendar.unit}. Say the unit, as "
            f"in period='{period} days'."
        )
    begins, ends = calendar.times(target._first), calendar.after(target._last)
    if not (target._first == target._last).all() or target._is_by_row:
        return begins, ends
    if covers_time and not (target._is_stated or calendar.period == "day"):
        raise DataError(
            f"{what} does not say how long each value covers. Give period=, such as "
            f"{calendar.period!r}."
        )
    is_scaled = kind_of(scope_of(output), tensor_of(output)) == Kind.SCALED
    if target.counts_events and is_scaled and not (covers_time or "output" in target._aggregate):
        raise DataError(
            f"{what} has a multiple of a compartment, which may be a level or a rate in "
            f"{calendar.unit}. Pass aggregate='mean' for a level, or aggregate='sum' to add up a "
            "rate over each day."
        )
    return begins, ends if covers_time else begins


def _of_numbers(
    target: Any, calendar: Calendar, covers_time: bool
) -> tuple[np.ndarray, np.ndarray]:
    what, period = target._what, target._period
    begins, ends = np.asarray(target._first), np.asarray(target._last)
    in_years = calendar.has_dates and calendar.unit == "years"
    if calendar.has_dates and not in_years:
        raise DataError(
            f"{what} is indexed by {begins[0]:g}, which is not a date. Write it as '2022-11-01'."
        )
    if isinstance(period, str):
        days, months = length_of(period) or (0, 0)
        if (
            calendar.unit not in DAYS_IN
            or not days + months
            or (in_years and (days or months % 12))
        ):
            raise DataError(
                f"{what} is indexed by numbers, so period={period!r} is in doubt. Give a number in "
                "the model's unit, or index the data by dates."
            )
        ends = begins + (days + months * DAYS_IN["months"]) / DAYS_IN[calendar.unit]
    elif covers_time and not (target._is_stated or target._is_by_row):
        if not in_years or (begins % 1).any():
            raise DataError(
                f"{what} does not say what time each value covers. Give period=, which is how long "
                "it lasts from its own time on; or index the data by intervals, as "
                "pandas.IntervalIndex.from_breaks(times) does for counts since the last report."
            )
        ends = begins + 1
    target._require_no_overlap(begins, ends - 0.02 * (ends - begins))  # Decimals may be rounded.
    return begins, ends


def method_for(what: str, quantity: Quantity, timing: Timing, lag: float, adds: bool) -> Method:
    """Refuses a quantity that has no value for such observations."""
    scope, tensor = scope_of(quantity), tensor_of(quantity)
    calendar = scope.calendar
    if scope.is_instant(tensor):
        return "instant" if timing.are_moments or not scope.varies(tensor) else "integral"
    is_whole = calendar.are_edges(timing.begins - lag) & calendar.are_edges(timing.ends - lag)
    is_whole &= timing.begins < timing.ends
    has_parts = not any(isinstance(m, Filtered | DayEnd) for _, m in scope.symbols_in([tensor]))
    has_parts &= kind_of(scope, tensor) == Kind.COUNT and not timing.are_moments
    if not (is_whole.all() or (has_parts and adds)):
        raise DataError(
            f"{what} has one value each {calendar.period}, but the observation of "
            f"{written(timing.dates[np.argmin(is_whole)])}{', after its lag,' * bool(lag)} does "
            "not cover whole periods. Check its period=, or give the model other periods with "
            "every=."
        )
    return "periods"


def are_single(timing: Timing, calendar: Calendar, lag: float) -> bool:
    """Whether each is just one of the model's periods."""
    begins, ends = timing.begins - lag, timing.ends - lag
    is_one = calendar.period_at(begins) == calendar.period_before(ends)
    return bool((is_one & calendar.are_edges(begins) & calendar.are_edges(ends)).all())
