"""A table with named columns, whose every cell can say where it is."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calib.errors import DataError, listing, unknown
from calib.io.grid import Cell, Grid, distinct, in_arrow, text_of
from calib.io.messages import fold

SECTION = "section"  # The column that is made of a table's heading rows.


@dataclass(frozen=True)
class Cells:
    """Cells to be read together: a column, several columns, or the dates of a header."""

    table: "Table"
    codes: np.ndarray
    rows: np.ndarray  # Counted from 0 in the source.
    columns: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Cells":
        if chosen.dtype == bool and chosen.all():
            return self
        return Cells(self.table, self.codes[chosen], self.rows[chosen], self.columns[chosen])

    def followed_by(self, other: "Cells") -> "Cells":
        pairs = (self.codes, other.codes), (self.rows, other.rows), (self.columns, other.columns)
        return Cells(self.table, *map(np.concatenate, pairs))

    def beside(self, column: int) -> "Cells":
        """The cells of another column, in the same rows."""
        codes = self.table.grid.codes[:, column][self.rows]
        return Cells(self.table, codes, self.rows, np.broadcast_to(column, len(codes)))

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return self._distinct

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return distinct(self.codes, self.table.grid.cells)

    @cached_property
    def in_bulk(self) -> Any:
        """The distinct cells as Arrow's texts, if they are very many."""
        return in_arrow(self._distinct[1])

    def map(self, function: Callable[[Any], Any], dtype: Any = bool) -> np.ndarray:
        places, cells = self.distinct()
        return np.array([function(cell) for cell in cells], dtype=dtype)[places]

    def place(self, index: int) -> str:
        return self.table.place(self.rows[index], self.columns[index])

    def text(self, index: int) -> str:
        return text_of(self.table.grid.cells[self.codes[index]])[:80]

    def quote(self, which: np.ndarray) -> str:
        """The start of a message about the first cell that a mask marks."""
        index = int(np.argmax(which))
        return f"{self.place(index)} has {self.text(index)!r}"


@dataclass(frozen=True)
class Table:
    grid: Grid
    rows: np.ndarray  # The grid's rows that are in play.
    header: list[Cell]
    header_row: int
    names: list[str]
    aliases: list[set[str]]  # Folded: other names that a header of several rows gives a column.

    @property
    def name(self) -> str:
        return self.grid.name

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, row {row + 1}, column {self.names[column]!r}"

    def only(self, chosen: np.ndarray) -> "Table":
        return (
            self if chosen.dtype == bool and chosen.all() else replace(self, rows=self.rows[chosen])
        )

    def cells(self, *columns: int) -> Cells:
        """The cells of these columns, row by row."""
        if len(columns) == 1:
            codes = self.grid.codes[:, columns[0]][self.rows]
            return Cells(self, codes, self.rows, np.broadcast_to(columns[0], len(codes)))
        codes = self.grid.codes[np.ix_(self.rows, np.array(columns, int))].ravel()
        rows = np.repeat(self.rows, len(columns))
        return Cells(self, codes, rows, np.tile(columns, len(self.rows)))

    def sample(self, column: int, size: int = 200) -> list[Cell]:
        """Some of a column's distinct cells, from top to bottom, without blanks."""
        rows = self.rows[:: max(1, len(self.rows) // (20 * size))]
        cells = distinct(self.grid.codes[rows, column], self.grid.cells)[1]
        return [cell for cell in cells[:: max(1, len(cells) // size)] if cell != ""]

    def column(self, name: object) -> int:
        """The column with this name, letter case and spacing aside."""
        text, folded = str(name), fold(name)
        tests: list[Callable[[int], bool]] = [
            lambda i: self.names[i] == text,
            lambda i: fold(self.names[i]) == folded,
            lambda i: folded in self.aliases[i],
            lambda i: _bare(self.names[i]) == _bare(folded),
        ]
        for test in tests:
            found = [i for i in range(len(self.names)) if test(i)]
            if len(found) == 1:
                return found[0]
            same = self.grid.codes[np.ix_(self.rows, np.array(found, int))]
            if found and (same == same[:, :1]).all():
                return found[0]
            if found:
                raise DataError(
                    f"{self.name} has {len(found)} columns called {text!r}: "
                    f"{listing(self.names[i] for i in found)}, at positions "
                    f"{', '.join(str(i + 1) for i in found)}. Give the full name of one, or "
                    "rename them in the file."
                )
        near = [known for known in self.names if folded in fold(known)]
        message = unknown("column", text, self.names)
        if near and "Did you mean" not in message:
            message = message.replace(" Known:", f" Did you mean {near[0]!r}? Known:", 1)
        raise DataError(f"{self.name}: {message}")


def _bare(name: str) -> str:
    return re.sub(r"[\s_]|^#", "", fold(name))
