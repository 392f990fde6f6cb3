"""Long tables, wide tables and line lists, each as the same dated records."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.errors import DataError, counted, listing
from calib.io.columns import Cells, Table
from calib.io.grid import BLANK, Cell, Pool, text_of
from calib.io.messages import Messages, names_a_total, option
from calib.io.parsing import numerals
from calib.io.parsing.cell_types import VALUES, CellType, kind
from calib.io.parsing.dates import Dates, read_dates
from calib.io.query import Query
from calib.io.tables import selecting

COLUMNS_LEVEL = "stratum"  # The level made by several columns of values.
_DATELIKE = re.compile(r"\d+\W{0,2}\w*\W\d.{0,20}")
_IDENTIFIER = re.compile(r"((case|patient|record|fall)[\W_]*)?id", re.IGNORECASE)


@dataclass(frozen=True)
class Records:
    """One entry for each selected cell of values, or for each row of a line list."""

    dates: np.ndarray
    weekly: bool
    strata: dict[str, np.ndarray]
    values: Cells  # In a line list, the dates' cells.
    totals: Cells | None
    date_name: str
    others: list[int]  # The columns that could tell rows of the same date apart.

    def stratum_numbers(self) -> np.ndarray:
        """Each entry's stratum, numbered in the order that they come."""
        numbers = np.zeros(len(self.dates), np.int64)
        for labels in self.strata.values():
            numbers = pd.factorize(numbers * len(numbers) + pd.factorize(labels)[0])[0]
        return numbers


def long_records(table: Table, query: Query, messages: Messages) -> Records:
    values, totals, by = (
        [table.column(name) for name in names] for names in (query.value, query.total, query.by)
    )
    filters = [table.column(name) for name in query.where]
    dated = [table.column(name) for name in query.date] or selecting.date_columns(
        table, [*values, *totals, *by], messages
    )
    if not values and not query.count:
        hint = f" If each row is one case, use {option('count')}."
        values = [selecting.value_column(table, [*dated, *totals, *by, *filters], messages, hint)]
    used = [*dated, *values, *totals, *by]
    if twice := {table.names[column] for column in used if used.count(column) > 1}:
        raise DataError(f"{table.name}: column {listing(twice)} is selected twice. Give it once.")

    chosen = selecting.matching(table, query.where)
    # Every row of the file is evidence of how its dates are written.
    dates = read_dates([table.cells(c) for c in dated], query.week, query.date_format, messages)
    table, dates = table.only(chosen), replace(dates, days=dates.days[chosen])
    undated = np.isnat(dates.days)
    if undated.any():
        _excuse_undated(table, dates, dated, values, messages)
    table, days = table.only(~undated), dates.days[~undated]

    if query.count:
        _warn_of_repeated_cases(table, messages)
    each = max(1, len(values))
    strata = _strata(table, by, each)
    if each > 1:
        names = np.array([table.names[column] for column in values], dtype=object)
        strata[COLUMNS_LEVEL] = np.tile(names, len(days))
    return Records(
        np.repeat(days, each),
        dates.weekly,
        strata,
        table.cells(*(values or dated[-1:])),
        table.cells(*totals) if totals else None,
        table.names[dated[-1]],
        [column for column in range(len(table.names)) if column not in used],
    )


def _warn_of_repeated_cases(table: Table, messages: Messages) -> None:
    for column in (c for c, name in enumerate(table.names) if _IDENTIFIER.fullmatch(name)):
        cells = table.cells(column)
        if (again := pd.Index(cells.codes).duplicated() & (cells.codes != BLANK)).any():
            messages.warnings.append(
                f"{cells.quote(again)} again ({counted(again.sum(), 'repeat')} in all). Every row "
                "was counted. Remove those that are the same case."
            )


def _strata(table: Table, by: list[int], each: int) -> dict[str, np.ndarray]:
    return {table.names[c]: np.repeat(selecting.labels(table.cells(c)), each) for c in by}


def _excuse_undated(
    table: Table, dates: Dates, dated: list[int], values: list[int], messages: Messages
) -> None:
    """Rows with no date are notes or totals. Any other would lose a number, so it is refused."""
    undated = np.isnat(dates.days)
    rest = table.only(undated)
    cells = rest.cells(dated[-1])

    def in_any(columns: list[int], test: Callable[[Cell], object]) -> np.ndarray:
        return np.asarray(rest.cells(*columns).map(test).reshape(-1, len(columns)).any(axis=1))

    blank = ~in_any(dated, lambda cell: not numerals.is_missing(cell))
    total = in_any([0, *dated], names_a_total)
    datelike = in_any(dated, lambda c: kind(c) in VALUES or _DATELIKE.fullmatch(text_of(c)))
    beneath = rest.rows > table.rows[~undated].max(initial=-1)
    alone = (table.grid.codes[rest.rows] != BLANK).sum(axis=1) == 1
    if values:
        holds = in_any(values, lambda c: numerals.is_number(c) or numerals.suppressed_range(c))
        lost = holds & beneath & ~datelike & ~total
        # Words over the values, with more dates to come, are the header of another table.
        heads = in_any(values, lambda c: kind(c) is CellType.TEXT) & ~beneath & ~blank
        bad = (holds | heads) & ~total & ~lost
    else:
        lost = blank & ~total & ~(alone & beneath & (len(table.names) > 2))
        bad = ~blank & ~total & (datelike | ~beneath)
        lost |= ~blank & ~total & ~bad & (~alone | (len(table.names) == 1))
    if undated.all():
        bad = ~blank if not blank.all() else blank
    if bad.any():
        first = int(bad.argmax())
        written = " ".join(rest.cells(column).text(first) for column in dated)
        if blank[first]:
            raise DataError(f"{cells.place(first)} has no date. Fill it in, or remove the row.")
        raise DataError(
            f"{cells.place(first)} has {written!r}, which is not a date. {dates.advice}"
        )
    if lost.any():
        messages.warnings.append(
            f"{cells.place(int(lost.argmax()))} has no date, and was left out "
            f"({counted(lost.sum(), 'such row')} in all)."
        )
    if not lost.all():
        messages.notes.append(
            f"Skipped {counted((~lost).sum(), 'row')} of notes or totals, from row "
            f"{rest.rows[~lost][0] + 1}."
        )


def wide_records(table: Table, query: Query, messages: Messages) -> Records:
    heads = [i for i, cell in enumerate(table.header) if selecting.is_date(cell)]
    if query.date_format:
        heads = [i for i, cell in enumerate(table.header) if any(map(str.isdigit, text_of(cell)))]
    if not heads:
        raise DataError(
            f"{table.name} has no row of dates to serve as its header. Leave out {option('wide')} "
            "if the dates run down a column."
        )
    pool = Pool()
    codes = pool.add(np.array(table.header, dtype=object))
    header = replace(table, grid=replace(table.grid, cells=pool.cells()))
    cells = Cells(header, codes, np.full(len(codes), table.header_row), np.arange(len(codes)))
    dates = read_dates([cells[np.array(heads)]], query.week, query.date_format, messages)
    found = ~np.isnat(dates.days)
    columns = np.array(heads)[found].tolist()
    for column in sorted(set(range(len(codes))) - set(columns)):
        text = text_of(table.header[column])
        among = not columns or columns[0] < column < columns[-1]
        if (_DATELIKE.fullmatch(text) and kind(text) is not CellType.EMPTY) or (
            among and text and not names_a_total(text) and (columns or column in heads)
        ):
            raise DataError(
                f"{cells.place(column)} is in the header, but is not a date. {dates.advice}"
            )

    if (again := pd.Index(dates.days[found]).duplicated()).any():
        raise DataError(
            f"{cells.place(columns[again.argmax()])} repeats a date in the header. Remove one of "
            "the columns."
        )

    by = [table.column(name) for name in query.by]
    table = table.only(selecting.matching(table, query.where))
    # Notes beneath the table have only words under the dates, or nothing.
    data = table.cells(*columns).map(lambda cell: cell != "" and kind(cell) is not CellType.TEXT)
    filled = data.reshape(-1, len(columns)).any(axis=1)
    table = table.only(table.rows <= table.rows[filled].max(initial=table.rows[0]))
    return Records(
        np.tile(dates.days[found], len(table.rows)),
        dates.weekly,
        _strata(table, by, len(columns)),
        table.cells(*columns),
        None,
        "",
        sorted(set(range(len(codes))) - {*columns, *by}),
    )
