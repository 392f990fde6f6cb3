"""Tables that have their dates, or a part of them, in the header."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io.columns import Cells, Table
from calib.io.grid import Cell, Pool, text_of
from calib.io.messages import Messages, names_a_total, option
from calib.io.parsing import numerals, period_labels
from calib.io.parsing.cell_types import CellType, is_date, kind
from calib.io.parsing.dated import DateEvidence, Dates
from calib.io.parsing.dates import read_dates
from calib.io.query import Query
from calib.io.tables import date_columns, near_misses, selecting
from calib.io.tables.records import Records, extent
from calib.io.tables.undated import DATELIKE


def partly_dated(header: Sequence[Cell]) -> list[int]:
    """The positions of two or more years; or of weeks, months or quarters that lack their year."""
    texts = [text_of(cell) for cell in header]
    for test in (period_labels.lacks_its_year, period_labels.is_year, str.isdecimal):
        found = [i for i, text in enumerate(texts) if test(text)]
        numbers = [int(texts[i]) for i in found if texts[i].isdecimal() and len(texts[i]) < 5]
        in_step = len(numbers) > 1 and np.mean(np.abs(np.diff(numbers)) == 1) > 0.6
        if len(found) > 1 and (in_step or not any(texts[i].isdecimal() for i in found)):
            return found
    return []


def wide_records(table: Table, query: Query, messages: Messages) -> Records:
    header, heads = _cells_of(table, table.header, table.header_row), _heads(table, query)
    is_partial = heads == partly_dated(table.header) and not is_date(table.header[heads[0]])
    beside = [table.column(name) for name in query.date]
    if is_partial and not beside:
        beside = _other_part(table, heads, messages)
    elif beside and not is_partial:
        raise DataError(
            "--wide and --date do not go together here: this table's header has whole dates."
        )
    by = [table.column(name) for name in query.by]
    _refuse_a_second_header(table, heads)
    near_misses.warn(table, query, messages)
    table = table.only(selecting.matching(table, query.where))
    # Notes beneath the table have only words or dates under the header's dates, or nothing.
    data = table.cells(*heads).map(
        lambda c: c != "" and kind(c) in (CellType.NUMBER, CellType.EMPTY)
    )
    filled = data.reshape(-1, len(heads)).any(axis=1)
    table = table.only(table.rows <= table.rows[filled].max(initial=table.rows[0]))
    if beside:
        table = table.only(~table.cells(beside[0]).map(names_a_total))
    if not len(table.rows) or not filled.any():
        raise DataError(f"{table.name} has no number under its dates in this selection. Check it.")

    date_columns.check_given_year(
        table, [*heads, *beside], query, is_partial and not beside, messages
    )
    values, across = table.cells(*heads), np.tile(np.arange(len(heads)), len(table.rows))
    if beside:
        columns = [header[values.columns], *(values.beside(column) for column in beside)]
        rows = values.columns if period_labels.is_year(header.text(heads[0])) else values.rows
        evidence = DateEvidence(query, messages, np.ones(len(across), bool), lambda _: rows)
        dates = read_dates(columns, evidence)
    else:
        columns = [header[np.array(heads)], *(_years_above(table, heads) if is_partial else [])]
        once = read_dates(columns, DateEvidence(query, messages, np.ones(len(heads), bool)))
        _check_header(header, heads, once)
        dates = once[across]
    dated = ~np.isnat(dates.first)
    if not dated.any():
        raise DataError(f"{values.place(0)} has a value for a time {_cause(dates, 0)}")
    if (lost := ~dated & (dates.is_faulty | bool(beside))).any():
        lost[lost] = values[lost].map(
            lambda cell: numerals.number(cell, ".") != 0 and not numerals.is_missing(cell)
        )
    if lost.any():
        at = int(lost.argmax())
        raise DataError(f"{values.place(at)} has a value for a time {_cause(dates, at)}")
    return Records(
        dates[dated],
        {name: labels[dated] for name, labels in selecting.strata(table, by, len(heads)).items()},
        values[dated],
        None,
        "",
        sorted(set(range(len(table.names))) - {*values.columns[dated].tolist(), *by, *beside}),
        extent(dates),
    )


def _cause(dates: Dates, at: int) -> str:
    why = dates.why_not(at)
    return f"that does not exist: {why.removeprefix('but ')}" if why.startswith("but ") else why


def _cells_of(table: Table, row: Sequence[Cell], number: int) -> Cells:
    """A header as cells. A DataFrame's is not among its rows."""
    pool = Pool()
    codes = pool.add(np.array(row, dtype=object))
    own = replace(table, grid=replace(table.grid, cells=pool.cells()), header_row=number)
    return Cells(own, codes, np.full(len(codes), number), np.arange(len(codes)))


def _heads(table: Table, query: Query) -> list[int]:
    if query.date_format:
        heads = [i for i, cell in enumerate(table.header) if any(map(str.isdigit, text_of(cell)))]
    else:
        heads = [i for i, cell in enumerate(table.header) if is_date(cell)]
        heads = heads if len(heads) > 1 else max(heads, partly_dated(table.header), key=len)
    if not heads:
        raise DataError(
            f"{table.name} has no row of dates to serve as its header. Leave out {option('wide')} "
            "if the dates run down a column."
        )
    return heads


def _other_part(table: Table, heads: list[int], messages: Messages) -> list[int]:
    """The column of years beside a header of months or weeks, or the other way round."""
    has_years = period_labels.is_year(text_of(table.header[heads[0]]))
    free = [column for column in range(len(table.names)) if column not in heads]
    if has_years:
        units = ("week", "month", "quarter")
        found = [c for c in free if period_labels.unit_called(table.names[c]) in units][:1]
    else:
        found = [c for c in free if date_columns.holds_years(table, c)][:1]
    if found:
        messages.notes.append(f"Dates are from the header and from {table.names[found[0]]!r}.")
    return found


def _years_above(table: Table, heads: list[int]) -> list[Cells]:
    """A row above the header, in which a year stands over the first of its weeks or months."""
    if table.header_row < 1 or period_labels.is_year(text_of(table.header[heads[0]])):
        return []
    row = pd.Series(table.grid.row(table.header_row - 1), dtype=object)
    if not period_labels.is_year(text_of(row[heads[0]])):
        return []
    filled = row.iloc[np.maximum.accumulate(np.where(row != "", np.arange(len(row)), 0))]
    return [_cells_of(table, list(filled), table.header_row - 1)[np.array(heads)]]


def _refuse_a_second_header(table: Table, heads: list[int]) -> None:
    """The rows beneath it would be given the first one's dates."""
    if table.header_row < 0 or 0 in heads or table.header[0] == "":
        return
    cells = table.cells(0)
    if (again := cells.map(lambda cell: cell == table.header[0])).any():
        raise DataError(
            f"{cells.quote(again)}, as the header has, but other dates. If another table starts "
            "there, put an empty row above it, and choose one with --table."
        )


def _check_header(header: Cells, heads: list[int], dates: Dates) -> None:
    is_known = ~np.isnat(dates.first) | dates.is_faulty
    columns = np.array(heads)[is_known].tolist()
    for column in sorted(set(range(len(header.codes))) - set(columns)):
        text = header.text(column)
        among = not columns or columns[0] < column < columns[-1]
        is_next = bool(columns) and column == columns[-1] + 1 and not names_a_total(text)
        if (
            is_next
            and re.match(r"(19|20)\d\d\b", text)
            and period_labels.is_year(header.text(columns[-1]))
        ):
            among = True
        if (DATELIKE.fullmatch(text) and kind(text) is not CellType.EMPTY) or (
            among and text and not names_a_total(text) and (columns or column in heads)
        ):
            raise DataError(
                f"{header.place(column)} is in the header, but is not a date. {dates.advice}"
            )
    if (again := pd.Index(dates.first).duplicated() & ~np.isnat(dates.first)).any():
        raise DataError(
            f"{header.place(heads[again.argmax()])} repeats a date in the header. Remove one of "
            "the columns."
        )
    if np.isnat(dates.first).all():
        raise DataError(
            f"{header.quote(np.arange(len(header.codes)) == heads[0])}, {dates.why_not(0)}"
        )
