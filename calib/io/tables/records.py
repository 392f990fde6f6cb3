"""The dated entries that every layout of a table comes down to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calib.io.columns import Cells, Table
from calib.io.grid import numbered
from calib.io.parsing.cell_types import CellType, mostly
from calib.io.parsing.dated import Dates

_MOST_COLUMNS = 60


@dataclass(frozen=True)
class Records:
    """One entry for each selected cell of values, or for each row of a line list."""

    dates: Dates
    strata: dict[str, pd.Categorical]
    values: Cells  # In a line list, the dates' cells.
    totals: Cells | None
    date_name: str
    others: list[int]  # The columns that could tell rows of the same date apart.
    file_dates: np.ndarray  # The first and last date of the whole file.
    adds_columns: bool = False  # Entries of one row come from columns that are to be added.
    may_lack_rows: bool = False  # Some of the series may stand under another label.
    vintages: tuple[pd.Timestamp, ...] = ()  # When the series was published, up to `Query.as_of`.

    @cached_property
    def stratum_numbers(self) -> np.ndarray:
        """Each entry's stratum, numbered in the order that they come."""
        numbers = np.zeros(len(self.dates.first), np.int64)
        for labels in self.strata.values():
            numbers = paired(numbers, labels.codes)
        return numbers


def extent(dates: Dates) -> np.ndarray:
    known = dates.first[~np.isnat(dates.first)].view(np.int64)
    return np.array([known.min(), known.max()]).view(dates.first.dtype)


def paired(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Numbers the distinct pairs of two arrays of whole numbers, in the order that they come."""
    other = other.astype(np.int64) - other.min()
    return numbered(one.astype(np.int64) * (other.max() + 1) + other)[0]


def label_columns(cells: Cells, keys: np.ndarray, others: list[int]) -> list[int]:
    """The columns, such as region and sex, that tell apart the entries which share a key.

    Other measures would do so too, by chance. So numbers serve only where words are not enough.
    """
    table, found = cells.table, []
    keys = numbered(keys - keys.min())[0]
    samples = {column: table.sample(column, 50) for column in others[:_MOST_COLUMNS]}
    numeric = [column for column in samples if mostly(samples[column], CellType.NUMBER)]
    numeric.sort(key=lambda column: _variety(table, column))
    for column in [*(c for c in samples if c not in numeric), *numeric]:
        repeats = len(keys) - keys.max() - 1
        if repeats <= (0.1 * len(keys) if column in numeric else 0):
            break
        finer = paired(keys, cells.beside(column).codes)
        if finer.max() > keys.max():
            keys = finer
            found.append(column)
    return found


def _variety(table: Table, column: int) -> int:
    return len(pd.unique(table.grid.codes[table.rows[:100_000], column]))


def series_numbers(cells: Cells, columns: list[int], adds_columns: bool = False) -> np.ndarray:
    """Entries with the same labels in these columns get the same number.

    Where columns of values are added, each is a series of its own.
    """
    numbers = np.zeros(len(cells.codes), np.int64)
    for column in columns:
        numbers = paired(numbers, cells.beside(column).codes)
    return paired(numbers, cells.columns) if adds_columns else numbers
