"""Chooses among tables with different headers that stand one beneath another."""

from collections.abc import Sequence

import numpy as np

from calib.errors import DataError
from calib.io.grid import Cell, Grid, text_of
from calib.io.messages import Messages, fold, option
from calib.io.parsing import period_labels
from calib.io.parsing.cell_types import CellType, kind
from calib.io.tables.wide import partly_dated

_MOST_BREAKS = 200
_ABOVE_A_HEADER = 6  # Rows of titles.


def choose(
    grid: Grid, filled: np.ndarray, wanted: Sequence[str], number: str | None, messages: Messages
) -> np.ndarray:
    """The filled rows of one table, with its titles and notes."""
    breaks = np.flatnonzero(np.diff(filled) > 1)[:_MOST_BREAKS] + 1
    starts: list[int] = []
    headers: list[int] = []
    for start, stop in zip([0, *breaks], [*breaks, len(filled)], strict=True):
        searched = range(start, min(stop, start + (_ABOVE_A_HEADER if start else 30)))
        first = headers[0] if headers else None
        at = next((i for i in searched if _is_header(grid, filled[i : i + 3], first)), None)
        if at is not None and not (
            headers and _names(grid, filled[at]) == _names(grid, headers[-1])
        ):
            starts.append(start if starts else 0)
            headers.append(filled[at])
    tables = np.split(filled, starts[1:])
    if number is not None:
        if number not in map(str, range(1, len(tables) + 1)):
            raise DataError(
                f"{grid.name} has no table {number!r}. Give --table a number up to {len(tables)}."
            )
        return tables[int(number) - 1]
    if len(tables) == 1:
        return filled
    dated = [i for i, row in enumerate(headers) if _is_dated(grid, row)] or range(len(tables))
    names = {fold(name) for name in wanted}
    fitting = [i for i in dated if names <= {fold(text_of(c)) for c in grid.row(headers[i])}]
    if len(fitting := fitting or list(dated)) > 1:
        shown = "; ".join(
            f"{i + 1} from row {headers[i] + 1} "
            f"({', '.join(filter(None, map(text_of, grid.row(headers[i])[:4])))})"
            for i in fitting[:8]
        )
        raise DataError(
            f"{grid.name} has several tables, one beneath another: {shown}. Choose one, as in "
            f"{option('table', fitting[0] + 1)}."
        )
    messages.notes.append(f"Read table {fitting[0] + 1} of {len(tables)}, the only one that fits.")
    return tables[fitting[0]]


def _names(grid: Grid, header: int) -> list[Cell]:
    """A header, with any row of years that stands above it."""
    above = grid.row(header - 1) if header else []
    has_years = any(period_labels.is_year(text_of(cell)) for cell in above[1:])
    return grid.row(header) + above * has_years


def _is_header(grid: Grid, rows: np.ndarray, first: int | None) -> bool:
    """Whether a row of names has two rows of numbers beneath it. Dates need only one."""
    names, *below = ([kind(cell) for cell in grid.row(row)[:100]] for row in rows)
    cells = grid.row(rows[0])[:100]
    parts = partly_dated(cells)
    # Counts can be in step too, so bare numbers need the first table's name beside them.
    if parts and (
        first is None
        or cells[0] == grid.row(first)[0]
        or not text_of(cells[parts[0]]).isdecimal()
        or period_labels.is_year(text_of(cells[parts[0]]))
    ):
        names = [CellType.DATE if i in parts else k for i, k in enumerate(names)]
    is_across = names.count(CellType.DATE) > 1 + (not parts and CellType.TEXT in names[1:])
    if CellType.NUMBER in names or not (is_across or names.count(CellType.TEXT) > 1):
        return False
    if CellType.DATE in names and not is_across:
        return False
    numbers = [
        any(
            k is CellType.NUMBER and n is not CellType.EMPTY
            for n, k in zip(names, row, strict=True)
        )
        for row in below
    ]
    return numbers == [True, True] or (is_across and numbers[:1] == [True])


def _is_dated(grid: Grid, header: int) -> bool:
    def dates(cell: Cell) -> bool:
        text = text_of(cell)
        is_part = period_labels.lacks_its_year(text) or period_labels.unit_called(text)
        return kind(cell) is CellType.DATE or bool(is_part)

    return bool(partly_dated(grid.row(header)[:100])) or any(
        dates(cell) for cell in grid.cells[grid.codes[header : header + 2, :100]].ravel()
    )
