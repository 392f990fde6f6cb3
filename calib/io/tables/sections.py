"""Turns heading rows, such as "Males" above the age bands, into a column that can be selected."""

from dataclasses import replace

import numpy as np
import pandas as pd

from calib.errors import listing
from calib.io.columns import SECTION, Table
from calib.io.grid import BLANK, text_of
from calib.io.messages import Messages, fold
from calib.io.parsing import period_labels
from calib.io.parsing.cell_types import CellType, kind


def with_sections(table: Table, is_asked_for: bool, messages: Messages) -> Table:
    """The table as it is, unless its rows stand under two or more headings.

    A row whose values are all blank looks like a heading. So the same labels must recur beneath the
    headings, or the user must have asked for the column.
    """
    grid, rows = table.grid, table.rows
    if table.header_row < 0 or SECTION in map(fold, table.names) or len(table.names) < 2:
        return table
    alone = np.count_nonzero(grid.codes, axis=1) == 1
    if not alone[rows].any():
        return table
    column = int(np.argmax(grid.codes[rows[~alone[rows]]].any(axis=0)))
    labels = np.unique(grid.codes[rows[~alone[rows]], column])
    lone = np.flatnonzero(alone[: rows[-1]] & (grid.codes[: rows[-1], column] != BLANK))
    words = [
        code for code in np.unique(grid.codes[lone, column])[:5000] if _is_words(grid.cells[code])
    ]
    if any(period_labels.is_year(text_of(cell)) for cell in grid.cells[labels[:50]]):
        words = [code for code in words if not period_labels.is_year(text_of(grid.cells[code]))]
    lone = lone[np.isin(grid.codes[lone, column], np.setdiff1d(words, labels))]
    lone = lone[~pd.Index(grid.codes[lone, column]).duplicated(keep=False)]
    data = np.setdiff1d(rows, lone)
    if not len(data) or not len(lone) or lone[0] > data[0]:
        return table
    heading = lone[np.searchsorted(lone, data) - 1]
    headings = pd.unique(heading)
    # Tables set one beneath another have their titles above their headers.
    is_header = (grid.codes[headings[0] : rows[-1]] == grid.codes[table.header_row]).all(axis=1)
    if len(headings) < 2 or (headings[0] < table.header_row and is_header.sum() < len(headings)):
        return table
    under = pd.DataFrame({"heading": heading, "label": grid.codes[data, column]}).drop_duplicates()
    recur = under["label"].duplicated(keep=False).mean() >= 0.5
    if not (recur or is_asked_for):
        return table
    codes = np.full(len(grid.codes), BLANK, grid.codes.dtype)
    codes[data] = grid.codes[heading, column]
    names = dict.fromkeys(text_of(grid.cells[code]) for code in grid.codes[headings, column])
    said = f"The headings {listing(names, 6 if recur else 40)} were read as a column, {SECTION!r}."
    if recur:
        messages.notes.append(said)
    else:
        messages.warnings.append(f"{said} Check that none of them is a row whose values are blank.")
    return replace(
        table,
        grid=replace(grid, codes=np.column_stack([grid.codes, codes])),
        rows=data[~alone[data] | (data < data[~alone[data]][-1])],
        header=[*table.header, SECTION],
        names=[*table.names, SECTION],
        aliases=[*table.aliases, {SECTION}],
    )


def _is_words(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, float) and period_labels.is_year(text_of(cell))
    is_text = kind(cell) is CellType.TEXT and not period_labels.lacks_its_year(cell)
    return is_text or period_labels.is_year(cell)
