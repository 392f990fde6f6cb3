"""A first guess at what a cell holds, good enough to tell a table from its surroundings."""

import datetime as dt
from enum import Enum

from calib.io import date_spellings, numerals, weeks
from calib.io.grid import Cell


class Kind(Enum):
    EMPTY = 0  # Blank, or a mark in place of a number.
    TEXT = 1
    NUMBER = 2
    DATE = 3


VALUES = (Kind.NUMBER, Kind.DATE)


def kind(cell: Cell) -> Kind:
    if isinstance(cell, float):
        return Kind.NUMBER
    if isinstance(cell, dt.date):
        return Kind.DATE
    if numerals.is_missing(cell) or numerals.suppressed_range(cell):
        return Kind.EMPTY
    if numerals.is_number(cell):
        return Kind.NUMBER
    if date_spellings.parts(cell) or weeks.label(cell) or date_spellings.is_month(cell):
        return Kind.DATE
    return Kind.TEXT
