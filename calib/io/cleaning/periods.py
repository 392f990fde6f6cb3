"""How many days each value covers, and which of them its date names."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io.columns import Cells
from calib.io.messages import Messages, option
from calib.io.parsing import numerals, weeks
from calib.io.query import Query
from calib.io.tables.layouts import Records

_NAMED = {
    "week_ending": re.compile(r"week[\W_]*end(ing|[\W_]*date)|week[\W_]+end|end[\W_]*of[\W_]*week"),
    "week": re.compile(r"week[\W_]*(start|begin|commenc)|start[\W_]*of[\W_]*week"),
}
_WEEKLY = (
    f"{option('period', 'week')} if each date starts its week, "
    f"{option('period', 'week_ending')} if it ends it"
)
_BATCH = 10  # A count this large, between six zeros on either side, is no accident.


@dataclass(frozen=True)
class Period:
    days: int | None  # None while in doubt.
    step: int  # Days between neighbouring values when none is absent.
    shift: int = 0  # From a period's first day to the date that the file gives it.


def _stated(period: str | int) -> Period:
    days = period if isinstance(period, int) else 1 if period == "day" else 7
    return Period(days, days, 6 * (period == "week_ending"))


def within(first_days: np.ndarray, days: int, query: Query) -> np.ndarray:
    """Which periods lie wholly between ``since`` and ``until``."""
    inside = np.ones(len(first_days), bool)
    if query.since is not None:
        inside &= first_days >= query.since
    if query.until is not None:
        inside &= first_days + np.timedelta64(days - 1, "D") <= query.until
    return inside


def own_days(records: Records) -> int | None:
    """The period that the source states. A daily index says nothing of a mostly blank column."""
    days = 7 if records.weekly else records.values.table.grid.days
    if days == 1 and (blank := records.values.map(numerals.is_missing)).any():
        rows = pd.DataFrame({"date": records.dates, "stratum": records.stratum_numbers()})
        rows = rows[~blank].drop_duplicates().sort_values(["stratum", "date"])
        if any(_regular(_gaps(dates)).any() for _, dates in _by_stratum(rows)):
            return None
    return days


def find_period(records: Records, query: Query, messages: Messages) -> Period:
    table = records.values.table
    if own := own_days(records):
        if query.period is not None and _stated(query.period) != _stated(own):
            raise DataError(
                f"{table.name} states its own periods, of {own} days. Leave out "
                f"{option('period', query.period)}."
            )
        return _stated(own)
    dates = np.unique(records.dates)
    # Some files have a row for every day, and a value in one row of seven.
    if not query.count:
        valued = np.unique(records.dates[~records.values.map(numerals.is_missing)])
        if _weekly_stretch(np.diff(valued).astype(int)) is not None:
            dates = valued
    if query.period is not None:
        return _stated(query.period)
    if query.week:
        return _by_weekday(dates, query.week, table.name, messages)

    # Many series went from daily to weekly reports, so judge only the part that was asked for.
    asked = dates[within(dates, 1, query)]
    dates = asked if len(asked) > 2 else dates
    gaps = np.diff(dates).astype(int)
    if not len(gaps):
        if query.total or query.count:
            return _stated(1)
        messages.object(f"{table.name} has a single date. Say what it covers with --period.")
        return Period(None, 1)
    usual = int(np.bincount(gaps).argmax())
    weekly = usual == 7 and not (gaps % 7).any()
    for period, pattern in _NAMED.items():
        if weekly and pattern.search(records.date_name.lower()):
            messages.notes.append(
                f"Took the period {period!r} from the name {records.date_name!r}."
            )
            return _stated(period)
    if weekly:
        doubt = f"dates 7 days apart. Say what a value covers: {_WEEKLY}, or --period day."
    elif query.count or query.total:
        messages.notes.append("Each row was taken to belong to the day of its date.")
        return _stated(1)
    elif np.mean((gaps >= 28) & (gaps <= 31)) > 0.8:
        doubt = (
            "monthly dates. Monthly counts cannot be fitted, because months differ in length. "
            f"Use daily or weekly data, or {option('period', 'day')} if each is one day's value."
        )
    elif (turn := _weekly_stretch(gaps)) is not None and usual == 1 and not query.cumulative:
        doubt = (
            f"daily dates, but weekly ones from {dates[turn]}. Choose one part with --since or "
            f"--until, or give {option('period', 'day')} if every value is one day's."
        )
    elif np.mean(gaps == 1) >= 0.5 or (query.cumulative and usual == 1):
        _warn_of_weekends(dates, query, table.name, messages)
        return _stated(1)
    else:
        doubt = (
            f"dates that are mostly not consecutive. Say what a value covers: "
            f"{option('period', 'day')}, a number of days from its date, {_WEEKLY}."
        )
    messages.object(f"{table.name} has {doubt}")
    return Period(None, usual)


def regular_stretch(dates: pd.DatetimeIndex) -> tuple[pd.Timestamp, int] | None:
    """Where dates first look like reports of several days each, and the gap in days after that.

    ``dates`` are those of one stratum that have a value, sorted and distinct. Reports may be
    weekly, two or three a week, monthly, or at any fixed gap of five days or more.
    """
    gaps = _gaps(dates.tz_localize(None).to_numpy())
    found = np.flatnonzero(_regular(gaps))
    return (dates[found[0]], int(gaps[found[0]])) if len(found) else None


def padded_with_zeros(values: pd.Series) -> pd.Timestamp | None:
    """Where one stratum's daily values first look like totals of several days, with zeros between.

    ``values`` are indexed by date, in any order, and may be missing.
    """
    values = values.dropna().sort_index()
    dates = pd.DatetimeIndex(values.index)
    found = _padded(dates.tz_localize(None).to_numpy(), values.to_numpy(float))
    return None if found is None else dates[found[0]]


def stays_daily(frame: pd.DataFrame, asked: pd.Series, cells: Cells, messages: Messages) -> bool:
    """Object if any stratum of a daily table is reported less often in the dates asked for.

    The frame is as in `counts`, with the dates that were not asked for, as they are evidence.
    """
    wanted, values = asked.to_numpy(), frame["value"].to_numpy()
    for rows, dates in _by_stratum(frame):
        gaps, own = _gaps(dates), wanted[rows]
        # Among many strata with the odd case and no rows for zeros, some are regular by chance.
        is_rare = len(dates) < len(frame) and values[rows].min() > 0 and values[rows].mean() < 2
        regular = _regular(gaps, 6 if is_rare else 2)
        # The date at either end of a stretch may belong to the daily part beside it.
        inner = np.append(False, regular) & np.append(regular, False)
        if (found := own & (inner | np.append(regular & own[1:], False))).any():
            at = int(found.argmax())
            messages.object(
                f"{cells.place(frame['entry'].iloc[rows.start + at])} is for {dates[at]}, and the "
                f"next value for {gaps[at]} days later. Such gaps repeat, as if each value were a "
                "total of several days. Choose one part with --since, --until or --where, and say "
                f"what a value covers: {_WEEKLY}, or {option('period', 'day')}."
            )
            return False
    return True


def suspect_batches(frame: pd.DataFrame, cells: Cells, messages: Messages) -> None:
    """Daily rows that hold a week's count on one day, and zero on the other six."""
    values, found = frame["value"].to_numpy(), []
    for rows, dates in _by_stratum(frame):
        if padded := _padded(dates, values[rows]):
            found.append((rows.start + padded[0], padded[1]))
    if not found:
        return
    at, is_sure = max(found, key=lambda each: each[1])
    first = frame.iloc[at]
    how = (
        "one day in seven has a count, as if reports became weekly"
        if is_sure
        else "days at regular gaps have a count, as if each were a total of several days"
    )
    (messages.object if is_sure else messages.warnings.append)(
        f"{cells.place(first['entry'])} gives {first['value']:.10g} on {first['date']:%Y-%m-%d}, "
        f"and from then on only {how}. End the series earlier with --until, use weekly data, or "
        f"give {option('period', 'day')} if each is really one day's."
    )


def _by_stratum(frame: pd.DataFrame) -> Iterator[tuple[slice, np.ndarray]]:
    """The rows and dates of each stratum of three or more, in a frame sorted by both."""
    dates = frame["date"].to_numpy("datetime64[D]")
    edges = [0, *(np.flatnonzero(np.diff(frame["stratum"].to_numpy())) + 1), len(frame)]
    for start, stop in itertools.pairwise(edges):
        if stop - start > 2:
            yield slice(start, stop), dates[start:stop]


def _gaps(dates: np.ndarray) -> np.ndarray:
    return np.diff(dates.astype("datetime64[D]")).astype(int)


def _in_runs(marked: np.ndarray, least: int) -> np.ndarray:
    """Which marks are among ``least`` or more in a row."""
    runs = np.cumsum(~marked)
    return marked & (np.bincount(runs, marked)[runs] >= least)


def _regular(gaps: np.ndarray, least: int = 2) -> np.ndarray:
    """Which gaps between dates are in a stretch too regular to be days that happen to be absent."""
    found = np.zeros(len(gaps), bool)
    if len(gaps) < least or gaps.max() < 3:
        return found
    weeks_apart, months_apart = (gaps == 7) | (gaps == 14), (gaps >= 28) & (gaps <= 31)
    for exact, alike in ((gaps == 7, weeks_apart), (months_apart, months_apart)):
        # Where long gaps are common, as when a file leaves out zeros, a few are equal by chance.
        strays = int(((gaps >= 5) & ~alike).sum())
        if strays == 0 or (strays <= 2 and np.mean(gaps[~alike] == 1) >= 0.7):
            found |= _in_runs(exact, least) | _in_runs(alike, max(least, 3))
        else:
            found |= _in_runs(alike, max(least, 5 if strays < 10 else 6))
    # Any other fixed gap; and two or three reports a week, on days that are not neighbours.
    for step, repeats, fits in ((1, 5, gaps >= 5), (2, 6, gaps >= 2), (3, 9, gaps >= 2)):
        if len(gaps) < repeats + step:
            continue
        same = (gaps[step:] == gaps[:-step]) & fits[step:]
        if step > 1:
            same &= np.convolve(gaps, np.ones(step, int), "valid")[1:] == 7
        same = _in_runs(same, repeats)
        found[step:] |= same
        found[:-step] |= same
    return found


def _padded(dates: np.ndarray, values: np.ndarray) -> tuple[int, bool] | None:
    """The position of the first total that stands among zeros, and whether that is beyond doubt."""
    reports = np.flatnonzero(values != 0)
    gaps, sizes = _gaps(dates[reports]), values[reports[1:]]
    has_zeros = np.diff(reports) > 1
    sure = _in_runs(has_zeros & (gaps == 7) & (sizes >= _BATCH), 2)
    if sure.any():
        return int(reports[1:][sure][0]), True
    # Single cases fall a week apart by chance, so small counts need a longer stretch.
    large = _in_runs(_regular(gaps) & (sizes >= _BATCH / 2), 2)
    likely = _in_runs(has_zeros & (large | _regular(gaps, 5)), 2)
    return (int(reports[1:][likely][0]), False) if likely.any() else None


def _weekly_stretch(gaps: np.ndarray) -> int | None:
    week = gaps == 7
    starts = np.flatnonzero(week[:-1] & week[1:])
    return int(starts[0]) if len(starts) else None


def _weekdays(dates: np.ndarray) -> set[int]:
    """Monday is 0."""
    return set(((dates.astype(int) + 3) % 7).tolist())


def _warn_of_weekends(dates: np.ndarray, query: Query, name: str, messages: Messages) -> None:
    if len(dates) >= 14 and len(_weekdays(dates)) < 7 and not query.cumulative:
        messages.warnings.append(
            f"{name} never has a row on some days of the week. Each value was taken as one "
            "day's, which is too high if it includes the days before it."
        )


def _by_weekday(dates: np.ndarray, system: str, name: str, messages: Messages) -> Period:
    first = 0 if system == "iso" else 6
    for weekday, period, which in (
        (first, "week", "first"),
        ((first + 6) % 7, "week_ending", "last"),
    ):
        if _weekdays(dates) == {weekday}:
            messages.notes.append(f"The file gives the {which} days of {weeks.SYSTEMS[system]}.")
            return _stated(period)
    raise DataError(
        f"{name} has dates that are neither all first nor all last days of "
        f"{weeks.SYSTEMS[system]}. Leave out --week. For weekly values use {_WEEKLY}."
    )
