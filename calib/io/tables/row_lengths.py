"""Rows of a text file that have more or fewer cells than its header."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.errors import DataError, counted
from calib.io.columns import Table
from calib.io.grid import as_cell, text_of
from calib.io.messages import Messages, fold
from calib.io.parsing.cell_types import VALUES, CellType, kind
from calib.io.tables.selecting import several


def check_lengths(table: Table, where: Mapping[str, Any], messages: Messages) -> None:
    """An unquoted separator inside a cell moves every later cell to the wrong column."""
    grid = table.grid
    if grid.lengths is None:
        return
    lengths, expected = grid.lengths[table.rows], int(grid.lengths[table.header_row])
    usual = int(np.bincount(lengths).argmax())
    named = max(i for i, aliases in enumerate(table.aliases) if aliases) + 1
    spills = grid.codes[table.rows, max(expected, named) :].any(axis=1)

    def may_be_selected(row: int) -> bool:
        """Its cells may have moved or been split, so a filter's value is looked for in them all."""
        whole = _letters("".join(map(text_of, grid.row(row))))
        return all(
            any(_letters(text_of(as_cell(value))).lstrip("0") in whole for value in several(wanted))
            or wanted is None
            for wanted in where.values()
        )

    def holds_data(row: int) -> bool:
        return bool(kind(grid.row(row)[0]) is CellType.DATE) or (
            sum(kind(cell) in VALUES for cell in grid.row(row)) > 1
        )

    for row in table.rows[spills | (lengths > max(expected, usual))]:
        if may_be_selected(row) and holds_data(row):
            raise DataError(
                f"{grid.name}, row {row + 1} has {grid.lengths[row]} cells, but the header has "
                f"{expected}. Put quotation marks around any cell that holds "
                f"{grid.separator!r}, or export the file again."
            )
    short = table.rows[lengths < min(expected, named)]
    doubtful = (row + 1 for row in short[:1000] if may_be_selected(row) and holds_data(row))
    if first := next(doubtful, None):
        messages.warnings.append(
            f"{grid.name} has {counted(len(short), 'row')} with fewer cells than the header, such "
            f"as row {first}. The last cells were taken as blank. Check that the file is complete."
        )


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, fold(text)))
