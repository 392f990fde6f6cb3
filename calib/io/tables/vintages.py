"""Tables that hold each value several times, once for each date on which it was published."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io.columns import Table
from calib.io.messages import Messages, fold, option
from calib.io.parsing.cell_types import CellType, mostly
from calib.io.parsing.dated import DateEvidence, Dates
from calib.io.parsing.dates import read_dates
from calib.io.query import Query
from calib.io.tables.records import label_columns, paired, series_numbers

_AS_OF = re.compile(r"as[\W_]?of([\W_]?date)?")


class NoVintages(DataError):
    """A day of publication is asked for, but the table has none."""


def vintage_column(table: Table, query: Query) -> int | None:
    """The one that was named; or else one called ``as_of``, if it has no other use."""
    found = table.column(query.vintage) if query.vintage else _called_as_of(table, query)
    if query.as_of is not None and found is None:
        raise NoVintages(
            f"{option('as_of', str(query.as_of))} needs a column that says when each value was "
            f"published, and {table.name} has no free one called 'as_of'. Name it with --vintage. "
            "If the data were never revised, use --until."
        )
    return found


def _called_as_of(table: Table, query: Query) -> int | None:
    named = [c for c, name in enumerate(table.names) if _AS_OF.fullmatch(fold(name))]
    if len(named) != 1 or query.count or fold(table.names[named[0]]) in map(fold, query.columns):
        return None
    if query.sum and query.as_of is None:  # Each row may be a further batch of reports.
        return None
    dated = [c for c in range(len(table.names)) if mostly(table.sample(c, 50), CellType.DATE)]
    has_other_dates = query.date or len(dated) > 1 or query.week
    is_dated = named[0] in dated or query.as_of is not None
    return named[0] if has_other_dates and is_dated else None


def publication_dates(table: Table, column: int, query: Query, chosen: np.ndarray) -> np.ndarray:
    """Of every row. Only the chosen must have one."""
    cells = table.cells(column)
    plain = replace(query, date_format=None, since=None, until=None, year=None)
    try:
        dates = read_dates([cells], DateEvidence(plain, Messages(), chosen))
    except DataError:
        if not query.date_format:
            raise
        plain = replace(plain, date_format=query.date_format)
        dates = read_dates([cells], DateEvidence(plain, Messages(), chosen))
    if (lacking := np.isnat(dates.first) & chosen).any():
        raise DataError(
            f"{cells.quote(lacking)}, so it is not known when that row was published. Write its "
            "date as year-month-day."
        )
    return dates.first if dates.last is None else dates.last


def latest(
    table: Table,
    dates: Dates,
    published: np.ndarray,
    by: list[int],
    others: list[int],
    is_summed: bool,
    messages: Messages,
) -> np.ndarray:
    """Which rows are the last version of their date and series.

    So a vintage may repeat all the values, or list only those that are new or changed. A series is
    known by its labels in the columns ``by``, and in any ``others`` that part a version's rows.
    """
    cells, day, version = table.cells(0), dates.first.view(np.int64), published.view(np.int64)
    keys = paired(series_numbers(cells, by), day)
    others = [column for column in others if _recurs(cells.beside(column).codes, version)]
    apart = label_columns(cells, paired(keys, version), others)
    keys = paired(keys, series_numbers(cells, apart))
    for column in others:
        is_label = mostly(table.sample(column, 50), CellType.TEXT) or (is_summed and not apart)
        labels = pd.Series(cells.beside(column).codes).groupby(keys).nunique()
        if column not in apart and is_label and (labels > 1).mean() > 0.5:
            name = table.names[column]
            messages.warnings.append(
                f"Rows of one date that differ in {name!r} are taken as versions of one value, and "
                f"only the last is kept. If they are separate series, give {option('by', name)}."
            )
    return np.asarray(version == pd.Series(version).groupby(keys).transform("max"))


def _recurs(labels: np.ndarray, version: np.ndarray) -> bool:
    """Unlike a row's own number, or the name of the file that it came from."""
    versions = pd.Series(version).groupby(labels).nunique()
    return bool((versions > 1).mean() >= 0.5)
