"""Reads populations and contact matrices."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import CalibWarning, DataError, listing
from calib.io.cleaning import strata, summing
from calib.io.columns import Table
from calib.io.formats.sources import open_grid
from calib.io.grid import text_of
from calib.io.messages import Messages, names_a_total
from calib.io.parsing import numerals
from calib.io.parsing.ages import age_band, age_bands
from calib.io.query import choice, filters_of
from calib.io.tables import matrices, selecting
from calib.io.tables.detection import find_table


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
    messages, where = Messages(), filters_of(where)
    wanted = [str(name) for name in (by, value, *where) if name is not None]
    grid, name, _ = open_grid(
        source, messages, sheet=sheet, member=member, encoding=encoding, wanted=wanted
    )
    table = find_table(grid, messages, wanted)
    table = table.only(selecting.matching(table, where))
    taken = [table.column(column) for column in wanted]
    names = _label_column(table, taken) if by is None else table.column(by)
    if value is None:
        people = selecting.value_column(table, [*taken, names], messages)
    else:
        people = table.column(value)

    _check_header(table, names, people, messages)
    cells = table.cells(people)
    # A note beneath the table has no number, and no age.
    ages = age_bands([text_of(cell) for cell in table.cells(names).distinct()[1]])
    real = (cells.codes != 0) | table.cells(names).map(lambda cell: text_of(cell) in ages)
    table = table.only(table.rows <= table.rows[real].max(initial=table.rows[0]))
    cells, found = table.cells(people), np.asarray(selecting.labels(table.cells(names)), object)
    numbers = numerals.read_amounts(cells, choice("decimal", decimal), messages)
    groups, index = pd.factorize(found)
    others = [column for column in range(len(table.names)) if column not in (names, people)]
    if sum:
        summing.review_sum(cells, numbers, groups, others, messages)
        summing.warn_of_uneven_sums(np.bincount(groups), np.zeros(len(index)), messages)
    else:
        summing.refuse_repeats(cells, numbers, groups, others, found)
    result = pd.Series(np.bincount(groups, numbers), list(index))

    if labels is None:
        result = _without_totals(result, messages)
    else:
        labels = [str(label) for label in labels]
        assigned = strata.assign(result, labels, mapping, name, messages)
        if absent := [label for label in labels if label not in assigned.values()]:
            raise DataError(f"{name} has no people for {listing(absent)}. Add rows for them.")
        result = result.groupby(assigned).sum().reindex(labels)
    return _reported(result.rename("population").rename_axis(table.names[names]), messages)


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


def _check_header(table: Table, names: int, people: int, messages: Messages) -> None:
    """A first row with a word in place of its number looks like a header."""
    label, number = (text_of(table.header[column]) for column in (names, people))
    start = f"{table.name}, row {table.header_row + 1} has {number!r} for {label!r}"
    if age_band(label):
        raise DataError(f"{start}, where a number is needed. Correct it.")
    if label and len(table.aliases[names]) > 1:
        messages.warnings.append(f"{start}, and was taken as part of the header, not as a stratum.")


def _without_totals(people: pd.Series, messages: Messages) -> pd.Series:
    bands = age_bands(list(people.index))
    totals = [x for x in people.index if names_a_total(x) or bands.get(x) == (0, math.inf)]
    if totals and len(totals) < len(people):
        messages.notes.append(f"Left out {listing(totals)}, as the total of the other strata.")
        return people.drop(totals)
    if len(people) > 3 and math.isclose(2 * people.max(), people.sum(), rel_tol=1e-3):
        messages.warnings.append(
            f"{people.idxmax()!r} has as many people as all other strata together. If it is their "
            "total, leave it out with where =."
        )
    return people


def _reported(result: Any, messages: Messages) -> Any:
    for warning in messages.warnings:
        warnings.warn(warning, CalibWarning, stacklevel=3)
    result.attrs["notes"] = messages.notes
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
    messages = Messages()
    if isinstance(source, str | os.PathLike):
        grid = open_grid(source, messages, sheet=sheet, member=member, encoding=encoding)[0]
    else:
        grid = matrices.in_memory(source)
    return _reported(matrices.find_matrix(grid, choice("decimal", decimal), messages), messages)
