"""Rows that share a date: refused, or added with an eye on what would be counted twice."""

import itertools
import re

import numpy as np
import pandas as pd

from calib.errors import DataError, counted, listing
from calib.io.cleaning import double_counting
from calib.io.columns import Cells
from calib.io.grid import is_first, numbered, text_of
from calib.io.messages import Messages, names_a_total, option
from calib.io.parsing.ages import age_band
from calib.io.tables import selecting
from calib.io.tables.records import label_columns, paired, series_numbers

_RATE_NAME = re.compile(
    r"%|percent|pct|(?<![a-z])(rate|ratio|per|share|mean|avg)(?![a-z])|proportion|positivity",
    re.IGNORECASE,
)
_NOT_OF_PEOPLE = re.compile(
    r"(.*[ _])?(indicator|metric|measure|variable|statistic|units?|quantile|scenario|version|"
    r"vintage|issue|as[ _]?of)([ _](name|date|type))?",
    re.IGNORECASE,
)
_MOST_DATES, _MOST_CELLS = 400, 2_000_000  # Of the matrix in which totals are looked for.


def is_a_rate(cells: Cells) -> bool:
    """By its column's name, unless the values are whole numbers."""
    sample = [text_of(cell) for cell in cells[np.arange(min(len(cells.codes), 1000))].distinct()[1]]
    if any(text.endswith("%") for text in sample):
        return True
    is_named = _RATE_NAME.search(cells.table.names[cells.columns[0]])
    return bool(is_named) and not all(text.isdecimal() for text in sample if text[:1].isdigit())


def occurrence(keys: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same key."""
    if np.bincount(keys).max() == 1:
        return np.zeros_like(keys)
    return np.asarray(pd.Series(keys).groupby(keys).cumcount())


def refuse_repeats(
    cells: Cells, values: np.ndarray, groups: np.ndarray, others: list[int], what: np.ndarray
) -> None:
    """Refuse entries of the same group, naming the columns that tell them apart."""
    if np.bincount(groups).max() == 1:
        return
    repeated = pd.Series(groups).duplicated().to_numpy()
    table, second = cells.table, int(repeated.argmax())
    same = np.flatnonzero(groups == groups[second])
    rows = cells.rows[same]
    differing = [c for c in others if len(np.unique(table.grid.codes[rows, c])) > 1]
    texts = {
        c: [text_of(v) for v in table.grid.cells[table.grid.codes[rows, c]]] for c in differing
    }
    keys = label_columns(cells, groups, others)
    differing.sort(key=lambda c: (c not in keys, all(text[:1].isdigit() for text in texts[c])))
    start = f"{table.name}, rows {rows[0] + 1} and {rows[1] + 1} are both for {what[second]}"
    cause = _why_not_to_add(cells, values, pd.factorize(groups)[0], others, False)
    if not differing:
        adding = "" if cause else f" If they count different people, add them with {option('sum')}."
        raise DataError(
            f"{start}, and no other column tells them apart. Remove the repeat.{adding}"
        )
    name = table.names[differing[0]]
    labels = list(filter(None, texts[differing[0]]))
    example = next(filter(names_a_total, labels), labels[0])
    choices = f'Choose one, as in --where "{name}={example}"'
    raise DataError(
        f"{start}. Such rows differ in {listing((table.names[c] for c in differing), 6)}. "
        + (
            f"{choices}, or keep them apart with {option('by', name)}. Do not add them all: "
            f"{cause}."
            if cause
            else (
                f"{choices}, keep them apart with {option('by', name)}, or add them with "
                f"{option('sum')}."
            )
        )
    )


def review_sum(
    cells: Cells,
    values: np.ndarray,
    groups: np.ndarray,
    others: list[int],
    messages: Messages,
    adds_columns: bool = False,
) -> None:
    """Warn of what makes a sum missing, or too large."""
    table = cells.table
    groups = numbered(groups)[0]
    sizes = np.bincount(groups)
    if sizes.max() == 1:
        return
    blanks = np.bincount(groups, np.isnan(values))
    if (partial := (blanks > 0) & (blanks < sizes)).any():
        first = int((np.isnan(values) & partial[groups]).argmax())
        messages.warnings.append(
            f"{cells.place(first)} is missing, so the sum that it is part of is missing too "
            f"({counted(partial.sum(), 'such sum')}). Choose rows that are complete with --where."
        )
    if others and (copies := _repeated_rows(cells)).any():
        messages.warnings.append(
            f"{table.name}, row {cells.rows[copies][0] + 1} repeats an earlier row in every "
            "column. Such rows were all added. Remove them if they are copies."
        )
    elif cause := _why_not_to_add(cells, values, groups, others, adds_columns):
        remedy = "--value or --where" if adds_columns else "--where"
        messages.warnings.append(f"{table.name}: {cause}. Choose what to add with {remedy}.")


def review_totals(cells: Cells, totals: np.ndarray, groups: np.ndarray, messages: Messages) -> None:
    """A file with a row for each virus may repeat the same number tested in all of them."""
    rows = pd.Series(totals[totals > 0]).groupby(groups[totals > 0]).agg(["size", "min", "max"])
    rows = rows[rows["size"] > 1]
    if rows["max"].nunique() > 1 and (rows["min"] == rows["max"]).mean() > 0.9:
        messages.warnings.append(
            f"{cells.table.name}: the rows that were added have the same total on each date, so "
            "the sum may count those tested more than once. Choose one row with --where."
        )


def warn_of_uneven_sums(
    sizes: np.ndarray, strata: np.ndarray, messages: Messages, remedy: str = ""
) -> None:
    ranges = pd.Series(sizes).groupby(strata).agg(["min", "max"])
    if len(uneven := ranges[ranges["min"] < ranges["max"]]):
        messages.warnings.append(
            f"The sums have between {uneven['min'].min():,} and {uneven['max'].max():,} rows each. "
            f"An absent row adds nothing, which is right only if the file leaves out zeros.{remedy}"
        )


def _repeated_rows(cells: Cells) -> np.ndarray:
    """Which entries are from a row that equals an earlier one."""
    places, rows = numbered(cells.rows)
    alike = np.zeros(len(rows), np.int64)
    for column in cells.table.grid.codes.T:
        if (alike := paired(alike, column[rows])).max() == len(rows) - 1:
            break
    return np.asarray(~is_first(alike)[places])


def _why_not_to_add(
    cells: Cells, values: np.ndarray, groups: np.ndarray, others: list[int], adds_columns: bool
) -> str | None:
    """By the words of each column of labels, then by the numbers under each and under all."""
    table, twice = cells.table, "so the sum counts cases more than once"
    keys = label_columns(cells, paired(groups, cells.columns) if adds_columns else groups, others)
    if keys and is_a_rate(cells):
        return (
            f"{table.names[cells.columns[0]]!r} seems to be a rate or a share, which do not add up"
        )
    labelings = {}
    for column in keys:
        if _NOT_OF_PEOPLE.fullmatch(table.names[column]):
            return (
                f"column {table.names[column]!r} seems to tell apart measures or versions, not "
                "people"
            )
        labels = selecting.labels(cells.beside(column))
        places, present = numbered(labels.codes)
        labelings[f"in column {table.names[column]!r}"] = places, list(labels.categories[present])
    if adds_columns:
        places, columns = pd.factorize(cells.columns)
        labelings["among the columns"] = places, [table.names[column] for column in columns]
    for where, (_, names) in labelings.items():
        if cause := _overlap_in_words(names):
            return f"{where}, {cause}, {twice}"
    # Rows that no column tells apart, as under headings, are known by their order.
    parts = series_numbers(cells, keys, adds_columns)
    parts = paired(parts, occurrence(paired(parts, groups)))
    examples = np.flatnonzero(is_first(parts))
    for where, (places, names) in labelings.items():
        if cause := _overlap_in_numbers(places, names, [], values, groups):
            return f"{where}, {cause}, {twice}"
    if len(labelings) == 1 and len(examples) == len(next(iter(labelings.values()))[1]):
        return None
    names = [f"row {row + 1}" for row in cells.rows[examples]]
    shared = [places[examples] for places, _ in labelings.values()]
    cause = _overlap_in_numbers(parts, names, shared, values, groups)
    return cause and f"{cause}, {twice}"


def _overlap_in_words(names: list[str]) -> str | None:
    if not 1 < len(names) <= 5000:
        return None
    if totals := [name for name in names if names_a_total(name)]:
        return f"{totals[0]!r} seems to be a total of others"
    if 0 < len(rates := [name for name in names if _RATE_NAME.search(name)]) < len(names):
        return f"{rates[0]!r} seems to be a rate or a share of the others"
    bands = sorted((b, n) for n in names if not n[-1].isalpha() and (b := age_band(n)))
    for ((_, end), one), ((start, _), other) in itertools.pairwise(bands):
        if start < end - 1:
            return f"the ages {one!r} and {other!r} overlap"
    return None


def _overlap_in_numbers(
    places: np.ndarray,
    names: list[str],
    groupings: list[np.ndarray],
    values: np.ndarray,
    groups: np.ndarray,
) -> str | None:
    if (most := min(_MOST_DATES, _MOST_CELLS // len(names))) < 3 or len(names) < 2:
        return None
    known = np.nan_to_num(values)
    # The dates with the largest sums say most, if none of their parts is blank.
    sums, is_whole = np.bincount(groups, known), np.bincount(groups, np.isnan(values)) == 0
    dates = np.argsort(-np.where(is_whole | (is_whole.sum() < 3), sums, 0), kind="stable")[:most]
    dates = dates[is_whole[dates] | (is_whole.sum() < 3)]
    position = np.full(len(sums), -1)
    position[dates] = np.arange(len(dates))
    kept = position[groups] >= 0
    cells = places[kept] * len(dates) + position[groups][kept]
    matrix = np.bincount(cells, known[kept], len(names) * len(dates)).reshape(len(names), -1)
    if (matrix == matrix[0]).all() and np.ptp(matrix[0]) and matrix.max() >= 10:
        return "the rows of each date repeat one value"
    if (total := double_counting.total_of_the_rest(matrix)) is not None:
        return f"{names[total]!r} seems to be the total of the others"
    by_name = np.argsort(np.argsort(np.array(names, dtype=object)))
    if found := double_counting.total_among(matrix, [*groupings, by_name]):
        return f"{names[found[0]]!r} is the total of {listing((names[i] for i in found[1]), 4)}"
    return None
