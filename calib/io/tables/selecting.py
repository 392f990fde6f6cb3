"""Chooses the rows and columns that the user asked for, or that alone can be meant."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, listing, unknown
from calib.io.columns import SECTION, Cells, Table
from calib.io.grid import Cell, as_cell, text_of
from calib.io.messages import Messages, fold, option
from calib.io.parsing import numerals
from calib.io.parsing.cell_types import CellType, mostly


def several(given: Any) -> list[Any]:
    """None, one thing or many, as a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def matching(table: Table, where: Mapping[str, Any]) -> np.ndarray:
    """Which rows have, in every column named, one of the values given."""
    chosen = np.ones(len(table.rows), bool)
    for name, wanted in where.items():
        column = table.column(name)
        places, cells = table.cells(column).distinct()
        texts = [text_of(cell) for cell in cells]
        folded = np.array([fold(text) for text in texts], dtype=object)
        found = np.zeros(len(cells), bool)
        for value in several("" if wanted is None else wanted):
            text = text_of(as_cell(value))
            same = folded == fold(text)
            if not same.any():
                same = _same_number(texts, text)
            if not same.any():
                raise DataError(
                    f"{table.name}, column {table.names[column]!r}: {unknown('value', text, texts)}"
                )
            found |= same
        chosen &= found[places]
    if not chosen.any():
        asked = " and ".join(f"{name} = {value!r}" for name, value in where.items())
        raise DataError(f"{table.name} has no row with {asked}. Loosen --where.")
    return chosen


def _same_number(texts: list[str], wanted: str) -> np.ndarray:
    """1 finds "01" or "1.0", as spreadsheets change codes so, unless the column has both."""
    number = numerals.number(wanted, ".")
    same = np.array([not math.isnan(number) and numerals.number(t, ".") == number for t in texts])
    return same & (same.sum() == 1)


def labels(cells: Cells) -> pd.Categorical:
    """Stratum labels. Those that differ only in case or spacing take the first one's spelling."""
    spellings: dict[str, str] = {}

    def label(cell: Cell) -> str:
        text = " ".join(text_of(cell).split()) or "unknown"
        return spellings.setdefault(fold(text), text)

    places, distinct = cells.distinct()
    return pd.Categorical([label(cell) for cell in distinct])[places]


def strata(table: Table, by: list[int], each: int) -> dict[str, pd.Categorical]:
    """The labels of each column, for a table that has ``each`` entries in a row."""
    return {table.names[column]: labels(table.cells(column)).repeat(each) for column in by}


def value_column(table: Table, taken: list[int], messages: Messages, hint: str = "") -> int:
    """The one column of numbers that has no other use."""
    free = [c for c, name in enumerate(table.names) if c not in set(taken) and name != SECTION]
    found = [column for column in free if mostly(table.sample(column, 50), CellType.NUMBER)]
    # R and pandas write row numbers in a first column with no name.
    if len(found) > 1 and found[0] == 0 and not table.aliases[0] and table.header_row >= 0:
        found.pop(0)
    names = [table.names[column] for column in found]
    if not found:
        raise DataError(
            f"{table.name} has no column of numbers left to read. Name one with --value."
            f"{hint} Columns: {listing(table.names)}."
        )
    if len(found) > 1:
        raise DataError(
            f"{table.name} has numbers in several columns: {listing(names)}. Choose one, as in "
            f"{option('value', names[0])}.{hint}"
        )
    messages.notes.append(f"Values are from {names[0]!r}.")
    return found[0]
