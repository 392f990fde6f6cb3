"""The first and the last day that each value covers."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.cleaning.regularity import CHANGING, WEEKLY, reports_less_often
from calib.io.columns import Cells
from calib.io.messages import Messages, option
from calib.io.parsing import numerals, weeks
from calib.io.parsing.period_labels import unit_named
from calib.io.query import BETWEEN_REPORTS, Query
from calib.io.tables.records import Records
from calib.support.periods import DAY, MONTHS_IN, lengths, of_calendar, whole_months

_NAMED = {
    "week_ending": re.compile(r"week[\W_]*end(ing|[\W_]*date)|week[\W_]+end|end[\W_]*of[\W_]*week"),
    "week": re.compile(r"week[\W_]*(start|begin|commenc)|start[\W_]*of[\W_]*week"),
}


@dataclass(frozen=True)
class Periods:
    """For each entry. All are ``months`` long, or else ``days``; both are 0 where they differ.

    While there is a ``doubt``, each entry is given the day of its date.
    """

    first: np.ndarray
    last: np.ndarray
    days: int = 0
    months: int = 0
    doubt: str | None = None
    is_presumed: bool = False  # To be daily, which neither the file nor the user has said.


def find_periods(records: Records, query: Query, messages: Messages) -> Periods:
    """By what the file states, what the user says, or else how the dates are spaced."""
    dates, name = records.dates.first, records.values.table.name
    if _states_its_periods(records):
        return _as_stated(records, query, messages)
    if query.period in BETWEEN_REPORTS:
        return Periods(dates, dates)
    if query.period is not None:
        return _of_length(records, query.period, query, messages)
    distinct = np.sort(pd.unique(dates))
    # Some files have a row for every day, and a value in one row of seven.
    if not query.count:
        valued = np.sort(pd.unique(dates[~numerals.are_missing(records.values)]))
        if _weekly_stretch(np.diff(valued).astype(int)) is not None:
            distinct = valued
    if query.week and not (query.resample and len(_weekdays(distinct)) > 1):
        return _of_length(
            records, _by_weekday(distinct, query.week, name, messages), query, messages
        )
    # Many series went from daily to weekly reports, so judge only the part that was asked for.
    asked = distinct[query.holds(distinct, distinct)]
    distinct = asked if len(asked) > 2 else distinct
    if period := _named(distinct, records.date_name):
        messages.notes.append(f"Took the period {period!r} from the name {records.date_name!r}.")
        return _of_length(records, period, query, messages)
    if doubt := _doubt(distinct, name, query, messages):
        messages.object(doubt := f"{name} has {doubt}")
    return Periods(dates, dates, 1, doubt=doubt, is_presumed=not doubt)


def _states_its_periods(records: Records) -> bool:
    """A daily index says nothing of a column that is mostly blank."""
    dates = records.dates
    if dates.last is None:
        return False
    if (dates.last > dates.first).any() or not (
        blank := numerals.are_missing(records.values)
    ).any():
        return True
    rows = pd.DataFrame({"date": dates.first, "stratum": records.stratum_numbers})
    return not reports_less_often(rows[~blank].drop_duplicates().sort_values(["stratum", "date"]))


def _as_stated(records: Records, query: Query, messages: Messages) -> Periods:
    first, last, name = records.dates.first, records.dates.last, records.values.table.name
    assert last is not None
    spans, months = lengths(first, last), whole_months(first, last)
    days = 0 if months or np.ptp(spans) else int(spans[0])
    own = f"{counted(months, 'month')}" if months else f"{counted(days, 'day')}" if days else "days"
    if records.dates.unit == "month" and query.period in ("quarter", "year"):
        return _of_length(records, str(query.period), query, messages)
    agreeing = {
        days,
        {1: "day", 7: "week"}.get(days),
        *(k for k in MONTHS_IN if MONTHS_IN[k] == months),
    }
    if query.period is not None and query.period not in agreeing:
        raise DataError(
            f"{name} states its own periods, of {own}. Leave out {option('period', query.period)}. "
            "To add them up into longer ones, use --resample."
        )
    distinct = np.unique(first.astype("datetime64[M]") if months else first)
    steps = np.diff(distinct).astype(int) // (months or days or 1)
    is_spaced = len(steps) > 2 and steps[0] > 1 and not np.ptp(steps) and records.dates.unit
    if is_spaced and query.period is None and not (query.cumulative or query.total or query.absent):
        messages.warnings.append(
            f"{name} has a row for only one {records.dates.unit} in {steps[0]}, and each was taken "
            f"to cover just that {records.dates.unit}. State what a row covers with --period."
        )
    return Periods(first, last, days, months)


def _of_length(records: Records, period: str | int, query: Query, messages: Messages) -> Periods:
    dates = records.dates.first
    if period not in MONTHS_IN:
        days = period if isinstance(period, int) else 1 if period == "day" else 7
        first = dates - 6 * (period == "week_ending") * DAY
        return Periods(first, first + (days - 1) * DAY, days)
    months = MONTHS_IN[str(period)]
    first, last = of_calendar(dates, months)
    if query.count:
        return Periods(first, last, months=months)
    rows = pd.DataFrame({"stratum": records.stratum_numbers, "first": first, "date": dates})
    rows = rows[~numerals.are_missing(records.values) & query.holds(first, last)]
    if (again := rows.drop_duplicates().duplicated(["stratum", "first"])).any():
        raise DataError(
            f"{records.values.place(again.idxmax())} is for {dates[again.idxmax()]}, in a {period} "
            "that has another date already. --period describes the file, and adds nothing up: to "
            f"add days into {period}s, use {option('resample', period)}."
        )
    ends = dates if records.dates.last is None else records.dates.last
    if (inside := (dates != first) & (ends != last))[rows.index].any():
        at = rows.index[inside[rows.index].argmax()]
        (messages.notes if months == 1 else messages.warnings).append(
            f"{records.values.place(at)} is for {dates[at]}, and was taken to cover the calendar "
            f"{period} from {first[at]}. Give {option('period', 'until_next')} if each "
            f"starts on its date instead, or {option('period', 'since_previous')} if it ends there."
        )
    return Periods(first, last, months=months)


def _calendar_unit(dates: np.ndarray) -> str | None:
    """The month, quarter or year of which the dates seem to be one each."""
    months = dates.astype("datetime64[M]")
    steps, gaps = np.diff(months).astype(int), np.diff(dates).astype(int)
    at_an_edge = (dates == months).all() or (dates == of_calendar(dates, 1)[1]).all()
    for unit, count in reversed(MONTHS_IN.items()):
        if steps.all() and not (steps % count).any():
            is_spaced = np.mean(np.abs(gaps - 30.4 * count) < 2.5) > 0.8
            return unit if at_an_edge or is_spaced else None
    return "month" if np.mean((gaps > 28) & (gaps <= 31)) > 0.7 else None


def _is_weekly(gaps: np.ndarray) -> bool:
    return bool(len(gaps)) and np.bincount(gaps).argmax() == 7 and not (gaps % 7).any()


def _named(dates: np.ndarray, name: str) -> str | None:
    """The period that a column's name gives, if the dates' spacing agrees."""
    if _is_weekly(np.diff(dates).astype(int)):
        return next((p for p, pattern in _NAMED.items() if pattern.search(name.lower())), None)
    unit = _calendar_unit(dates) if len(dates) > 1 else None
    return unit if unit == unit_named(name) else None


def _doubt(dates: np.ndarray, name: str, query: Query, messages: Messages) -> str | None:
    """Why the dates may not stand for one day each, and how to settle it."""
    gaps = np.diff(dates).astype(int)
    if not len(gaps):
        is_plain = query.total or query.count
        return None if is_plain else "a single date. Say what it covers with --period."
    unit, daily = _calendar_unit(dates), option("period", "day")
    if query.cumulative:
        if unit and (dates == dates.astype("datetime64[M]")).all():
            return (
                f"running totals dated by the first days of {unit}s. Give {option('period', unit)} "
                f"if each includes its {unit}, or {daily} if it is the total on that day."
            )
        if _is_weekly(gaps):
            messages.notes.append(
                "Each total was taken to be that at the end of its date. If the date starts a week "
                f"that the total includes, give {option('period', 'week')}."
            )
        return None
    if _is_weekly(gaps) or (query.absent == "zero" and len(gaps) > 2 and not (gaps % 7).any()):
        return f"dates 7 days apart. Say what a value covers: {WEEKLY}, or --period day."
    if unit and (len(gaps) > 1 or not (query.total or query.count)):
        return (
            f"{unit}ly dates. Give {option('period', unit)} if each value covers its {unit}, or "
            f"{daily} if it is one day's."
        )
    if query.count or query.total:
        messages.notes.append("Each row was taken to belong to the day of its date.")
        return None
    if query.absent == "zero" and np.gcd.reduce(gaps) == 1:
        return None
    if (turn := _weekly_stretch(gaps)) is not None and (gaps == 1).any():
        return (
            f"daily dates, but weekly ones from {dates[turn]}. {CHANGING} Or choose one part with "
            f"--since or --until, or give {daily} if every value is one day's."
        )
    if np.mean(gaps == 1) >= 0.5:
        _warn_of_weekends(dates, query, name, messages)
        return None
    return (
        f"dates that are mostly not consecutive. If each value is one day's, give {daily}, and "
        f"{option('absent', 'zero')} too if the days with no row had no cases. {CHANGING} "
        f"Otherwise give --period a number of days from each date, {WEEKLY}."
    )


def between_reports(
    frame: pd.DataFrame, query: Query, cells: Cells, messages: Messages
) -> pd.DataFrame:
    """Stretch each value back to the report before it, or on to the next."""
    way = 1 if query.period == "since_previous" else -1

    def days_to_neighbour(rows: pd.DataFrame) -> pd.Series:
        return rows.groupby("stratum")["date"].diff(way).dt.days.abs()

    # A blank among weekly rows is a week that is missing. Among daily rows it is no report.
    gaps = days_to_neighbour(frame)
    is_silent = frame["value"].isna() & (gaps.fillna(1) == 1)
    if (is_silent & frame["asked"]).any():
        messages.warnings.append(
            f"{cells.place(frame['entry'][is_silent & frame['asked']].iloc[0])} is blank "
            f"({counted((is_silent & frame['asked']).sum(), 'such day')}), and was taken as a day "
            f"without a report, whose cases are in the {'next' if way > 0 else 'previous'} value."
        )
    frame = frame[~is_silent]
    days = days_to_neighbour(frame)
    near, further = (days.groupby(frame["stratum"]).shift(-way * step) for step in (1, 2))
    is_at_edge = frame["date"].dt.is_month_end if way > 0 else frame["date"].dt.is_month_start
    is_monthly = is_at_edge & near.between(28, 31) & further.between(28, 31)
    usual = near.where((near == further) & (near < 28)).mask(
        is_monthly, frame["date"].dt.days_in_month
    )
    if (lost := days.isna() & usual.isna() & frame["asked"]).any():
        messages.notes.append(
            f"Left out the value of {frame['date'][lost].iloc[0]:%Y-%m-%d}, because the file does "
            f"not show when its period {'begins' if way > 0 else 'ends'}."
        )
    days = days.fillna(usual)
    frame, extra = frame[days.notna()], pd.to_timedelta(days.dropna() - 1, "D")
    first, last = frame["date"] - extra * int(way > 0), frame["date"] + extra * int(way < 0)
    asked = query.holds(first.to_numpy(), last.to_numpy())
    return frame.assign(date=first, first=first, last=last, asked=asked)


def refuse_overlap(frame: pd.DataFrame, query: Query, cells: Cells) -> None:
    before = frame.groupby("stratum")[["first", "last"]].shift()
    if not (close := frame["first"] <= before["last"]).any():
        return
    at = close.idxmax()
    gap, days = ((end[at] - before["first"][at]).days for end in (frame["first"], before["last"]))
    remedy = (
        "--period describes the file, and adds nothing up: correct it, or choose a part of the "
        "file with --since and --until. To add days into weeks, use --resample week."
        if query.period
        else "Counts must not share days. Correct the dates, or choose rows with --where."
    )
    raise DataError(
        f"{cells.place(frame['entry'][at])} is dated {counted(gap, 'day')} after the value before "
        f"it, but each is said to cover {days + 1}. {remedy}"
    )


def _weekly_stretch(gaps: np.ndarray) -> int | None:
    week = gaps == 7
    starts = np.flatnonzero(week[:-1] & week[1:])
    return int(starts[0]) if len(starts) else None


def _weekdays(dates: np.ndarray) -> set[int]:
    """Monday is 0."""
    return set(((dates.astype(int) + 3) % 7).tolist())


def _warn_of_weekends(dates: np.ndarray, query: Query, name: str, messages: Messages) -> None:
    if len(dates) >= 14 and len(_weekdays(dates)) < 7 and not query.absent:
        messages.warnings.append(
            f"{name} never has a row on some days of the week. Each value was taken as one "
            "day's, which is too high if it includes the days before it. If it does, give "
            f"{option('period', 'since_previous')}; if not, {option('absent', 'missing')}."
        )


def _by_weekday(dates: np.ndarray, system: str, name: str, messages: Messages) -> str:
    first = 0 if system == "iso" else 6
    for weekday, period, which in (
        (first, "week", "first"),
        ((first + 6) % 7, "week_ending", "last"),
    ):
        if _weekdays(dates) == {weekday}:
            messages.notes.append(f"The file gives the {which} days of {weeks.SYSTEMS[system]}.")
            return period
    raise DataError(
        f"{name} has dates that are neither all first nor all last days of "
        f"{weeks.SYSTEMS[system]}. Leave out --week. For weekly values use {WEEKLY}."
    )
