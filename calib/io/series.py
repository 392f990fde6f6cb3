"""Reads one series from a user's data: the same path for the command line, studies and Python."""

import datetime as dt
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.cleaning import counts, periods, summing
from calib.io.cleaning.periods import Period, find_period, within
from calib.io.columns import Cells
from calib.io.formats.sources import open_grid
from calib.io.messages import Messages
from calib.io.observations import Observations
from calib.io.parsing import numerals
from calib.io.query import Query, choice, day_of, filters_of, period_of
from calib.io.tables import layouts
from calib.io.tables.detection import find_table
from calib.io.tables.layouts import Records
from calib.io.tables.selecting import several
from calib.support.availability import DAYS_AHEAD

_LARGEST_FILL = 10_000_000


def read_series(
    source: Any,
    *,
    date: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    total: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    sheet: str | None = None,
    week: str | None = None,
    cumulative: bool | None = None,
    sum: bool = False,
    count: bool = False,
    wide: bool = False,
    date_format: str | None = None,
    since: str | dt.date | None = None,
    until: str | dt.date | None = None,
    period: str | int | None = None,
    negative: str | None = None,
    suppressed: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
) -> Observations:
    """Read dated values. Whatever is ambiguous raises a `DataError` that says how to settle it.

    Look at the result's ``warnings``, and call its ``require_counts`` before fitting counts.

    Parameters
    ----------
    source
        A file (CSV, TSV, xlsx, xls, ods or Parquet, perhaps gzipped or zipped), a pandas
        DataFrame or Series, or an xarray DataArray or Dataset.
    date, value
        Columns, needed unless only one can be meant. ``date`` may be a pair, for year and week.
        Several columns of values are strata, in a level named "stratum".
    total
        The column of how many were tested, if ``value`` is how many were positive.
    where
        Keeps the rows that have, in each column, the value or one of the values given.
    by
        Columns of strata, such as age bands, to keep apart.
    sheet, member
        The sheet of a workbook, and the file in a zip archive, where there are several.
    week
        "iso" (Monday to Sunday) or "mmwr" (Sunday to Saturday), for numbered weeks.
    cumulative
        True takes differences of a running total. False states that the values are none.
    sum
        Add rows that share a date. A sum with a blank part is missing.
    count
        The table is a line list: count its rows. Days without a row are zero.
    wide
        The dates are in the header.
    date_format
        As for `strptime`, such as "%d/%m/%Y".
    since, until
        The first and last day to keep, after differencing. A week that they cut is left out.
    period
        What a value covers: "day", "week" (from its date), "week_ending", or a number of days.
    negative
        "keep", "missing", or "spread" to take each correction from earlier dates in proportion.
    suppressed
        What to make of cells such as "<5": "missing" or "midpoint". They are refused otherwise.
    decimal, encoding
        The decimal mark ("." or ",") and the text's encoding, where the file does not show them.
    """
    query = Query(
        date=[str(name) for name in several(date)],
        value=[str(name) for name in several(value)],
        total=[str(name) for name in several(total)],
        by=[str(name) for name in several(by)],
        where=filters_of(where),
        week=choice("week", week),
        cumulative=cumulative,
        sum=sum,
        count=count,
        wide=wide,
        date_format=date_format,
        since=day_of("since", since),
        until=day_of("until", until),
        period=period_of(period),
        negative=choice("negative", negative),
        suppressed=choice("suppressed", suppressed),
        decimal=choice("decimal", decimal),
    )
    messages = Messages()
    grid, name, digest = open_grid(
        source, messages, sheet=sheet, member=member, encoding=encoding, wanted=query.columns
    )
    table = find_table(grid, messages, query.columns, wide)
    records = (layouts.wide_records if wide else layouts.long_records)(table, query, messages)
    covered = find_period(records, query, messages)
    frame, days = _series(records, covered, query, messages)
    # A line list has no rows of values, and so no order of its own.
    reordered = not (frame.pop("entry").is_monotonic_increasing or count)
    if digest is None:
        digest = hashlib.sha256(frame.to_csv(lineterminator="\n").encode()).hexdigest()
    values = frame["value"].copy()
    values.attrs |= {DAYS_AHEAD: days - 1} if days and days > 1 else {}
    added = (
        sum and pd.MultiIndex.from_arrays([records.dates, records.stratum_numbers()]).has_duplicates
    )
    return Observations(
        values,
        frame.get("total"),
        days,
        list(dict.fromkeys(messages.notes)),
        list(dict.fromkeys(messages.warnings)),
        name,
        digest,
        tuple(messages.objections),
        reordered,
        added,
    )


def _series(
    records: Records, period: Period, query: Query, messages: Messages
) -> tuple[pd.DataFrame, int | None]:
    """Values, entries and any totals, indexed by date and strata; and the days that each covers."""
    cells, days = records.values, period.days or 1
    dates = records.dates - np.timedelta64(period.shift, "D")
    needed = _needed(dates, period, query, cells.table.name, messages)
    strata = records.stratum_numbers()
    frame = _one_row_a_date(records, dates, strata, needed, query, messages)
    asked = pd.Series(within(frame["date"].to_numpy(), days, query), frame.index)

    blank = frame.isna().any(axis=1)
    if (blank & asked).any():
        messages.notes.append(f"Skipped {counted((blank & asked).sum(), 'missing value')}.")
    frame, asked = frame[~blank], asked[~blank]
    if not query.total:
        _refuse_overlap(frame[asked], days, cells)
    presumed = period.days == 1 and query.period is None and not query.total
    in_doubt = (
        presumed
        and not (query.count or query.cumulative or periods.own_days(records))
        and not periods.stays_daily(frame, asked, cells, messages)
    )
    if query.count:
        frame = _with_zeros(frame, period.step, cells, messages)
        asked = pd.Series(within(frame["date"].to_numpy(), days, query), frame.index)
    elif query.cumulative:
        frame = counts.differences(frame, period.step, asked, cells, messages)
    elif query.cumulative is None and len(frame):
        counts.suspect_running_total(frame, asked, cells, messages)
    if period.days == 1 and not query.count:
        counts.suspect_rolling_sum(cells, messages)
    frame = counts.settle_negatives(frame, query.negative, asked[frame.index], cells, messages)
    frame = frame[asked[frame.index]]
    if presumed and not in_doubt:
        periods.suspect_batches(frame, cells, messages)
    if query.total:
        frame = _tested(frame, cells, messages)
    if frame.empty:
        raise DataError(
            f"{cells.table.name} has no value left in this selection. "
            + " ".join([*messages.warnings, *messages.notes[-1:], "Select other rows or columns."])
        )

    frame = frame.sort_values(["date", "stratum"])
    index = pd.DatetimeIndex(frame["date"], name="date").as_unit("ns")
    if records.strata:
        levels = [labels[frame["entry"]] for labels in records.strata.values()]
        index = pd.MultiIndex.from_arrays([index, *levels], names=["date", *records.strata])
    numbers = frame.filter(["value", "total"]) + 0.0  # Adding turns -0 into 0.
    return numbers.assign(entry=frame["entry"]).set_axis(index), None if in_doubt else period.days


def _needed(
    dates: np.ndarray, period: Period, query: Query, name: str, messages: Messages
) -> np.ndarray:
    """Which entries bear on the result. A fault in any other need not stop the user."""
    days = period.days or 1
    asked = within(dates, days, query)
    if not asked.any():
        raise DataError(
            f"{name} runs from {dates.min()} to {dates.max() + np.timedelta64(days - 1, 'D')}, so "
            "--since and --until leave nothing. Widen them."
        )
    touched = within(dates, 1, query) | within(dates + np.timedelta64(days - 1, "D"), 1, query)
    if len(cut := np.unique(dates[touched & ~asked])):
        messages.notes.append(
            f"Left out the {days} days from {' and from '.join(map(str, cut))}, which lie partly "
            "outside the dates asked for."
        )
    if query.negative == "spread":
        return np.ones(len(dates), bool)
    if query.cumulative:
        return asked | within(dates + np.timedelta64(period.step, "D"), days, query)
    return asked


def _one_row_a_date(
    records: Records,
    dates: np.ndarray,
    strata: np.ndarray,
    needed: np.ndarray,
    query: Query,
    messages: Messages,
) -> pd.DataFrame:
    cells, day = records.values, dates.astype(np.int64)
    keys = strata * (np.ptp(day) + 1) + day - day.min()
    _, entries, groups = np.unique(keys, return_index=True, return_inverse=True)
    if query.count:
        numbers = {"value": np.ones(len(dates))}
    else:
        numbers = {
            name: numerals.read_numbers(
                found,
                messages,
                decimal=query.decimal,
                suppressed=query.suppressed,
                needed=needed,
            )
            for name, found in (("value", cells), ("total", records.totals))
            if found is not None
        }
        if query.sum:
            values = numbers["value"][needed]
            summing.review_sum(cells[needed], values, groups[needed], records.others, messages)
        else:
            summing.refuse_repeats(
                cells[needed], groups[needed], records.others, records.dates[needed]
            )
    sums = {name: np.bincount(groups, values) for name, values in numbers.items()}
    frame = pd.DataFrame({"stratum": strata[entries], "date": dates[entries], "entry": entries})
    return frame.assign(**sums)


def _refuse_overlap(frame: pd.DataFrame, days: int, cells: Cells) -> None:
    gaps = frame.groupby("stratum")["date"].diff().dt.days
    if (close := gaps < days).any():
        raise DataError(
            f"{cells.place(frame['entry'][close].iloc[0])} is dated "
            f"{counted(int(gaps[close].iloc[0]), 'day')} after the value before it, but each is "
            f"said to cover {days}. --period describes the file, and adds nothing up: correct "
            "it, or choose a part of the file with --since and --until."
        )


def _with_zeros(frame: pd.DataFrame, step: int, cells: Cells, messages: Messages) -> pd.DataFrame:
    """A line list has no row for a day without cases."""
    dates = pd.DatetimeIndex(frame["date"].unique()).sort_values()
    gaps = np.diff(dates.to_numpy("datetime64[D]")).astype(int)
    if (gaps % step).any():
        raise DataError(
            f"{cells.table.name} has dates that are not {step} days apart. Check --period."
        )
    if gaps.max(initial=0) > 365:
        messages.warnings.append(
            f"{cells.table.name} has no row between {dates[gaps.argmax()]:%Y-%m-%d} and "
            f"{dates[gaps.argmax() + 1]:%Y-%m-%d}. If a date is mistyped, correct it, or leave it "
            "out with --since or --until."
        )
    entries = frame.groupby("stratum")["entry"].first()
    every = pd.date_range(dates[0], dates[-1], freq=f"{step}D", unit=dates.unit)
    if len(every) * len(entries) > _LARGEST_FILL:
        raise DataError(
            f"{cells.table.name} has {len(entries):,} strata over {len(every):,} dates, more than "
            f"the limit of {_LARGEST_FILL:,} values. Check the column given to --by."
        )
    index = pd.MultiIndex.from_product([entries.index, every], names=["stratum", "date"])
    filled = frame.set_index(["stratum", "date"])["value"].reindex(index, fill_value=0.0)
    messages.notes.append(
        f"Counted {counted(int(filled.sum()), 'row')}. Dates with no row, between the first and "
        f"the last, are zero ({len(filled) - len(frame):,} of them)."
    )
    return filled.reset_index().assign(entry=lambda full: full["stratum"].map(entries))


def _tested(frame: pd.DataFrame, cells: Cells, messages: Messages) -> pd.DataFrame:
    if (over := (frame["value"] > frame["total"]) & (frame["total"] >= 0)).any():
        first = frame[over].iloc[0]
        raise DataError(
            f"{cells.place(first['entry'])} gives {first['value']:.10g} out of a total of "
            f"{first['total']:.10g}. Correct the row, or check that --value and --total are not "
            "swapped."
        )
    if (untested := (frame["total"] == 0) & (frame["value"] == 0)).any():
        messages.notes.append(f"Skipped {counted(untested.sum(), 'value')} with a total of zero.")
    return frame[~untested]
