"""One way in for every source: a file of any format, or a pandas or xarray object."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from calib.errors import DataError, listing, unknown
from calib.io.formats import decoding, delimited, frames, json_tables, r_data, stata, unpacking
from calib.io.grid import Grid, as_cell, text_of
from calib.io.messages import Messages, fold, option
from calib.io.parsing.cell_types import CellType, kind
from calib.io.parsing.period_labels import unit_called

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def open_grid(
    source: Any,
    messages: Messages,
    *,
    sheet: str | None = None,
    member: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
    wanted: Sequence[str] = (),
    labels: Sequence[str] = (),
) -> tuple[Grid, str, str | None]:
    """The cells, the source's name, and the file's SHA-256 if it is a file.

    ``wanted`` are column names, which choose the sheet or the table where only one has them all.
    They and the ``labels`` that are asked for also show which code page a text is in.
    """
    digest = None
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        with suppress(RuntimeError):  # A name such as ~$cases.xlsx is nobody's home folder.
            path = path.expanduser()
        name, content = path.name, unpacking.read_bytes(path)
        digest = hashlib.sha256(content).hexdigest()
        content = unpacking.unpack(content, name, member, messages)
        if content.startswith((*unpacking.ZIP, _OLD_EXCEL)):
            return _sheet(content, name, sheet, wanted, messages), name, digest
        if content.startswith(b"PAR1"):
            grid = frames.from_parquet(content, name)
        elif r_data.START.match(content):
            grid = _table(r_data.tables_in(content, name), name, table, wanted, messages)
        elif stata.START.match(content):
            grid = frames.from_object(stata.table_in(content, name), name)
        else:
            text = decoding.as_utf8(content, name, encoding, [*wanted, *labels], messages)
            if json_tables.START.match(text):
                grid = _table(json_tables.tables_in(text, name), name, table, wanted, messages)
            else:
                grid = delimited.read_delimited(text, name)
    else:
        name = f"the {type(source).__name__}"
        grid = frames.from_object(source, name)
    if sheet is not None:
        messages.warnings.append(f"{option('sheet', sheet)} has no effect: {name} has no sheets.")
    return grid, name, digest


def _named(what: str, given: str, known: list[str], name: str) -> str:
    """The sheet or table of this name, or else the first that differs only in case or spacing."""
    if given in known:
        return given
    if not (found := [each for each in known if fold(each) == fold(given)]):
        raise DataError(f"{name}: {unknown(what, given, known)}")
    return found[0]


def _table(
    tables: dict[str, Any], name: str, chosen: str | None, wanted: Sequence[str], messages: Messages
) -> Grid:
    """One of a file's named tables. Those with no dates, such as a list of fields, come last."""
    if chosen is not None:
        return frames.from_object(tables[_named("table", chosen, list(tables), name)], name)
    fitting = list(tables)
    for test in (
        lambda frame: {fold(column) for column in wanted} <= set(map(fold, frame.columns)),
        lambda frame: len(frame) > 1 and _has_dates(frame),
    ):
        fitting = [key for key in fitting if len(fitting) == 1 or test(tables[key])] or fitting
    if len(fitting) > 1:
        raise DataError(
            f"{name} holds several tables: {listing(fitting)}. Choose one, as in "
            f"{option('table', fitting[0])}."
        )
    if len(tables) > 1:
        messages.notes.append(f"Read table {fitting[0]!r}, the only one that fits.")
    return frames.from_object(tables[fitting[0]], name)


def _has_dates(frame: Any) -> bool:
    cells = [as_cell(value) for value in (*frame.columns, *frame.iloc[:5].to_numpy().ravel())]
    return any(kind(cell) is CellType.DATE or unit_called(text_of(cell)) for cell in cells)


def _sheet(
    content: bytes, name: str, sheet: str | None, wanted: Sequence[str], messages: Messages
) -> Grid:
    from calib.io.formats.workbooks import Workbook

    book = Workbook(content, name)
    if sheet is not None:
        return book.grid(_named("sheet", sheet, book.sheets, name))
    grids = {title: grid for title in book.sheets if (grid := book.grid(title)).codes.any()}
    if not grids:
        raise DataError(f"{name} is empty. Download or export it again.")
    fitting = [title for title, grid in grids.items() if _may_hold(grid, wanted)] or list(grids)
    fitting = [title for title in fitting if _has_numbers(grids[title])] or fitting
    if len(fitting) > 1:
        raise DataError(
            f"{name} has several sheets: {listing(grids)}. Choose one, as in "
            f"{option('sheet', fitting[0])}."
        )
    if len(grids) > 1:
        messages.notes.append(f"Read sheet {fitting[0]!r}, the only one with such a table.")
    return grids[fitting[0]]


def _may_hold(grid: Grid, wanted: Sequence[str]) -> bool:
    top = {fold(text_of(cell)) for cell in grid.cells[grid.codes[:200]].ravel()}
    return all(fold(name) in top for name in wanted) and any(
        not isinstance(cell, str) or cell[:1].isdigit() for cell in grid.cells
    )


def _has_numbers(grid: Grid) -> bool:
    """A cover, or a sheet of notes, has no two rows with numbers beside something else."""
    rows = [[kind(cell) for cell in row if cell != ""] for row in grid.cells[grid.codes[:200, :30]]]
    counts = [row for row in rows if CellType.NUMBER in row and len(row) > 1]
    is_dated = any(CellType.DATE in row for row in counts)
    return len(counts) > 1 or is_dated or sum(row.count(CellType.DATE) for row in rows) > 2
