"""Reads populations and contact matrices."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import CalibWarning, DataError, listing
from calib.io import numerals, selecting, strata, summing
from calib.io.ages import age_bands
from calib.io.columns import Cells, Table
from calib.io.grid import Grid, from_rows, text_of
from calib.io.remarks import Remarks, fold, names_a_total
from calib.io.request import choice, filters_of
from calib.io.sources import open_grid
from calib.io.tables import find_table


def read_population(
    source: Any,
    *,
    by: str | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    labels: Sequence[str] | None = None,
    mapping: Mapping[str, str] | None = None,
    sum: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
) -> pd.Series:
    """People by stratum, from a table with a row for each. A row of totals is left out.

    ``by`` is the column of labels and ``value`` that of people, needed unless only one can be
    meant. ``sum`` adds rows that share a label, such as men and women. With ``labels``, the strata
    are added into those, as in `Observations.regrouped`, and each must be found. The other
    arguments are those of `read_series`. What was decided is in ``attrs["notes"]``.
    """
    remarks, where = Remarks(), filters_of(where)
    wanted = [str(name) for name in (by, value, *where) if name is not None]
    grid, name, _ = open_grid(
        source, remarks, sheet=sheet, member=member, encoding=encoding, wanted=wanted
    )
    table = find_table(grid, remarks, wanted)
    table = table.only(selecting.matching(table, where))
    taken = [table.column(column) for column in wanted]
    names = _label_column(table, taken) if by is None else table.column(by)
    if value is None:
        people = selecting.value_column(table, [*taken, names], remarks)
    else:
        people = table.column(value)

    cells = table.cells(people)
    # A note beneath the table has no number, and no age.
    ages = age_bands([text_of(cell) for cell in table.cells(names).distinct()[1]])
    real = (cells.codes != 0) | table.cells(names).map(lambda cell: text_of(cell) in ages)
    table = table.only(table.rows <= table.rows[real].max(initial=table.rows[0]))
    cells, found = table.cells(people), selecting.labels(table.cells(names))
    numbers = _amounts(cells, decimal, remarks)
    groups, index = pd.factorize(found)
    others = [column for column in range(len(table.names)) if column not in (names, people)]
    if sum:
        summing.review_sum(cells, numbers, groups, others, remarks)
    else:
        summing.refuse_repeats(cells, groups, others, found)
    result = pd.Series(np.bincount(groups, numbers), list(index))

    if labels is None:
        result = _without_totals(result, remarks)
    else:
        labels = [str(label) for label in labels]
        assigned = strata.assign(result, labels, mapping, name, remarks)
        if absent := [label for label in labels if label not in assigned.values()]:
            raise DataError(f"{name} has no people for {listing(absent)}. Add rows for them.")
        result = result.groupby(assigned).sum().reindex(labels)
    return _reported(result.rename("population").rename_axis(table.names[names]), remarks)


def _label_column(table: Table, taken: list[int]) -> int:
    free = [c for c in range(len(table.names)) if c not in taken and table.sample(c)]
    texts = [c for c in free if not all(map(numerals.is_number, table.sample(c)))]
    varying = [c for c in texts if len(table.sample(c)) > 1]
    if len(varying) == 1:
        return varying[0]
    if len(free) == 1 or (len(free) == 2 and not taken):
        return free[0]
    names = [table.names[column] for column in varying or free]
    raise DataError(
        f"{table.name} does not show which column labels the strata. Name it with by =. "
        f"Candidates: {listing(names)}."
    )


def _without_totals(people: pd.Series, remarks: Remarks) -> pd.Series:
    bands = age_bands(list(people.index))
    totals = [x for x in people.index if names_a_total(x) or bands.get(x) == (0, math.inf)]
    if totals and len(totals) < len(people):
        remarks.notes.append(f"Left out {listing(totals)}, as the total of the other strata.")
        return people.drop(totals)
    if len(people) > 3 and math.isclose(2 * people.max(), people.sum(), rel_tol=1e-3):
        remarks.warnings.append(
            f"{people.idxmax()!r} has as many people as all other strata together. If it is their "
            "total, leave it out with where =."
        )
    return people


def _amounts(cells: Cells, decimal: str | None, remarks: Remarks) -> np.ndarray:
    """Numbers that must all be there, and none negative."""
    if (bad := ~cells.map(numerals.is_number)).any():
        raise DataError(f"{cells.quote(bad)}, where a number is needed. Fill it in.")
    numbers = numerals.read_numbers(cells, remarks, decimal=choice("decimal", decimal))
    if (numbers < 0).any():
        raise DataError(f"{cells.quote(numbers < 0)}, which is negative. Correct it.")
    return numbers


def _reported(result: Any, remarks: Remarks) -> Any:
    for warning in remarks.warnings:
        warnings.warn(warning, CalibWarning, stacklevel=3)
    result.attrs["notes"] = remarks.notes
    return result


def read_matrix(
    source: Any,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
) -> pd.DataFrame:
    """A square contact matrix, with its rows as the file has them: it is never transposed.

    The table may have a header row, a column of labels, both or neither; without labels the
    result has a RangeIndex. It may also have three columns: the row's label, the column's label
    and the number. What was decided is in ``attrs["notes"]``.
    """
    remarks = Remarks()
    if isinstance(source, str | os.PathLike):
        grid = open_grid(source, remarks, sheet=sheet, member=member, encoding=encoding)[0]
        if grid.header is not None:
            grid = from_rows([grid.header, *grid.cells[grid.codes]], grid.name)
    else:
        grid = _in_memory(source)
    table, columns = _block(grid)
    layout = _long if _is_long(table, columns) else _square
    return _reported(layout(table, columns, decimal, remarks), remarks)


def _in_memory(source: Any) -> Grid:
    name = f"the {type(source).__name__}"
    try:
        frame = pd.DataFrame(source.to_pandas() if hasattr(source, "to_pandas") else source)
    except (TypeError, ValueError):
        raise DataError(f"Cannot read a matrix from {name}. Give two dimensions.") from None
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.rename_axis([None] * frame.index.nlevels).reset_index()
        frame.columns = ["", *frame.columns[1:]]
    header = [] if isinstance(frame.columns, pd.RangeIndex) else [list(frame.columns)]
    return from_rows([*header, *frame.to_numpy(object)], name)


def _block(grid: Grid) -> tuple[Table, list[int]]:
    """The rows and columns of the matrix and its labels, without titles and notes."""
    filled = (grid.codes != 0).sum(axis=1)
    numeric = np.array([numerals.is_number(cell) for cell in grid.cells])[grid.codes].any(axis=1)
    rows = np.flatnonzero(numeric & (filled > max(min(1, filled.max() - 1), filled.max() / 2)))
    if not len(rows):
        raise DataError(f"{grid.name} has no rows of numbers. Give a square table of contacts.")
    above = np.flatnonzero(filled[: rows[0]])
    first = rows[0]
    if len(above) and filled[above[-1]] >= max(2, filled[rows].max() - 1):
        first = above[-1]
    rows = first + np.flatnonzero(filled[first : rows[-1] + 1])
    columns = np.flatnonzero(grid.codes[rows].any(axis=0)).tolist()
    names = [str(column + 1) for column in range(grid.codes.shape[1])]
    return Table(grid, rows, [], -1, names, []), columns


def _is_long(table: Table, columns: list[int]) -> bool:
    if len(columns) != 3 or len(table.rows) < 4:
        return False
    first = table.grid.codes[table.rows, columns[0]]
    return len(table.rows) > 4 or len(set(first.tolist())) == 2


def _long(table: Table, columns: list[int], decimal: str | None, remarks: Remarks) -> pd.DataFrame:
    if not table.cells(columns[2]).map(numerals.is_number)[0]:
        table = table.only(table.rows > table.rows[0])
    rows, heads = (selecting.labels(table.cells(column)) for column in columns[:2])
    cells = table.cells(columns[2])
    entries = pd.Series(_amounts(cells, decimal, remarks), [rows, heads])
    labels = list(pd.unique(rows))
    if (repeated := entries.index.duplicated()).any():
        raise DataError(
            f"{cells.place(int(repeated.argmax()))} repeats the pair "
            f"{listing(entries.index[repeated][0])}. Give each pair once."
        )
    if set(heads) != set(labels) or len(entries) != len(labels) ** 2:
        raise DataError(
            f"{table.name} is not square: it has {len(entries)} rows of three columns, where one "
            f"for each pair of {listing(labels)} is needed. Give every pair, with 0 for none."
        )
    remarks.notes.append("The first column labels the matrix's rows, and the second its columns.")
    return entries.unstack().loc[labels, labels]


def _square(
    table: Table, columns: list[int], decimal: str | None, remarks: Remarks
) -> pd.DataFrame:
    block = table.grid.cells[table.grid.codes[np.ix_(table.rows, columns)]]
    lengths = table.grid.lengths
    if (
        lengths is not None
        and len(block) > 1
        and lengths[table.rows[0]] + 1 == lengths[table.rows[1]]
    ):
        block[0] = np.roll(block[0], 1)  # R writes no cell above the row names.
    top, left = ([text_of(cell) for cell in line] for line in (block[0], block[:, 0]))
    height, width = block.shape
    both = height == width > 1 and (
        (_are_labels(top[1:]) and _are_labels(left[1:]) and not numerals.is_number(top[0]))
        or (top[1:] == left[1:] and not numerals.is_number(top[0]) and height > 2)
    )
    header = both or (height == width + 1 and _are_labels(top))
    side = both or (width == height + 1 and _are_labels(left))
    if height - header != width - side:
        header, side = (not all(map(numerals.is_number, line[1:])) for line in (top, left))
        raise DataError(
            f"{table.name} is not square: it has {height - header} rows of {width - side} numbers. "
            "Give one row and one column for each stratum, without totals."
        )
    cells = table.only(np.arange(int(header), height)).cells(*columns[int(side) :])
    matrix = pd.DataFrame(_amounts(cells, decimal, remarks).reshape(height - header, -1))
    heads, names = top[int(side) :], left[int(header) :]
    labels = names if side else heads if header else None
    if labels is None or labels in _numberings(len(matrix)):
        return matrix
    if len(set(labels)) < len(labels) or any(map(names_a_total, labels)):
        raise DataError(
            f"{table.name} repeats a label or has totals: {listing(labels)}. Remove them."
        )
    if both and heads not in _numberings(len(matrix)):
        matrix = matrix[_column_order(names, heads, table.name)]
    return matrix.set_axis(labels).set_axis(labels, axis=1)


def _are_labels(texts: list[str]) -> bool:
    """Words, or whole numbers that rise, as the lower limits of age bands do."""
    if not any(map(numerals.is_number, texts[:-1] or texts)):
        return all(texts)
    whole = [int(text) for text in (text.rstrip("+") for text in texts) if text.isdecimal()]
    return len(whole) == len(texts) and whole == sorted(set(whole))


def _numberings(size: int) -> list[list[str]]:
    """What R and pandas write where a matrix has no labels."""
    styles = (("", 0), ("", 1), ("V", 1), ("X", 1))
    return [[f"{prefix}{i + start}" for i in range(size)] for prefix, start in styles]


def _column_order(rows: list[str], columns: list[str], name: str) -> list[int]:
    bands = age_bands(rows), age_bands(columns)
    for down, across in (
        ([fold(x) for x in rows], [fold(x) for x in columns]),
        ([bands[0].get(x, x) for x in rows], [bands[1].get(x, x) for x in columns]),
    ):
        if set(down) == set(across):
            return [across.index(key) for key in down]
    raise DataError(
        f"{name} labels its rows {listing(rows, 6)} but its columns {listing(columns, 6)}. Give "
        "both the same labels."
    )
