"""Finds the columns that date the rows, and checks them against the file's other dates."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from calib.errors import DataError, listing
from calib.io.columns import SECTION, Table
from calib.io.grid import text_of
from calib.io.messages import Messages, fold, names_a_total, option
from calib.io.parsing import date_spellings, period_labels, ranges
from calib.io.parsing.cell_types import CellType, is_date, mostly
from calib.io.parsing.dated import Dates, day_array
from calib.io.parsing.day_order import in_order
from calib.io.query import Query
from calib.support.periods import DAY

_DATE_NAME = re.compile(r"date|datum|day|time|period|fecha|jour|onset|^data$|^tag$", re.IGNORECASE)
_DAY_NAMES = {"day", "tag", "jour", "dia", "día", "giorno", "dag", "日"}
_START = re.compile(r"start|begin|commenc|first|debut|inici|inizio|\b(from|von|desde)\b")
_END = re.compile(r"\bend|end(ing|date)?\b|last|final|\b(to|until|bis|fin|fine|fim|hasta)\b")
_OF_A_YEAR = re.compile(r"half|semest|period|fortnight|\bterm\b")
_OF_THE_REPORT = re.compile(r"report|publi|releas|issue|updat|as of|load|extract|stand|vintage")


def _words(name: str) -> str:
    return date_spellings.plain(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name))


def find(table: Table, taken: Iterable[int], week: str | None, messages: Messages) -> list[int]:
    """The one column, the first and last days, or the year and its parts."""
    free = sorted(set(range(len(table.names))) - set(taken))
    found = [column for column in free if _holds_dates(table, column)]
    found = [column for column in found if not _is_coarse(table, column)] or found
    if len(found) > 1 and not _are_ends(table, found):
        names = [table.names[column] for column in found]
        raise DataError(
            f"{table.name} has dates in several columns: {listing(names)}. Choose one, as in "
            f"{option('date', names[0])}. If two are a row's first and last day, name both."
        )
    if not (found := found or _in_parts(table, free, week)):
        raise DataError(
            f"{table.name} has no column that looks like dates. Name it with --date, twice for "
            f"year and week, or use {option('wide')} if the dates are in the header. Columns: "
            f"{listing(table.names)}."
        )
    messages.notes.append(f"Dates are from {listing(table.names[column] for column in found)}.")
    return found


def _holds_dates(table: Table, column: int) -> bool:
    sample, name = table.sample(column, 50), table.names[column]
    if _are_seasons(table, column):
        return False
    # 44269 and 202105 may as well be counts, so they need the column's name to agree.
    named = _DATE_NAME.search(name) or period_labels.unit_named(name) in ("week", "month")
    return mostly(sample, CellType.DATE) or bool(
        named and sum(map(is_date, sample)) > len(sample) / 2
    )


def _are_seasons(table: Table, column: int) -> bool:
    cells = [cell for cell in table.sample(column, 50) if not names_a_total(cell)]
    seasons = [period_labels.season(text_of(cell)) for cell in cells]
    is_named = period_labels.unit_called(table.names[column]) in ("season", "year")
    return len(seasons) > (not is_named) and sum(map(bool, seasons)) >= 0.8 * len(seasons)


def _are_ends(table: Table, columns: list[int]) -> bool:
    names = [_words(table.names[column]) for column in columns]
    if len(names) != 2 or not (_START.search(names[0]) and _END.search(names[1])):
        return False
    # The start of symptoms and the end of a stay are no pair.
    rests = [
        re.sub(r"\W|date|day", "", p.sub("", n)) for p, n in zip((_START, _END), names, strict=True)
    ]
    return rests[0].removesuffix("ing").removesuffix("n") == rests[1].removesuffix(
        "ing"
    ).removesuffix("n")


def _is_coarse(table: Table, column: int) -> bool:
    """Quarters or ranges, beside a column of days, only group them."""
    text = text_of(table.sample(column, 50)[0])
    found = period_labels.label(text)
    return bool(found and found.unit == "quarter") or (
        not date_spellings.parts(text) and bool(ranges.ends(text))
    )


def holds_years(table: Table, column: int) -> bool:
    name, cells = table.names[column], [c for c in table.sample(column, 50) if not names_a_total(c)]
    years = sum(period_labels.is_year(text_of(cell)) for cell in cells)
    is_named = name == SECTION or period_labels.unit_named(name) in ("year", "season")
    return (is_named and years > len(cells) / 2) or _are_seasons(table, column)


def _in_parts(table: Table, free: list[int], week: str | None) -> list[int]:
    called: dict[str | None, int] = {}
    # Some files number their weeks in both ways.
    for column in sorted(free, key=lambda c: not (week and week in _words(table.names[c]))):
        name = table.names[column]
        unit = "day" if fold(name) in _DAY_NAMES else period_labels.unit_called(name)
        if name == SECTION and holds_years(table, column):
            unit = "year"
        called.setdefault("season" if _are_seasons(table, column) else unit, column)
    year = [called[unit] for unit in ("year", "season") if unit in called][:1]
    if year and "month" in called and "day" in called:
        return [*year, called["month"], called["day"]]
    if part := [called[unit] for unit in ("week", "month", "quarter") if unit in called][:1]:
        return year + part
    others = [table.names[column] for column in free if column not in year]
    has_parts = any(
        period_labels.unit_named(name) in ("week", "month", "quarter")
        or _OF_A_YEAR.search(_words(name))
        for name in others
    )
    return [] if has_parts else year


def check_given_year(
    table: Table, dated: list[int], query: Query, is_used: bool, messages: Messages
) -> None:
    """--year is for labels that have none. It never overrides the file, and selects nothing."""
    if query.year is None:
        return
    for column in range(len(table.names)) if is_used else ():
        if column not in dated and holds_years(table, column):
            cells = table.cells(column)
            is_other = cells.map(
                lambda c: period_labels.is_year(text_of(c)) and str(query.year) not in text_of(c)
            )
            if is_other.any():
                raise DataError(
                    f"{cells.quote(is_other)}, but --year is {query.year}. Leave out --year, and "
                    "name that column too with --date."
                )
    if not is_used:
        messages.warnings.append(
            f"--year has no effect, since {table.name} gives its own years. To keep one year, use "
            "--since and --until."
        )


def compare_with_others(
    table: Table, dates: Dates, dated: list[int], others: list[int], messages: Messages
) -> None:
    """Numbered periods must agree with a column of their days, as local numbering may not."""
    if dates.unit is None or dates.last is None:
        _mention_last_days(table, dated, others, messages)
        return
    rows = np.flatnonzero(~pd.Index(dates.first).duplicated())[:2000]
    first, last = dates.first[rows], dates.last[rows]
    for column in others[:60]:
        name = _words(table.names[column])
        starts, ends = bool(_START.search(name)), bool(_END.search(name))
        if not mostly(table.sample(column, 50), CellType.DATE):
            continue
        cells = table.only(rows).cells(column)
        pairs = [ranges.ends(cells.text(i)) for i in range(len(rows))]
        texts = [pair[0] if pair else cells.text(i) for i, pair in enumerate(pairs)]
        starts |= any(pairs)
        if not (starts or ends) and (dates.unit != "week" or _OF_THE_REPORT.search(name)):
            continue
        offsets, length = _offsets(texts, first), (last - first) / DAY
        if starts or ends:
            is_off = np.abs(offsets - (0 if starts else length)) > 0
        else:  # A later date may be that of the report, unless it starts or ends the next week.
            is_steady = len(np.unique(offsets[~np.isnan(offsets)] % 7)) == 1
            is_off = ((offsets < 0) | np.isin(offsets, (7, 13))) & is_steady
        # Dates that do not keep step with the periods are of something else.
        in_step = (
            np.mean(np.abs(offsets - length / 2) <= (11 if dates.unit == "week" else 400)) > 0.8
        )
        if is_off.any() and in_step and (dates.unit == "week" or is_off.mean() > 0.5):
            at = is_off.argmax()
            messages.warnings.append(
                f"{cells.quote(is_off)}, but by its number that {dates.unit} runs from {first[at]} "
                f"to {last[at]}. The publisher may number {dates.unit}s in another way. If that "
                f"column has their true days, give only {option('date', table.names[column])}."
            )
            return


def _offsets(texts: list[str], first: np.ndarray) -> np.ndarray:
    """Days from each period's start to a date, in whichever order of day and month fits best."""
    written = [date_spellings.parts(text) for text in texts]
    readings = [
        (day_array([in_order(found, order) if found else None for found in written]) - first) / DAY
        for order in ("dmy", "mdy", "ymd")
    ]
    return np.asarray(min(readings, key=lambda days: np.nan_to_num(np.abs(days), nan=1e4).sum()))


def _mention_last_days(
    table: Table, dated: list[int], others: list[int], messages: Messages
) -> None:
    for pair in ([*dated, column][::way] for column in others[:60] for way in (1, -1)):
        if _are_ends(table, pair) and all(_holds_dates(table, column) for column in pair):
            flags = " ".join(f'--date "{table.names[column]}"' for column in pair)
            messages.notes.append(f"For the first and the last day of each row, give {flags}.")
