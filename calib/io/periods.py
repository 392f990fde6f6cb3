"""How many days each value covers, and which of them its date names."""

import re
from dataclasses import dataclass

import numpy as np

from calib.errors import DataError
from calib.io import numerals, weeks
from calib.io.layouts import Records
from calib.io.remarks import Remarks, option
from calib.io.request import Request

_NAMED = {
    "week_ending": re.compile(r"week[\W_]*end(ing|[\W_]*date)|week[\W_]+end|end[\W_]*of[\W_]*week"),
    "week": re.compile(r"week[\W_]*(start|begin|commenc)|start[\W_]*of[\W_]*week"),
}
_WEEKLY = (
    f"{option('period', 'week')} if each date starts its week, "
    f"{option('period', 'week_ending')} if it ends it"
)


@dataclass(frozen=True)
class Period:
    days: int | None  # None while in doubt.
    step: int  # Days between neighbouring values when none is absent.
    shift: int = 0  # From a period's first day to the date that the file gives it.


def _stated(period: str | int) -> Period:
    days = period if isinstance(period, int) else 1 if period == "day" else 7
    return Period(days, days, 6 * (period == "week_ending"))


def within(first_days: np.ndarray, days: int, request: Request) -> np.ndarray:
    """Which periods lie wholly between ``since`` and ``until``."""
    inside = np.ones(len(first_days), bool)
    if request.since is not None:
        inside &= first_days >= request.since
    if request.until is not None:
        inside &= first_days + np.timedelta64(days - 1, "D") <= request.until
    return inside


def find_period(records: Records, request: Request, remarks: Remarks) -> Period:
    table = records.values.table
    if own := 7 if records.weekly else table.grid.days:
        if request.period is not None and _stated(request.period) != _stated(own):
            raise DataError(
                f"{table.name} states its own periods, of {own} days. Leave out "
                f"{option('period', request.period)}."
            )
        return _stated(own)
    dates = np.unique(records.dates)
    # Some files have a row for every day, and a value in one row of seven.
    if not request.count:
        valued = np.unique(records.dates[~records.values.map(numerals.is_missing)])
        if _weekly_stretch(np.diff(valued).astype(int)) is not None:
            dates = valued
    if request.period is not None:
        return _stated(request.period)
    if request.week:
        return _by_weekday(dates, request.week, table.name, remarks)

    # Many series went from daily to weekly reports, so judge only the part that was asked for.
    asked = dates[within(dates, 1, request)]
    dates = asked if len(asked) > 2 else dates
    gaps = np.diff(dates).astype(int)
    if not len(gaps):
        if request.total or request.count:
            return _stated(1)
        remarks.object(f"{table.name} has a single date. Say what it covers with --period.")
        return Period(None, 1)
    usual = int(np.bincount(gaps).argmax())
    weekly = usual == 7 and not (gaps % 7).any()
    for period, pattern in _NAMED.items():
        if weekly and pattern.search(records.date_name.lower()):
            remarks.notes.append(f"Took the period {period!r} from the name {records.date_name!r}.")
            return _stated(period)
    if weekly:
        doubt = f"dates 7 days apart. Say what a value covers: {_WEEKLY}, or --period day."
    elif request.count or request.total:
        remarks.notes.append("Each row was taken to belong to the day of its date.")
        return _stated(1)
    elif np.mean((gaps >= 28) & (gaps <= 31)) > 0.8:
        doubt = (
            "monthly dates. Monthly counts cannot be fitted, because months differ in length. "
            f"Use daily or weekly data, or {option('period', 'day')} if each is one day's value."
        )
    elif (turn := _weekly_stretch(gaps)) is not None and usual == 1 and not request.cumulative:
        doubt = (
            f"daily dates, but weekly ones from {dates[turn]}. Choose one part with --since or "
            f"--until, or give {option('period', 'day')} if every value is one day's."
        )
    elif np.mean(gaps == 1) >= 0.5 or (request.cumulative and usual == 1):
        _warn_of_weekends(dates, request, table.name, remarks)
        return _stated(1)
    else:
        doubt = (
            f"dates that are mostly not consecutive. Say what a value covers: "
            f"{option('period', 'day')}, a number of days from its date, {_WEEKLY}."
        )
    remarks.object(f"{table.name} has {doubt}")
    return Period(None, usual)


def _weekly_stretch(gaps: np.ndarray) -> int | None:
    week = gaps == 7
    starts = np.flatnonzero(week[:-1] & week[1:])
    return int(starts[0]) if len(starts) else None


def _weekdays(dates: np.ndarray) -> set[int]:
    """Monday is 0."""
    return set(((dates.astype(int) + 3) % 7).tolist())


def _warn_of_weekends(dates: np.ndarray, request: Request, name: str, remarks: Remarks) -> None:
    if len(dates) >= 14 and len(_weekdays(dates)) < 7 and not request.cumulative:
        remarks.warnings.append(
            f"{name} never has a row on some days of the week. Each value was taken as one "
            "day's, which is too high if it includes the days before it."
        )


def _by_weekday(dates: np.ndarray, system: str, name: str, remarks: Remarks) -> Period:
    first = 0 if system == "iso" else 6
    for weekday, period, which in (
        (first, "week", "first"),
        ((first + 6) % 7, "week_ending", "last"),
    ):
        if _weekdays(dates) == {weekday}:
            remarks.notes.append(f"The file gives the {which} days of {weeks.SYSTEMS[system]}.")
            return _stated(period)
    raise DataError(
        f"{name} has dates that are neither all first nor all last days of "
        f"{weeks.SYSTEMS[system]}. Leave out --week. For weekly values use {_WEEKLY}."
    )
