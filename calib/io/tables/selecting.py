"""Chooses the rows and columns that the user asked for, or that alone can be meant."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from calib.errors import DataError, listing, unknown
from calib.io.columns import Cells, Table
from calib.io.grid import Cell, as_cell, text_of
from calib.io.messages import Messages, fold, option
from calib.io.parsing import date_spellings, numerals, weeks
from calib.io.parsing.cell_types import CellType, kind

_DATE_NAME = re.compile(
    r"date|datum|day|time|week|woche|fecha|jour|onset|^data$|^tag$", re.IGNORECASE
)
_YEAR_NAME = re.compile(r"(iso|mmwr|epi|melde)?[ _]?(year|jahr|année|annee|año|anno|jaar)")
_WEEK_NAME = re.compile(r"(iso|mmwr|epi|melde|kalender)?[ _]?(week|woche|kw|semaine|semana)")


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


def labels(cells: Cells) -> np.ndarray:
    """Stratum labels. Those that differ only in case or spacing take the first one's spelling."""
    spellings: dict[str, str] = {}

    def label(cell: Cell) -> str:
        text = " ".join(text_of(cell).split()) or "unknown"
        return spellings.setdefault(fold(text), text)

    return cells.map(label, object)


def _mostly(cells: list[Cell], wanted: CellType) -> bool:
    kinds: list[CellType] = [k for k in map(kind, cells) if k is not CellType.EMPTY]
    return bool(kinds) and kinds.count(wanted) >= len(kinds) / 2


def is_date(cell: Cell, bare_weeks: bool = True) -> bool:
    """Whether a cell is a date, or a number that could stand for one."""
    text = text_of(cell)
    if kind(cell) is CellType.DATE or date_spellings.from_serial(text):
        return True
    return text.isdecimal() and bool(
        date_spellings.parts(text) or (bare_weeks and weeks.label(text))
    )


def date_columns(table: Table, taken: Iterable[int], messages: Messages) -> list[int]:
    """The one column, or the year and week, that can hold the dates."""
    free = sorted(set(range(len(table.names))) - set(taken))
    found = []
    for column in free:
        sample = table.sample(column, 50)
        # 44269 and 202105 may as well be counts, so they need the column's name to agree.
        named = _DATE_NAME.search(table.names[column])
        if _mostly(sample, CellType.DATE) or (
            named and sum(map(is_date, sample)) > len(sample) / 2
        ):
            found.append(column)
    if len(found) > 1:
        names = [table.names[column] for column in found]
        raise DataError(
            f"{table.name} has dates in several columns: {listing(names)}. Choose one, as in "
            f"{option('date', names[0])}."
        )
    if not found:
        found = [
            column
            for pattern in (_YEAR_NAME, _WEEK_NAME)
            for column in [c for c in free if pattern.fullmatch(fold(table.names[c]))][:1]
        ]
        if len(found) != 2:
            raise DataError(
                f"{table.name} has no column that looks like dates. Name it with --date, "
                f"twice for year and week, or use {option('wide')} if the dates are in the "
                f"header. Columns: {listing(table.names)}."
            )
    messages.notes.append(f"Dates are from {listing(table.names[column] for column in found)}.")
    return found


def value_column(table: Table, taken: Iterable[int], messages: Messages, hint: str = "") -> int:
    """The one column of numbers that has no other use."""
    free = sorted(set(range(len(table.names))) - set(taken))
    found = [column for column in free if _mostly(table.sample(column, 50), CellType.NUMBER)]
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
