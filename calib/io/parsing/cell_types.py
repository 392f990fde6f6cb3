"""A first guess at what a cell holds, good enough to tell a table from its surroundings."""

import datetime as dt
from enum import Enum
from functools import lru_cache

from calib.io.grid import Cell, text_of
from calib.io.parsing import date_spellings, numerals, period_labels, ranges


class CellType(Enum):
    EMPTY = 0  # Blank, or a mark in place of a number.
    TEXT = 1
    NUMBER = 2
    DATE = 3


VALUES = (CellType.NUMBER, CellType.DATE)


@lru_cache(maxsize=4096)
def kind(cell: Cell) -> CellType:
    if isinstance(cell, float):
        return CellType.NUMBER
    if isinstance(cell, dt.date):
        return CellType.DATE
    if numerals.is_missing(cell) or numerals.suppressed_range(cell):
        return CellType.EMPTY
    if numerals.is_number(cell):
        return CellType.NUMBER
    if date_spellings.parts(cell) or period_labels.is_whole(cell) or ranges.ends(cell):
        return CellType.DATE
    return CellType.TEXT


def mostly(cells: list[Cell], wanted: CellType) -> bool:
    kinds: list[CellType] = [k for k in map(kind, cells) if k is not CellType.EMPTY]
    return bool(kinds) and kinds.count(wanted) >= len(kinds) / 2


def is_date(cell: Cell) -> bool:
    """Whether a cell is a date, or a number that could stand for one."""
    text = text_of(cell)
    if kind(cell) is CellType.DATE or date_spellings.from_serial(text):
        return True
    return text.isdecimal() and bool(date_spellings.parts(text) or period_labels.is_whole(text))
