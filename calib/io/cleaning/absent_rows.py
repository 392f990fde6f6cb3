"""Dates with no row, which may mean zero or missing."""

from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.cleaning.periods import Periods
from calib.io.columns import Cells
from calib.io.grid import distinct
from calib.io.messages import Messages, option
from calib.io.parsing import numerals
from calib.io.query import Query
from calib.io.tables.records import Records
from calib.support.periods import DAY, as_days, consecutive

_LARGEST_FILL = 10_000_000
_NEAR_ZERO = 6  # Beside a count this small, a zero is no surprise.


def settle(
    frame: pd.DataFrame, records: Records, covered: Periods, query: Query, messages: Messages
) -> pd.DataFrame:
    """A line list has no row for a day without cases. Any other table has to say."""
    if query.absent == "zero" or (query.count and query.absent is None):
        return _with_zeros(frame, records, covered, query, messages)
    is_regular = (covered.days or covered.months) and not (covered.doubt or records.may_lack_rows)
    if query.absent is None and is_regular and not (query.cumulative or query.total):
        _suspect_zeros(frame, covered, records.values, messages)
    return frame


def are_in_doubt(frame: pd.DataFrame, query: Query) -> bool:
    """Whether some dates that were asked for have no row, and the user has not said why."""
    rows = frame[frame["asked"]]
    gaps = rows["first"] - rows.groupby("stratum")["last"].shift()
    return query.absent is None and bool((gaps > DAY).any())


def _with_zeros(
    frame: pd.DataFrame, records: Records, covered: Periods, query: Query, messages: Messages
) -> pd.DataFrame:
    name, dates = records.values.table.name, np.unique(as_days(frame["first"]))
    gaps = np.diff(dates).astype(int)
    step = int(np.gcd.reduce(gaps)) if covered.doubt else covered.days
    if not (step or covered.months):
        raise DataError(
            f"{name} has periods of different lengths, so calib cannot tell which are absent. Add "
            "rows for the zeros to the file."
        )
    if not covered.months and (gaps % step).any():
        raise DataError(f"{name} has dates that are not {step} days apart. Check --period.")
    if gaps.max(initial=0) > 365 * (1 + covered.months) and query.holds(dates, dates).all():
        messages.warnings.append(
            f"{name} has no row between {dates[gaps.argmax()]} and {dates[gaps.argmax() + 1]}. If "
            "a date is mistyped, correct it, or leave it out with --since or --until."
        )
    first, last = _all_periods(frame, records, covered, step, query, messages)
    last = first if covered.doubt else last
    entries = frame.groupby("stratum")["entry"].first()
    if len(first) * len(entries) > _LARGEST_FILL:
        raise DataError(
            f"{name} has {len(entries):,} strata over {len(first):,} dates, more than the limit of "
            f"{_LARGEST_FILL:,} values. Check the column given to --by."
        )
    full = pd.DataFrame({"stratum": np.repeat(entries.index, len(first))})
    full["date"], full["first"], full["last"] = (
        np.tile(d, len(entries)) for d in (first, first, last)
    )
    own = frame.drop(columns=["first", "last", "asked"])
    full = full.merge(own, "left", ["stratum", "date"])
    is_absent = full["entry"].isna()
    # A running total with no new cases stays as it was.
    source = full.index.to_series().mask(is_absent).groupby(full["stratum"]).ffill()
    for column in full.filter(["value", "total"]):
        held = full[column].to_numpy()[source.fillna(0).astype(int)]
        stand_in = np.where(source.notna() & bool(query.cumulative), held, 0.0)
        full[column] = full[column].mask(is_absent, stand_in)
    nearby = full.groupby("stratum")["entry"].ffill().fillna(full["stratum"].map(entries))
    asked = query.holds(as_days(full["first"]), as_days(full["last"]))
    if query.cumulative:
        _suspect_pooled_rises(full, is_absent, name, messages)
    rows = f"Counted {counted(frame['value'].sum(), 'row')}. " if query.count else ""
    messages.notes.append(
        f"{rows}Dates with no row, between the first and the last, are zero "
        f"({(is_absent & asked).sum():,} of them)."
    )
    return full.assign(entry=nearby.astype(int), asked=asked)


def _suspect_pooled_rises(
    full: pd.DataFrame, was_absent: pd.Series, name: str, messages: Messages
) -> None:
    rises = full.groupby("stratum")["value"].diff()[
        was_absent.shift(fill_value=False) & ~was_absent
    ]
    if rises.median() > _NEAR_ZERO:
        messages.warnings.append(
            f"{name} rises by about {rises.median():,.0f} after a date with no row, and all of "
            "that was put on the next report's date. If there were cases but no report, leave out "
            f"{option('absent', 'zero')}."
        )


def _all_periods(
    frame: pd.DataFrame,
    records: Records,
    covered: Periods,
    step: int,
    query: Query,
    messages: Messages,
) -> tuple[np.ndarray, np.ndarray]:
    """From the selection's first row to its last, or as far as was asked and the file goes."""
    start: Any = as_days(frame["first"].min())
    end: Any = as_days(frame["first"].max())
    before, after = start, end
    if query.absent == "zero":
        shift = (records.dates.first - covered.first).max()
        earliest, latest = records.file_dates[0] - shift, records.file_dates[1]
        before = start if query.since is None else min(start, max(query.since, earliest))
        after = end if query.until is None else max(end, min(query.until, latest))
        if (query.since is None and earliest < start) or (
            query.until is None and latest - shift > end
        ):
            messages.notes.append(
                f"The whole file runs from {records.file_dates[0]} to {latest}. To count the zeros "
                "before the selection's first row or after its last, give --since or --until."
            )
    if covered.months:
        month = start.astype("datetime64[M]")
        back = (month - before.astype("datetime64[M]")).astype(int) // covered.months
        start = as_days(month - np.timedelta64(int(back) * covered.months, "M"))
    else:
        start = start - (start - before).astype(int) // step * step * DAY
    first, last = consecutive(
        start, after + (step or 31 * covered.months) * DAY, step, covered.months
    )
    return first[first <= after], last[first <= after]


def _suspect_zeros(frame: pd.DataFrame, covered: Periods, cells: Cells, messages: Messages) -> None:
    """Leaving out the zeros as if they were missing would make a fit too high."""
    rows = frame[frame["asked"]]
    before = rows[["last", "value"]].shift().where(rows["stratum"].diff() == 0)
    if not (rows["first"] > before["last"] + DAY).any():
        return
    absent = np.round(
        ((rows["first"] - before["last"]).dt.days - 1) / (covered.days or 30.4 * covered.months)
    )
    beside_small = (absent > 0) & (np.fmin(rows["value"], before["value"]).between(0, _NEAR_ZERO))
    if not beside_small.any() or (rows["value"].dropna() % 1).any() or _writes_zeros(cells, rows):
        return
    first = before["last"][beside_small].iloc[0] + DAY
    messages.warnings.append(
        f"{cells.table.name} has no row for {counted(absent[absent > 0].sum(), 'date')}, such as "
        f"{first:%Y-%m-%d}, and its counts are small but hardly ever 0. If it leaves out zeros, "
        f"give {option('absent', 'zero')}, or a fit will be too high. If those dates were not "
        f"reported, give {option('absent', 'missing')}."
    )


def _writes_zeros(cells: Cells, rows: pd.DataFrame) -> bool:
    """Where zeros are written, they are not much rarer than ones, in the selection or the file."""
    codes = cells.table.grid.codes[:200_000, np.unique(cells.columns)[:50]].ravel()
    places, found = distinct(codes, cells.table.grid.cells)
    everywhere = np.array([numerals.number(cell, ".") for cell in found[:5000]])
    times = np.bincount(places)[:5000]
    zeros, ones = (times[everywhere == n].sum() + (rows["value"] == n).sum() for n in (0, 1))
    return bool(zeros > ones / 10)
