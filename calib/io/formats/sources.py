"""One way in for every source: a file of any format, or a pandas or xarray object."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from calib.errors import DataError, listing, unknown
from calib.io.formats import decoding, delimited, frames, unpacking
from calib.io.grid import Grid, text_of
from calib.io.messages import Messages, fold, option

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def open_grid(
    source: Any,
    messages: Messages,
    *,
    sheet: str | None = None,
    member: str | None = None,
    encoding: str | None = None,
    wanted: Sequence[str] = (),
) -> tuple[Grid, str, str | None]:
    """The cells, the source's name, and the file's SHA-256 if it is a file.

    ``wanted`` are column names, which choose the sheet where only one has them all.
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
        else:
            text = decoding.as_utf8(content, name, encoding, messages)
            grid = delimited.read_delimited(text, name)
    else:
        name = f"the {type(source).__name__}"
        grid = frames.from_object(source, name)
    if sheet is not None:
        messages.warnings.append(f"{option('sheet', sheet)} has no effect: {name} has no sheets.")
    return grid, name, digest


def _sheet(
    content: bytes, name: str, sheet: str | None, wanted: Sequence[str], messages: Messages
) -> Grid:
    from calib.io.formats.workbooks import Workbook

    book = Workbook(content, name)
    if sheet is not None:
        titles = [title for title in book.sheets if title == sheet] or [
            title for title in book.sheets if fold(title) == fold(sheet)
        ]
        if not titles:
            raise DataError(f"{name}: {unknown('sheet', sheet, book.sheets)}")
        return book.grid(titles[0])
    grids = {title: grid for title in book.sheets if (grid := book.grid(title)).codes.any()}
    if not grids:
        raise DataError(f"{name} is empty. Download or export it again.")
    fitting = [title for title, grid in grids.items() if _may_hold(grid, wanted)] or list(grids)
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
