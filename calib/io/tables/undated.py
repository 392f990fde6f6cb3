"""Rows with no date: notes and totals are skipped, and any that would lose a number is refused."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.columns import Table
from calib.io.grid import BLANK, Cell, text_of
from calib.io.messages import Messages, names_a_total
from calib.io.parsing import numerals
from calib.io.parsing.cell_types import VALUES, CellType, kind
from calib.io.parsing.dated import Dates
from calib.io.query import Query

DATELIKE = re.compile(r"\d+\W{0,2}\w*\W\d.{0,20}")


def lies_outside(dates: Dates, query: Query) -> np.ndarray:
    """Which undated entries stand between two that are both too early, or both too late."""
    outside = np.zeros(len(dates.first), bool)
    if query.since is None and query.until is None:
        return outside
    days = pd.Series(dates.first)
    before, after = days.ffill().to_numpy(), days.bfill().to_numpy()
    steps = days.dropna().diff().dt.days.dropna()
    if max((steps >= 0).mean(), (steps <= 0).mean()) < 0.9:
        return outside
    if query.since is not None:
        outside |= np.maximum(before, after) < query.since
    if query.until is not None:
        outside |= np.minimum(before, after) > query.until
    return outside & np.isnat(dates.first)


def excuse_undated(
    table: Table, dates: Dates, dated: list[int], values: list[int], messages: Messages
) -> None:
    undated = np.isnat(dates.first)
    rest = table.only(undated)
    cells = rest.cells(dated[-1])

    def in_any(columns: list[int], test: Callable[[Cell], object]) -> np.ndarray:
        return np.asarray(rest.cells(*columns).map(test).reshape(-1, len(columns)).any(axis=1))

    blank = ~in_any(dated, lambda cell: not numerals.is_missing(cell))
    total = in_any([0, *dated], names_a_total)
    datelike = in_any(dated, lambda c: kind(c) in VALUES or DATELIKE.fullmatch(text_of(c)))
    beneath = rest.rows > table.rows[~undated].max(initial=-1)
    alone = (table.grid.codes[rest.rows] != BLANK).sum(axis=1) == 1
    if values:
        holds = in_any(
            values, lambda c: bool(numerals.is_number(c) or numerals.suppressed_range(c))
        )
        datelike |= dates[undated].is_faulty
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
        raise DataError(f"{cells.place(first)} has {written!r}, {dates[undated].why_not(first)}")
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
