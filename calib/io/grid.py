"""A rectangle of cells from any source, with each distinct cell held once.

Surveillance files repeat a few dates, places and small numbers many times, so whatever is slow
(trimming, parsing, matching) is done on the distinct cells and spread by indexing.
"""

import datetime as dt
import itertools
import math
import numbers
import re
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
_MANY = 20_000


@dataclass(frozen=True)
class Grid:
    name: str  # For messages: the file, and its sheet.
    codes: np.ndarray  # Rows by columns: positions in `cells`.
    cells: np.ndarray
    separator: str | None = None
    lengths: np.ndarray | None = None  # How many fields each row of a text file has.
    header: list[Cell] | None = None  # Where the source keeps names apart from rows.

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
    if isinstance(value, pd.Period):
        first, last = value.start_time.date(), value.end_time.date()
        return f"{first} to {last}" if value.freqstr[0] not in "hms" else first
    if isinstance(value, pd.Interval) and isinstance(value.left, pd.Timestamp):
        day = pd.Timedelta(days=1)
        first, last = (
            value.left + day * int(value.open_left),
            value.right - day * int(value.open_right),
        )
        return f"{first.date()} to {last.date()}"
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
    codes = np.full((height, width), BLANK, np.int32, order="F")
    codes[np.arange(width) < lengths[:, None]] = np.concatenate(flat)
    return Grid(name, codes, pool.cells(), separator, lengths if separator else None)


def from_texts(
    head: list[list[str]], middle: Any, tail: list[list[str]], name: str, separator: str
) -> Grid:
    """As `from_rows`, where the rows between the ends are an Arrow table of texts."""
    import pyarrow as pa
    import pyarrow.compute as pc

    ends = pa.array(["", *itertools.chain(*head, *tail)], pa.string())
    pieces = [ends, *(chunk for column in middle.columns for chunk in column.chunks)]
    encoded = pa.chunked_array(pieces).dictionary_encode()
    texts = encoded.chunks[0].dictionary
    flat = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
    cells = texts.to_numpy(zero_copy_only=False)
    is_plain = pc.and_(
        pc.string_is_ascii(texts), pc.equal(pc.ascii_trim(texts, " \t\r\n\v\f="), texts)
    )
    odd = np.flatnonzero(~is_plain.to_numpy(zero_copy_only=False))
    if (trimmed := [as_cell(cell) for cell in cells[odd]]) != list(cells[odd]):
        cells[odd] = trimmed
        merged, cells = pd.factorize(cells)
        flat = merged.astype(np.int32)[flat]
    inner = np.full(middle.num_rows, middle.num_columns, np.int32)
    lengths = np.concatenate(
        [[len(row) for row in head], inner, [len(row) for row in tail]]
    ).astype(np.int32)
    limits.check_shape(len(lengths), int(lengths.max()), name)
    codes = np.full((len(lengths), lengths.max()), BLANK, np.int32, order="F")
    codes[len(head) : len(head) + len(inner), : middle.num_columns] = (
        flat[len(ends) :].reshape(-1, len(inner)).T
    )
    outer = np.r_[: len(head), len(head) + len(inner) : len(lengths)]
    rows, columns = np.nonzero(np.arange(codes.shape[1]) < lengths[outer, None])
    codes[outer[rows], columns] = flat[1 : len(ends)]
    return Grid(name, codes, cells, separator, lengths)


def in_arrow(cells: np.ndarray) -> Any:
    """Very many distinct cells as Arrow's texts, to match in bulk. None if few, or mixed."""
    if len(cells) < _MANY:
        return None
    import pyarrow as pa

    try:
        return pa.array(cells, pa.string())
    except pa.ArrowException:
        return None


def matches(texts: Any, pattern: re.Pattern[str]) -> np.ndarray:
    import pyarrow.compute as pc

    found = pc.match_substring_regex(texts, f"^(?:{pattern.pattern})$")
    return np.asarray(found.to_numpy(zero_copy_only=False))


def distinct(codes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each code its place among the distinct cells, and those cells."""
    places, present = numbered(codes)
    return places, cells[present]


def is_first(numbers: np.ndarray) -> np.ndarray:
    """Where each number first occurs, among entries that are numbered in the order they come."""
    return np.asarray(np.diff(np.maximum.accumulate(numbers), prepend=-1) > 0)


def numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `pandas.factorize`, of whole numbers from 0. Small ones need no hashing."""
    if len(keys) < _MANY or (size := int(keys.max()) + 1) > 4 * len(keys):
        return pd.factorize(keys)  # type: ignore[no-any-return]
    first = np.full(size, len(keys), np.int32)
    np.minimum.at(first, keys, np.arange(len(keys), dtype=np.int32))
    marked = np.zeros(len(keys) + 1, bool)
    marked[first] = True
    present = keys[marked[:-1]]
    first[present] = np.arange(len(present))
    return first[keys], present
