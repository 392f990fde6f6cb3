"""Reads one series from a user's data: the same path for the command line, studies and Python."""

import datetime as dt
from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import pandas as pd

from calib.errors import DataError
from calib.io.cleaning import (
    absent_rows,
    codes,
    gathering,
    negatives,
    periods,
    regularity,
    resampling,
    running_totals,
    totals,
)
from calib.io.cleaning.periods import Periods
from calib.io.columns import SECTION
from calib.io.formats.sources import open_grid
from calib.io.grid import Grid, as_cell, text_of
from calib.io.messages import Messages, fold
from calib.io.observations import Observations, observations_of
from calib.io.query import BETWEEN_REPORTS, Query, choice, day_of, filters_of, period_of, year_of
from calib.io.tables.detection import find_table
from calib.io.tables.long import long_records
from calib.io.tables.records import Records
from calib.io.tables.sections import with_sections
from calib.io.tables.selecting import several
from calib.io.tables.wide import wide_records


class OpenedOnce:
    """A source for `read_series`, from which many series are to be read."""

    def __init__(self, source: Any) -> None:
        self._source, self.is_blind = source, False
        self._opened: dict[str, tuple[tuple[Grid, str, str | None], Messages]] = {}

    def blind(self) -> "OpenedOnce":
        """To be read as if it ended with ``until``, so that no later correction is spread."""
        other = copy(self)
        other.is_blind = True
        return other

    def open(self, messages: Messages, **how: Any) -> tuple[Grid, str, str | None]:
        # Labels serve only to choose among code pages, which agree on ASCII.
        key = repr(how | {"labels": [label for label in how["labels"] if not label.isascii()]})
        if key not in self._opened:
            said = Messages()
            self._opened[key] = open_grid(self._source, said, **how), said
        opened, said = self._opened[key]
        for kind, texts in vars(said).items():
            getattr(messages, kind).extend(texts)
        return opened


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
    table: str | int | None = None,
    absent: str | None = None,
    resample: str | None = None,
    year: int | None = None,
    season: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    zero: str | float | Sequence[str | float] | None = None,
    as_of: str | dt.date | None = None,
    vintage: str | None = None,
) -> Observations:
    """Read dated values. Whatever is ambiguous raises a `DataError` that says how to settle it.

    Look at the result's ``warnings``, and call its ``require_counts`` before fitting counts.

    Parameters
    ----------
    source
        A file (CSV, TSV, xlsx, xls, ods, Parquet, JSON, R's rds or RData, or Stata's dta, perhaps
        gzipped or zipped), a pandas DataFrame or Series, or an xarray DataArray or Dataset.
    date, value
        Columns, needed unless only one can be meant. ``date`` may be a pair: a year and a week,
        month or quarter, or a first and a last day. Several columns of values are strata, in a
        level named "stratum", unless ``sum`` adds them.
    total
        The column of how many were tested, if ``value`` is how many were positive.
    where
        Keeps the rows that have, in each column, the value or one of the values given.
    by
        Columns of strata, such as age bands, to keep apart.
    sheet, member, table
        Where there are several: the sheet of a workbook; the file in a zip archive; and the table,
        by its name in a JSON or RData file, or by its number among those on one sheet.
    week
        "iso" (Monday to Sunday) or "mmwr" (Sunday to Saturday), for weeks, numbered or resampled.
    year, season
        The year of weeks or months that have none; and whether a year that names a season is the
        one in which it has its "start" or its "end".
    cumulative
        True takes differences of a running total. Each is dated by the later report, and covers
        the days since the earlier one. False states that the values are not a running total.
    sum
        Add rows that share a date, and several columns of values. A blank part makes it missing.
    count
        The table is a line list: count its rows. Days without a row are zero.
    wide
        The dates are in the header.
    date_format
        As for `strptime`, such as "%d/%m/%Y".
    since, until
        The first and last day to keep, after differencing. A week that they cut is left out.
    as_of, vintage
        For data that are revised: read them as they were known on this day, going by this column
        of publication dates. By default, the latest version, going by any column called "as_of".
    period
        What a value covers: "day", "week" (from its date), "week_ending", a number of days, a
        calendar "month", "quarter" or "year", or the days "since_previous" or "until_next" report.
    absent
        What a date with no row means: "zero" or "missing". A blank cell is always missing.
    resample
        Add up whole periods: "week", "month", "quarter" or "year". One that lacks a day is missing.
    missing, zero
        Codes or marks, such as -99 or "-", that stand for a missing value or for zero.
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
        absent=choice("absent", absent),
        resample=choice("resample", resample),
        year=year_of(year),
        season=choice("season", season),
        missing=[text_of(as_cell(code)) for code in several(missing)],
        zero=[text_of(as_cell(code)) for code in several(zero)],
        as_of=day_of("as_of", as_of),
        vintage=None if vintage is None else str(vintage),
    )
    messages, table = Messages(), None if table is None else str(table)
    labels = [str(label) for given in query.where.values() for label in several(given)]
    opener = source.open if isinstance(source, OpenedOnce) else partial(open_grid, source)
    grid, name, digest = opener(
        messages,
        sheet=sheet,
        member=member,
        table=table,
        encoding=encoding,
        wanted=query.columns,
        labels=labels,
    )
    number = table if grid.header is None else None
    found = find_table(grid, messages, query.columns, wide, query.where, number)
    found = found if count else with_sections(found, SECTION in map(fold, query.columns), messages)
    records = (wide_records if wide else long_records)(found, query, messages)
    records = codes.declared(records, query, messages)
    covered = periods.find_periods(records, query, messages)
    is_blind = isinstance(source, OpenedOnce) and source.is_blind
    frame, is_known = _series(records, covered, query, messages, is_blind)
    return observations_of(frame, records, query, messages, is_known, name, digest)


def _series(
    records: Records, covered: Periods, query: Query, messages: Messages, is_blind: bool
) -> tuple[pd.DataFrame, bool]:
    """The rows that were asked for, and whether it is known what they cover."""
    cells = records.values
    if covered.doubt and (query.resample or query.absent == "zero"):
        raise DataError(covered.doubt)
    frame = gathering.one_row_a_date(records, covered, query, messages)
    if query.period in BETWEEN_REPORTS:
        frame = periods.between_reports(frame, query, cells, messages)
    if covered.days != 1 and (not query.total or query.resample or query.cumulative):
        periods.refuse_overlap(frame[frame["asked"]].dropna(), query, cells)
    frame = absent_rows.settle(frame, records, covered, query, messages)
    has_gaps = bool(query.resample) and absent_rows.are_in_doubt(frame, query)
    frame = gathering.without_blanks(frame, messages)

    if is_blind and query.until is not None:
        frame = frame[frame["last"] <= query.until]

    is_watched = covered.is_presumed and not query.total
    is_daily = (
        not is_watched
        or bool(query.count or query.cumulative)
        or regularity.stays_daily(frame, cells, messages)
    )
    if query.resample and not is_daily:
        raise DataError(messages.objections[-1])
    if query.cumulative:
        frame = running_totals.increments(frame, query.negative, cells, messages)
    elif query.cumulative is None and len(frame) and not query.count:
        running_totals.suspect_running_total(frame, cells, messages)
    if covered.days == 1 and not query.count:
        running_totals.suspect_rolling_sum(cells, messages)
    frame = negatives.settle(frame, query.negative, cells, messages)
    frame = frame if frame["asked"].all() else frame[frame["asked"]]
    if is_watched and is_daily:
        regularity.suspect_batches(frame, cells, messages)
    if query.total:
        frame = totals.within_totals(frame, cells, messages)
    if query.resample and len(frame):
        frame = resampling.resampled(frame, query, has_gaps, cells, messages)
    negatives.object_to(frame, cells, messages)
    if query.total:
        frame = totals.tested(frame, messages)
    if frame.empty:
        raise DataError(
            f"{cells.table.name} has no value left in this selection. "
            + " ".join([*messages.warnings, *messages.notes[-1:], "Select other rows or columns."])
        )
    return frame, is_daily and not covered.doubt
