"""Finds a square matrix and its labels among cells."""

from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, listing
from calib.io.columns import Table
from calib.io.grid import Grid, from_rows, text_of
from calib.io.messages import Messages, fold, names_a_total
from calib.io.parsing import numerals
from calib.io.parsing.ages import age_bands
from calib.io.tables import selecting


def find_matrix(grid: Grid, decimal: str | None, messages: Messages) -> pd.DataFrame:
    if grid.header is not None:
        grid = from_rows([grid.header, *grid.cells[grid.codes]], grid.name)
    table, columns = _block(grid)
    layout = _long if _is_long(table, columns) else _square
    return layout(table, columns, decimal, messages)


def in_memory(source: Any) -> Grid:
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


def _long(
    table: Table, columns: list[int], decimal: str | None, messages: Messages
) -> pd.DataFrame:
    if not table.cells(columns[2]).map(numerals.is_number)[0]:
        table = table.only(table.rows > table.rows[0])
    rows, heads = (
        np.asarray(selecting.labels(table.cells(column)), object) for column in columns[:2]
    )
    cells = table.cells(columns[2])
    entries = pd.Series(numerals.read_amounts(cells, decimal, messages), [rows, heads])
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
    messages.notes.append("The first column labels the matrix's rows, and the second its columns.")
    return entries.unstack().loc[labels, labels]


def _square(
    table: Table, columns: list[int], decimal: str | None, messages: Messages
) -> pd.DataFrame:
    block = table.grid.cells[table.grid.codes[np.ix_(table.rows, np.array(columns, int))]]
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
    header = both or (height == width + 1 and _labels_alone(top))
    side = both or (width == height + 1 and _labels_alone(left))
    if height - header != width - side:
        header, side = (not all(map(numerals.is_number, line[1:])) for line in (top, left))
        raise DataError(
            f"{table.name} is not square: it has {height - header} rows of {width - side} numbers. "
            "Give one row and one column for each stratum, without totals."
        )
    cells = table.only(np.arange(int(header), height)).cells(*columns[int(side) :])
    matrix = pd.DataFrame(
        numerals.read_amounts(cells, decimal, messages).reshape(height - header, -1)
    )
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


def _labels_alone(texts: list[str]) -> bool:
    """With no second set of labels to agree with, numbers must look like ages or positions."""
    usual = texts in _numberings(len(texts)) or texts[0] == "0"
    return _are_labels(texts) and (not texts[0].isdecimal() or (usual and len(texts) > 2))


def _numberings(size: int) -> list[list[str]]:
    """What R and pandas write where a matrix has no labels."""
    styles = (("", 0), ("", 1), ("V", 1), ("X", 1))
    return [[f"{prefix}{i + start}" for i in range(size)] for prefix, start in styles]


def _meanings(labels: list[str]) -> list[object]:
    bands = age_bands(labels)
    return [bands.get(label, fold(label)) for label in labels]


def _column_order(rows: list[str], columns: list[str], name: str) -> list[int]:
    down, across = _meanings(rows), _meanings(columns)
    if set(down) == set(across) and len(set(down)) == len(down):
        return [across.index(key) for key in down]
    raise DataError(
        f"{name} labels its rows {listing(rows, 6)} but its columns {listing(columns, 6)}. Give "
        "both the same labels."
    )
