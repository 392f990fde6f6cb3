"""Rows that share a date: refused, or added with an eye on what would be counted twice."""

import itertools

import numpy as np
import pandas as pd

from calib.errors import DataError, counted, listing
from calib.io.columns import Cells
from calib.io.grid import text_of
from calib.io.messages import Messages, names_a_total, option
from calib.io.parsing.ages import age_band
from calib.io.tables import selecting


def refuse_repeats(cells: Cells, groups: np.ndarray, others: list[int], what: np.ndarray) -> None:
    """Refuse entries of the same group, naming the columns that tell them apart."""
    repeated = pd.Series(groups).duplicated().to_numpy()
    if not repeated.any():
        return
    table, second = cells.table, int(repeated.argmax())
    same = np.flatnonzero(groups == groups[second])
    rows = cells.rows[same]
    differing = [c for c in others if len(np.unique(table.grid.codes[rows, c])) > 1]
    texts = {
        c: [text_of(v) for v in table.grid.cells[table.grid.codes[rows, c]]] for c in differing
    }
    differing.sort(key=lambda c: all(text[:1].isdigit() for text in texts[c]))
    start = f"{table.name}, rows {rows[0] + 1} and {rows[1] + 1} are both for {what[second]}"
    if not differing:
        raise DataError(
            f"{start}, and no other column tells them apart. Remove the repeat, or add them with "
            f"{option('sum')}."
        )
    name = table.names[differing[0]]
    example = next(filter(None, texts[differing[0]]))
    raise DataError(
        f"{start}. Such rows differ in {listing((table.names[c] for c in differing), 6)}. Choose "
        f'one, as in --where "{name}={example}", keep them apart with '
        f"{option('by', name)}, or add them with {option('sum')}."
    )


def review_sum(
    cells: Cells, values: np.ndarray, groups: np.ndarray, others: list[int], messages: Messages
) -> None:
    """Warn of what makes a sum too small or too large."""
    table = cells.table
    groups = pd.factorize(groups)[0]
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
    if sizes.min() < sizes.max():
        messages.warnings.append(
            f"The sums have between {sizes.min():,} and {sizes.max():,} rows each. An absent row "
            "adds nothing, which is right only if the file leaves out zeros."
        )
    if (copies := _repeated_rows(cells)).any() and others:
        messages.warnings.append(
            f"{table.name}, row {cells.rows[copies][0] + 1} repeats an earlier row in every "
            "column. Such rows were all added. Remove them if they are copies."
        )
    for column in others[:50]:
        labels = Cells(table, table.grid.codes[cells.rows, column], cells.rows, cells.columns)
        if 1 < len(pd.unique(labels.codes)) <= 5000 and (
            cause := _counted_twice(selecting.labels(labels), np.nan_to_num(values), groups)
        ):
            messages.warnings.append(
                f"{table.name}, column {table.names[column]!r}: {cause}, so the sum counts cases "
                "more than once. Choose the total or its parts with --where."
            )
            return


def _repeated_rows(cells: Cells) -> np.ndarray:
    """Which entries are from a row that equals an earlier one."""
    rows, places = np.unique(cells.rows, return_inverse=True)
    return pd.DataFrame(cells.table.grid.codes[rows]).duplicated().to_numpy()[places]


def _counted_twice(labels: np.ndarray, values: np.ndarray, groups: np.ndarray) -> str | None:
    places, names = pd.factorize(labels)
    if len(names) < 2:
        return None
    if totals := [name for name in names if names_a_total(name)]:
        return f"{totals[0]!r} seems to be a total of other rows"
    bands = sorted((b, n) for n in names if not n[-1].isalpha() and (b := age_band(n)))
    for ((_, end), one), ((start, _), other) in itertools.pairwise(bands):
        if start < end - 1:
            return f"the ages {one!r} and {other!r} overlap"
    largest = int(np.bincount(places, values).argmax())
    own = np.bincount(groups, values * (places == largest))
    rest = np.bincount(groups, values) - own
    telling = (own > 0) & (rest > 0)
    if telling.sum() < min(3, len(own)) or not telling.any():
        return None
    # The rest is twice the total where a file has two levels of parts. Two equal halves, as of
    # men and women, agree only roughly.
    slack = 0.02 if len(names) > 2 else 0.001
    for levels in (1, 2) if len(names) > 3 else (1,):
        if np.mean(np.abs(rest - levels * own)[telling] <= slack * rest[telling]) >= 0.8:
            return f"{names[largest]!r} seems to be the total of the other rows"
    return None
