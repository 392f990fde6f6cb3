"""Rows that a filter leaves out although they seem to be of the same series."""

import difflib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from calib.io.columns import Cells, Table
from calib.io.grid import BLANK, text_of
from calib.io.messages import Messages
from calib.io.parsing.date_spellings import plain
from calib.io.query import Query
from calib.io.tables import selecting

_MOST_LABELS = 50


def warn(
    table: Table,
    query: Query,
    messages: Messages,
    dates: np.ndarray | None = None,
    dated: Sequence[int] = (),
) -> bool:
    """Whether rows may have been lost. ``dates`` are of all the rows, where they have one each."""
    before = len(messages.warnings)
    masks = {table.column(k): selecting.matching(table, {k: v}) for k, v in query.where.items()}
    asked = np.ones(len(table.rows), bool) if dates is None else query.holds(dates, dates)
    for column, own in masks.items():
        rest = np.logical_and.reduce([asked, *(m for c, m in masks.items() if c != column)])
        if dates is not None:
            rest &= ~np.isnat(dates)
        if column in dated or not (own & rest).any():
            continue
        cells = table.cells(column)[rest]
        cause = _written_once(cells, own[rest]) or _other_label(
            cells, own[rest], None if dates is None else dates[rest]
        )
        if cause:
            messages.warnings.append(f"{table.name}, column {table.names[column]!r}: {cause}")
    for column in (c for c, name in enumerate(table.names) if name in query.by):
        rows = np.logical_and.reduce([asked, *masks.values()])
        seen: dict[str, str] = {}
        for text in pd.unique(selecting.labels(table.cells(column)[rows])):
            if (first := seen.setdefault(_spelling(text), text)) != text:
                messages.warnings.append(
                    f"{table.name}, column {table.names[column]!r}: {first!r} and {text!r} were "
                    "kept apart. If they are one stratum, spell it in one way."
                )
                break
    return len(messages.warnings) > before


def _spelling(text: str) -> str:
    """A label without the accents and the marks between words in which spellings differ."""
    return re.sub(r"(?<!\d)[\s_.,'\u2019*-]+(?=[^\W\d])|[.*]+$", "", plain(text).strip())


def _written_once(cells: Cells, own: np.ndarray) -> str | None:
    labelled = cells.codes[cells.codes != BLANK]
    blank_next = own[:-1] & (cells.codes[:-1] != BLANK) & (cells.codes[1:] == BLANK) & ~own[1:]
    if not blank_next.any() or 2 * len(labelled) > len(own) or cells.codes[0] == BLANK:
        return None
    if pd.Index(labelled).has_duplicates:
        return None
    return (
        f"the rows beneath {cells.text(int(blank_next.argmax()))!r} have no label, and were left "
        "out. If they belong to it, fill the label down."
    )


def _other_label(cells: Cells, own: np.ndarray, dates: np.ndarray | None) -> str | None:
    places, distinct = cells.distinct()
    texts = [text_of(cell) for cell in distinct]
    is_own = np.bincount(places, own) > 0
    spellings = {_spelling(texts[i]): i for i in np.flatnonzero(is_own)}
    days = None if dates is None else pd.factorize(dates.view(np.int64), sort=True)[0]
    remedy = "If it is the same, select it too, with a second --where."
    for other in np.flatnonzero(~is_own):
        if (mine := spellings.get(_spelling(texts[other]))) is not None:
            return (
                f"{texts[other]!r} was left out, but is spelt nearly as {texts[mine]!r}. {remedy}"
            )
    for mine in np.flatnonzero(is_own)[:_MOST_LABELS] if days is not None else ():
        assert days is not None
        has = np.bincount(days, places == mine) > 0
        apart = np.flatnonzero((np.bincount(places, has[days]) == 0) & ~is_own)
        for other in apart[:_MOST_LABELS]:
            theirs = np.bincount(days, places == other) > 0
            both = np.flatnonzero(has | theirs)
            lacking = ~has[both[0] : both[-1] + 1]
            if theirs.sum() < 0.8 * lacking.sum() or has.sum() < 2 or not texts[other]:
                continue
            # With no likeness, the evidence is that all other labels go on across the change.
            spans_both = np.bincount(places, has[days]) * np.bincount(places, theirs[days]) > 0
            changes_once = np.count_nonzero(np.diff(has[both])) == 1
            is_heir = len(apart) == 1 and changes_once and spans_both.any() and theirs.sum() > 2
            if _differ_in_numbers(texts[mine], texts[other]):
                continue
            if is_heir or _alike(texts[mine], texts[other]):
                return (
                    f"{texts[other]!r} was left out, and has rows only on dates that "
                    f"{texts[mine]!r} lacks, as if the label had changed. {remedy}"
                )
    return None


def _differ_in_numbers(one: str, other: str) -> bool:
    """As two seasons or two age bands do."""
    numbers = [re.findall(r"\d+", text) for text in (one, other)]
    return all(numbers) and numbers[0] != numbers[1]


def _alike(one: str, other: str) -> bool:
    short, long = sorted((plain(one), plain(other)), key=len)
    is_within = len(short) > 3 and set(re.findall(r"\w+", short)) <= set(re.findall(r"\w+", long))
    return is_within or difflib.SequenceMatcher(None, short, long).ratio() >= 0.7
