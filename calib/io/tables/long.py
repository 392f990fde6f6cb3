"""Tables whose dates run down a column, line lists included."""

import re

import numpy as np
import pandas as pd

from calib.errors import DataError, counted, listing
from calib.io.columns import Table
from calib.io.grid import BLANK
from calib.io.messages import Messages, option
from calib.io.parsing.dated import DateEvidence
from calib.io.parsing.dates import read_dates
from calib.io.parsing.period_labels import is_whole
from calib.io.query import COLUMNS_LEVEL, Query
from calib.io.tables import date_columns, near_misses, selecting, undated, vintages
from calib.io.tables.records import Records, extent, label_columns, series_numbers

_IDENTIFIER = re.compile(r"((case|patient|record|fall)[\W_]*)?id", re.IGNORECASE)


def long_records(table: Table, query: Query, messages: Messages) -> Records:
    strata_names = [name for name in query.by if name != COLUMNS_LEVEL or len(query.value) < 2]
    values, totals, by = (
        [table.column(name) for name in names] for names in (query.value, query.total, strata_names)
    )
    filters = [table.column(name) for name in query.where]
    version = vintages.vintage_column(table, query)
    versions = [] if version is None else [version]
    dated = [table.column(name) for name in query.date] or date_columns.find(
        table, [*values, *totals, *by, *versions], query.week, messages
    )
    if not values and not query.count:
        hint = f" If each row is one case, use {option('count')}."
        taken = [*dated, *totals, *by, *filters, *versions]
        values = [selecting.value_column(table, taken, messages, hint)]
    used = [*dated, *values, *totals, *by, *versions]
    if twice := {table.names[column] for column in used if used.count(column) > 1}:
        raise DataError(f"{table.name}: column {listing(twice)} is selected twice. Give it once.")
    others = [column for column in range(len(table.names)) if column not in used]

    chosen, columns = selecting.matching(table, query.where), [table.cells(c) for c in dated]
    published = np.zeros(len(chosen), "datetime64[D]")
    if version is not None:
        published = vintages.publication_dates(table, version, query, chosen)
        if query.as_of is not None:
            if not (is_known := published <= query.as_of)[chosen].any():
                raise DataError(
                    f"{table.name} has nothing of this series that was published by {query.as_of}. "
                    f"Its first version is of {published[chosen].min()}: choose that day or later."
                )
            table, chosen, published = table.only(is_known), chosen[is_known], published[is_known]
            columns = [table.cells(c) for c in dated]
    issued = tuple(pd.to_datetime(np.unique(published[chosen]))) if versions else ()

    def series_of(keys: np.ndarray) -> np.ndarray:
        labels = label_columns(columns[0], keys, [*versions, *by, *others])
        return series_numbers(columns[0], labels)

    everywhere = read_dates(columns, DateEvidence(query, messages, chosen, series_of))
    may_lack_rows = near_misses.warn(table, query, messages, everywhere.first, dated)
    chosen[chosen] = ~undated.lies_outside(everywhere[chosen], query)
    table, dates, published = table.only(chosen), everywhere[chosen], published[chosen]
    if (lacking := np.isnat(dates.first)).any():
        undated.excuse_undated(table, dates, dated, values, messages)
        table, dates, published = table.only(~lacking), dates[~lacking], published[~lacking]
    if version is not None and len(table.rows):
        lists = [table.column(n) for n, kept in query.where.items() if selecting.several(kept)[1:]]
        is_latest = vintages.latest(
            table, dates, published, by + lists, others, query.sum, messages
        )
        table, dates = table.only(is_latest), dates[is_latest]
        messages.notes.append(
            f"Each value is its latest version by {issued[-1]:%Y-%m-%d}, going by "
            f"{table.names[version]!r}."
        )
    has_no_year = (
        len(dated) == 1
        and dates.unit not in (None, "year")
        and not is_whole(table.cells(dated[0]).text(0))
    )
    date_columns.check_given_year(table, dated, query, has_no_year, messages)
    date_columns.compare_with_others(table, dates, dated, others, messages)

    if query.count:
        _warn_of_repeated_cases(table, messages)
    each = max(1, len(values))
    strata = selecting.strata(table, by, each)
    if query.adds_columns:
        messages.notes.append(
            f"Added the columns into one series. To keep them apart, give "
            f"{option('by', COLUMNS_LEVEL)}."
        )
    elif each > 1:
        names = pd.Categorical([table.names[column] for column in values])
        strata[COLUMNS_LEVEL] = names[np.tile(np.arange(each), len(table.rows))]
    return Records(
        dates[np.repeat(np.arange(len(table.rows)), each)] if each > 1 else dates,
        strata,
        table.cells(*(values or dated[-1:])),
        table.cells(*totals * (each // len(totals))) if totals else None,
        table.names[dated[-1]],
        others,
        extent(everywhere),
        query.adds_columns,
        may_lack_rows,
        issued,
    )


def _warn_of_repeated_cases(table: Table, messages: Messages) -> None:
    for column in (c for c, name in enumerate(table.names) if _IDENTIFIER.fullmatch(name)):
        cells = table.cells(column)
        if np.bincount(cells.codes)[1:].max(initial=0) > 1:
            again = pd.Index(cells.codes).duplicated() & (cells.codes != BLANK)
            messages.warnings.append(
                f"{cells.quote(again)} again ({counted(again.sum(), 'repeat')} in all). Every row "
                "was counted. Remove those that are the same case."
            )
