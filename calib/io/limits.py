"""How much a reader accepts."""

from calib.errors import DataError

BYTES = 512 * 2**20  # Of a file, and of what it unpacks to.
ROWS = 10_000_000
COLUMNS = 20_000
CELLS = 100_000_000
SHEET_CELLS = 20_000_000  # A sheet is held whole in memory, empty cells included.

_REMEDY = "Export only the rows and columns that you need."


def check_bytes(size: int, name: str, verb: str = "unpacks to") -> None:
    if size > BYTES:
        raise DataError(f"{name} {verb} more than the limit of {BYTES / 2**20:g} MB. {_REMEDY}")


def check_shape(rows: int, columns: int, name: str, sheet: bool = False) -> None:
    for found, most, what in (
        (rows, ROWS, "rows"),
        (columns, COLUMNS, "columns"),
        (rows * columns, SHEET_CELLS if sheet else CELLS, "cells"),
    ):
        if found > most:
            raise DataError(f"{name} has more than the limit of {most:,} {what}. {_REMEDY}")
