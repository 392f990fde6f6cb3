"""Finds the table among titles and notes, and names its columns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calib.errors import DataError
from calib.io.columns import Table
from calib.io.grid import BLANK, Cell, Grid, text_of
from calib.io.messages import Messages, fold, option
from calib.io.parsing.cell_types import VALUES, CellType, kind
from calib.io.parsing.period_labels import is_year
from calib.io.tables import stacked
from calib.io.tables.row_lengths import check_lengths
from calib.io.tables.wide import partly_dated

SEARCHED = 200  # Filled rows in which the header is looked for.


def find_table(
    grid: Grid,
    messages: Messages,
    wanted: Sequence[str] = (),
    wide: bool = False,
    where: Mapping[str, Any] | None = None,
    number: str | None = None,
) -> Table:
    """``wanted`` are names that the header should hold. A wide table's header holds dates.

    ``where`` has the rows that will be selected, and ``number`` chooses among stacked tables.
    """
    filled = np.flatnonzero(grid.codes.any(axis=1))
    if not len(filled):
        raise DataError(f"{grid.name} has no rows of data. Download or export it again.")
    if grid.header is not None:
        return _named(grid, filled, [grid.header], -1)
    filled = stacked.choose(grid, filled, wanted, number, messages)
    top = _Top(grid, filled[:SEARCHED])
    last = top.dated_header(in_parts=True) if wide else top.header(wanted)
    dated = None if wide else top.dated_header()
    across = dated is not None and sum(row.count(CellType.DATE) > 2 for row in top.kinds) == 1
    if dated is not None and across and (last is None or last >= dated):
        raise DataError(
            f"{grid.name}, row {filled[dated] + 1} has dates across it. If they are the header, "
            f"give {option('wide')}."
        )
    if last is None:
        messages.notes.append("No header was found, so the columns are 'column 1', 'column 2'...")
        start = next((i for i, row in enumerate(top.kinds) if set(row) & set(VALUES)), 0)
        return _named(grid, filled[start:], [[""] * grid.codes.shape[1]], -1)
    first = last
    while not wide and first > max(last - 2, 0) and top.is_heading(first - 1):
        first -= 1
    at, rows = int(filled[last]), filled[last + 1 :]
    if first < last:
        messages.notes.append(f"The header is on rows {filled[first] + 1} to {at + 1}.")
    elif first:
        messages.notes.append(f"The header is on row {at + 1}.")
    if (above := top.data_above(first, last)) is not None:
        messages.warnings.append(
            f"{grid.name}, row {filled[above] + 1} looks like data, but lies above the header on "
            f"row {at + 1} and was not read. If it belongs to the table, move the header up."
        )
    # Files joined end to end, and printed pages, repeat the header.
    rows = rows[(grid.codes != grid.codes[at]).any(axis=1)[rows]]
    if not len(rows):
        raise DataError(f"{grid.name} has a header but no rows of data. Export it again.")
    table = _named(grid, rows, [grid.row(i) for i in filled[first : last + 1]], at)
    check_lengths(table, where or {}, messages)
    return table


class _Top:
    """The first filled rows, with the kind of each cell."""

    def __init__(self, grid: Grid, rows: np.ndarray) -> None:
        self.grid, self.rows = grid, rows
        codes = grid.codes[rows, :400]
        kinds = {code: kind(grid.cells[code]) for code in np.unique(codes).tolist()}
        self.kinds = [[kinds[code] for code in row] for row in codes.tolist()]
        self.filled = (codes != BLANK).sum(axis=1)
        self.width = Counter(self.filled.tolist()).most_common(1)[0][0]

    def dated_header(self, in_parts: bool = False) -> int | None:
        """``in_parts`` also accepts a row of years, or of weeks or months without their year."""
        scores = [
            sum(k is CellType.DATE for k in kinds) or self._serials(i)
            for i, kinds in enumerate(self.kinds)
        ]
        if in_parts:
            parts = [len(partly_dated(self.grid.row(row)[:400])) for row in self.rows]
            for i in range(len(parts) - 1):  # Years may stand above their weeks or months.
                years = sum(is_year(text_of(cell)) for cell in self.grid.row(self.rows[i])[:400])
                parts[i] *= not (
                    parts[i + 1] > parts[i] == years and self.filled[i] < self.filled[i + 1]
                )
            scores = parts if max(scores) < 2 <= max(parts) else scores
        enough = max(1, min(max(scores), self.width / 2))
        return next((i for i, score in enumerate(scores) if score >= enough), None)

    def _serials(self, index: int) -> int:
        """How many cells are numbers that step like days or weeks."""
        texts = [text_of(cell) for cell in self.grid.row(self.rows[index])[:400]]
        numbers = [int(text) for text in texts if text.isdecimal() and 5 <= len(text) <= 8]
        steps = np.isin(np.diff(sorted(numbers)), (1, 7))
        return len(numbers) if len(steps) and steps.mean() > 0.7 else 0

    def header(self, wanted: Sequence[str]) -> int | None:
        """The last row of the header: text that stands over dates or numbers."""
        names = {fold(name) for name in wanted}
        hits = [
            len(names & {fold(text_of(cell)) for cell in self.grid.row(row)}) for row in self.rows
        ]
        runs = [self._run(i, hits[i] > 0) for i in range(len(self.rows))]
        candidates = [i for i, run in enumerate(runs) if run]
        if not candidates:
            if max(hits):
                return hits.index(max(hits))
            return None if any(set(row) & set(VALUES) for row in self.kinds) else 0

        def merit(i: int) -> tuple[int, ...]:
            broad = self.filled[i] >= max(self.width / 2, min(2, self.width))
            clear = bool(broad and runs[i] == 3)
            return (hits[i], 1, -i) if clear else (hits[i], 0, runs[i], self.filled[i], i)

        codes = self.grid.codes[self.rows]
        best = int((codes == codes[max(candidates, key=merit)]).all(axis=1).argmax())
        while best + 1 in candidates and not set(self.kinds[best + 1]) & set(VALUES):
            if self._is_alone(best + 1) and not self._is_alone(best):
                break
            best += 1
        if best and self._is_alone(best) and self.filled[best - 1] >= self.width > 1:
            return best - 1  # A section's heading, beneath the header.
        return best

    def _is_alone(self, index: int) -> bool:
        return bool(self.filled[index] == 1 and self.kinds[index][0] is CellType.TEXT)

    def _run(self, index: int, named: bool) -> int:
        """How many values, up to three, follow under the text of a row that could be a header."""
        kinds, longest = self.kinds[index], 0
        if CellType.DATE in kinds and not named:
            return 0
        cells = self.grid.row(self.rows[index])
        # Numbers can name columns (ages, years), but are more often the first row of data.
        plain = named or all(
            k is not CellType.NUMBER or (len(text := text_of(cell)) == 4 and "1900" < text < "2100")
            for k, cell in zip(kinds, cells, strict=False)
        )
        for column in (c for c, k in enumerate(kinds) if k is CellType.TEXT):
            below = (row[column] for row in self.kinds[index + 1 :])
            run = 0
            for found in (k for k in below if k is not CellType.EMPTY):
                if run == 3 or not (found is CellType.DATE or (plain and found is CellType.NUMBER)):
                    break
                run += 1
            longest = max(longest, run)
        return longest

    def data_above(self, first: int, last: int) -> int | None:
        """A row before the header that has dates and numbers just where the table has them."""
        shapes = [[k if k in VALUES else None for k in row] for row in self.kinds]
        below = [shape for shape in shapes[last + 1 : last + 6] if sum(map(bool, shape)) > 1]
        return next((i for i in range(first) if shapes[i] in below), None)

    def is_heading(self, index: int) -> bool:
        """Whether a row is an upper row of the header, and not a title."""
        kinds = self.kinds[index]
        return bool(
            self.rows[index] + 1 == self.rows[index + 1]
            and CellType.DATE not in kinds
            and (self.filled[index] > 1 or kinds[0] is CellType.EMPTY)
        )


def _named(grid: Grid, rows: np.ndarray, header: list[list[Cell]], at: int) -> Table:
    lines = [[" ".join(text_of(cell).split()) for cell in line] for line in header]
    own = [[text for text in column if text] for column in zip(*lines, strict=True)]
    for line in lines[:-1]:  # A heading spans the blank cells to its right.
        for i in range(1, len(line)):
            line[i] = line[i] or (line[i - 1] if lines[-1][i] else "")
    full = [" ".join(dict.fromkeys(filter(None, column))) for column in zip(*lines, strict=True)]
    short = [parts[-1] if parts else "" for parts in own]
    times = Counter(short)
    names = [
        (name if times[name] == 1 else full[i]) or f"column {i + 1}" for i, name in enumerate(short)
    ]
    # A heading over several columns names them all, so that asking for it is refused.
    aliases = [
        {fold(text) for text in (full[i], *(line[i] for line in lines)) if text}
        for i in range(len(names))
    ]
    return Table(grid, rows, header[-1], at, names, aliases)
