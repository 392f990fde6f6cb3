"""Codes and marks that stand for a missing value or for zero, such as 777, -99 and a dash."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from calib.errors import counted
from calib.io.columns import Cells
from calib.io.grid import BLANK, Cell, text_of
from calib.io.messages import Messages, fold, option
from calib.io.parsing.numerals import likeliest_decimal, number
from calib.io.query import Query
from calib.io.tables.records import Records, label_columns, paired, series_numbers

_RUNS = [digit * size for digit in "789" for size in range(2, 10)]
_CODES = [sign * float(run + end) for run in _RUNS for end in ("", ".9", ".99") for sign in (1, -1)]
_PERCENT_NAME = re.compile(r"%|percent|pct|prozent|porcent", re.IGNORECASE)


def declared(records: Records, query: Query, messages: Messages) -> Records:
    """The records with a blank or a zero in place of each code that the user has named."""
    if not (query.missing or query.zero) or query.count:
        return records
    table = records.values.table
    cells = np.append(table.grid.cells, np.array([0.0], object))
    table = replace(table, grid=replace(table.grid, cells=cells))

    def decoded(found: Cells) -> Cells:
        codes, decimal = found.codes.copy(), query.decimal or likeliest_decimal(found)
        for given, code, meaning in (
            (query.missing, BLANK, "missing"),
            (query.zero, len(cells) - 1, "0"),
        ):
            for mark in given:
                same = found.map(partial(_is, mark=mark, decimal=decimal))
                codes[same] = code
                messages.notes.append(
                    f"Read {mark!r} as {meaning} in {counted(same.sum(), 'cell')}."
                )
        return replace(found, table=table, codes=codes)

    totals = None if records.totals is None else decoded(records.totals)
    return replace(records, values=decoded(records.values), totals=totals)


def _is(cell: Cell, mark: str, decimal: str) -> bool:
    """By its text, or by its number: -99 also finds "-99.0", and 9999 finds "9,999"."""
    return fold(text_of(cell)) == fold(mark) or number(cell, decimal) == number(mark, ".")


def is_code(values: np.ndarray) -> np.ndarray:
    return np.asarray(pd.Index(values).isin(_CODES))


def suspect(
    cells: Cells, values: np.ndarray, needed: np.ndarray, records: Records, messages: Messages
) -> None:
    """Warn of a run of 7s, 8s or 9s that is far out of line, or a -1 or -9 that recurs."""
    negatives = values[values < 0]
    recurs = len(negatives) > 2 and not np.ptp(negatives) and negatives[0] in (-1, -9)
    places = cells.distinct()[0]
    each = np.zeros(places.max() + 1)
    each[places] = values
    coded = is_code(each)[places] | ((values < 0) & (recurs and np.mean(values == 0) < 0.2))
    for code in np.unique(values[coded & (values > 0)]):
        # Where many values are near it, some are bound to hit it.
        by_chance = np.sum(~coded & (np.abs(values - code) <= 0.2 * code)) / (0.4 * code)
        if np.sum(values == code) <= 2 * by_chance + 4 * np.sqrt(by_chance):
            coded &= values != code
    if not (coded & needed).any():
        return
    days = records.dates.first.astype(np.int64)
    keys = paired(records.stratum_numbers, days)
    columns = label_columns(cells, keys, records.others)
    series = paired(series_numbers(cells, columns, records.adds_columns), records.stratum_numbers)
    order = np.lexsort((days, series))
    real = pd.Series(np.abs(np.where(coded, np.nan, values))[order]).groupby(series[order])
    level = np.empty(len(values))
    level[order] = np.fmax(real.ffill(), real.bfill())
    size = np.abs(values)
    is_far = size > np.where(size < 100, 20, 6) * np.maximum(level, 1)
    # A backlog can be any number, if the series gets that high at other times.
    highest = np.empty(len(values))
    highest[order] = real.transform("max")
    is_far &= (size > 2 * highest) | pd.Index(values).duplicated(keep=False)
    is_far |= (values < 0) & (size > 99) & (size > level)
    if _PERCENT_NAME.search(cells.table.names[cells.columns[0]]):
        is_far |= (size > 100) & (level <= 100)
    if len(negatives) > 2 and not np.ptp(negatives):
        is_far |= values < 0
    if (found := coded & needed & is_far).any():
        code = f"{values[found][0]:.12g}"
        messages.warnings.append(
            f"{cells.quote(found)}, which is far out of line and looks like a code "
            f"({counted(found.sum(), 'such cell')}). If it stands for a missing value, give "
            f"{option('missing', code)}."
        )
