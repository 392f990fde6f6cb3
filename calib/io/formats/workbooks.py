"""The sheets of xlsx, xls and ods files."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from calib.errors import DataError
from calib.io import limits
from calib.io.formats.unpacking import ZIP, undamaged
from calib.io.grid import Grid, from_rows

_XLSX_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^>]*)?>")


class Workbook:
    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        if content.startswith(ZIP):
            _check_size(content, name)
        with self._readable():
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        described = self._book.sheets_metadata
        self.sheets = [sheet.name for sheet in described if sheet.typ == SheetTypeEnum.WorkSheet]

    @contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            yield
        except (CalamineError, OSError) as error:
            raise DataError(
                f"{self.name} cannot be read as a workbook: it is damaged, or locked with a "
                f"password ({error}). Open it in a spreadsheet and save it again as xlsx."
            ) from None

    def grid(self, title: str) -> Grid:
        name = f"{self.name}, sheet {title!r}"
        with self._readable():
            sheet = self._book.get_sheet_by_name(title)
            bottom, right = sheet.end or (0, 0)
            limits.check_shape(bottom + 1, right + 1, name, sheet=True)
            grid = from_rows(sheet.to_python(skip_empty_area=False), name)
        # A label merged down several rows belongs to each. A number does not: it would be
        # counted again. Years are the exception, as they label weeks.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
            if top < grid.codes.shape[0] and left < grid.codes.shape[1]:
                cell = grid.cells[grid.codes[top, left]]
                if not isinstance(cell, float) or (left == 0 and 1900 <= cell <= 2100):
                    grid.codes[top : bottom + 1, left] = grid.codes[top, left]
        return grid


def _check_size(content: bytes, name: str) -> None:
    """Measure each sheet first: one far-off cell makes the parser reserve all those before it."""
    with undamaged(name), zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_bytes(sum(part.file_size for part in archive.infolist()), name)
        for part in archive.infolist():
            # Reading a part also proves that it is no longer than it claims.
            with archive.open(part) as stream:
                xml = stream.read(part.file_size + 1)
            if part.filename == "content.xml":
                _check_ods(xml, name)
            elif "worksheets/" in part.filename:
                height, columns = 0, {b"A"}
                for cell in _XLSX_CELL.finditer(xml):
                    columns.add(cell[1])
                    height = max(height, int(cell[2]))
                last = max(columns, key=lambda letters: (len(letters), letters))
                width = sum((letter - 64) * 26**i for i, letter in enumerate(last[::-1]))
                limits.check_shape(height, width, name, sheet=True)


def _check_ods(xml: bytes, name: str) -> None:
    row = column = width = 0
    for tag in _ODS_TAG.finditer(xml):
        attributes = tag[2] or b""
        repeated = re.search(rb'-repeated="(\d+)"', attributes)
        times = int(repeated[1]) if repeated else 1
        if tag[1] == b"table":
            row = width = 0
        elif tag[1] == b"table-row":
            row, column = row + times, 0
        else:
            column += times
            if b"value" in attributes:
                width = max(width, column)
                limits.check_shape(row, width, name, sheet=True)
