"""A first guess at what a cell holds, good enough to tell a table from its surroundings."""

import datetime as dt
from enum import Enum

from calib.io.grid import Cell
from calib.io.parsing import date_spellings, numerals, weeks


class CellType(Enum):
    EMPTY = 0  # Blank, or a mark in place of a number.
    TEXT = 1
    NUMBER = 2
    DATE = 3


VALUES = (CellType.NUMBER, CellType.DATE)


def kind(cell: Cell) -> CellType:
    if isinstance(cell, float):
        return CellType.NUMBER
    if isinstance(cell, dt.date):
        return CellType.DATE
    if numerals.is_missing(cell) or numerals.suppressed_range(cell):
        return CellType.EMPTY
    if numerals.is_number(cell):
        return CellType.NUMBER
    if date_spellings.parts(cell) or weeks.label(cell) or date_spellings.is_month(cell):
        return CellType.DATE
    return CellType.TEXT
