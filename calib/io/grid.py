"""A rectangle of cells from any source, with each distinct cell held once.

Surveillance files repeat a few dates, places and small numbers many times, so whatever is slow
(trimming, parsing, matching) is done on the distinct cells and spread by indexing.
"""

import datetime as dt
import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from calib.io import limits
from calib.support.time_zones import is_utc

# A float is a number that the source stored as one, so its decimal mark is in no doubt.
# A date keeps its time if that may be in UTC, for `dates` to judge. Its text has none.
Cell = str | float | dt.date
BLANK = 0


@dataclass(frozen=True)
class Grid:
    name: str  # For messages: the file, and its sheet.
    codes: np.ndarray  # Rows by columns: positions in `cells`.
    cells: np.ndarray
    separator: str | None = None
    lengths: np.ndarray | None = None  # How many fields each row of a text file has.
    header: list[Cell] | None = None  # Where the source keeps names apart from rows.
    days: int | None = None  # Where the source states its own period.

    def row(self, index: int) -> list[Cell]:
        return list(self.cells[self.codes[index]])


def text_of(cell: Cell) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else repr(cell)
    return str(cell.date() if isinstance(cell, dt.datetime) else cell)


def as_cell(value: Any) -> Cell:
    if isinstance(value, str):
        value = value.strip().strip("\ufeff\u200b\u200e\u200f")
        # Exports protect codes from spreadsheets as ="007".
        return value[2:-1] if value.startswith('="') and value.endswith('"') else value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Real | Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, np.datetime64):
        return as_cell(pd.Timestamp(value))
    if isinstance(value, dt.datetime):
        may_be_utc = is_utc(value.tzinfo) or (value.tzinfo is None and value.time() != dt.time())
        return value if may_be_utc else value.date()
    if isinstance(value, bytes):
        return as_cell(value.decode(errors="replace"))
    return value if isinstance(value, dt.date) else str(value)


class Pool:
    """Numbers the distinct cells, in the order that they come."""

    def __init__(self) -> None:
        self._codes: dict[Cell, int] = {"": BLANK}

    def add(self, values: Any) -> np.ndarray:
        positions, distinct = pd.factorize(values)
        known = self._codes
        codes = [known.setdefault(as_cell(value), len(known)) for value in distinct]
        return np.array([*codes, BLANK], dtype=np.int32)[positions]

    def cells(self) -> np.ndarray:
        return np.fromiter(self._codes, dtype=object, count=len(self._codes))


def from_rows(rows: Iterable[Sequence[Any]], name: str, separator: str | None = None) -> Grid:
    pool, stream = Pool(), iter(rows)
    flat, sizes = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
    height = width = 0
    while chunk := list(itertools.islice(stream, 5000)):
        sizes.append(np.fromiter(map(len, chunk), np.int32))
        height, width = height + len(chunk), max(width, int(sizes[-1].max()))
        limits.check_shape(height, width, name)
        flat.append(pool.add(np.fromiter(itertools.chain.from_iterable(chunk), object)))
    lengths = np.concatenate(sizes)
    codes = np.full((height, width), BLANK, np.int32)
    codes[np.arange(width) < lengths[:, None]] = np.concatenate(flat)
    return Grid(name, codes, pool.cells(), separator, lengths if separator else None)


def distinct(codes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each code its place among the distinct cells, and those cells."""
    places, present = pd.factorize(codes)
    return places, cells[present]
