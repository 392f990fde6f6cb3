"""Reads the dates of a table, deciding their convention once for all rows."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io.columns import Cells
from calib.io.grid import Cell, matches, text_of
from calib.io.messages import Messages, option
from calib.io.parsing import date_spellings as spellings
from calib.io.parsing import numbered, period_labels, ranges
from calib.io.parsing.dated import DateEvidence, Dates, day_array
from calib.io.parsing.day_order import day_order, in_order
from calib.support import periods
from calib.support.time_zones import A_DAY_EARLY, is_utc, shifted_midnights

_ISO_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?")
_TIMES_JUDGED = 2000
_BACKWARDS = "which ends before it begins. Correct it, or give the first day's column first."


def read_dates(columns: Sequence[Cells], evidence: DateEvidence) -> Dates:
    """From one column; from a first and a last day; or from a year and its parts."""
    if len(columns) == 1:
        return _from_one(columns[0], evidence)
    if len(columns) == 2 and all(_holds_days(cells, evidence) for cells in columns):
        both = _from_one(columns[0].followed_by(columns[1]), _twice(evidence))
        first, last = np.split(both.first, 2)
        return _ranges(first, last if both.last is None else both.last[len(first) :], both)
    if evidence.query.date_format:
        raise DataError("--date-format describes one column of dates. Give --date once.")
    return numbered.from_columns(columns, evidence)


def _twice(evidence: DateEvidence) -> DateEvidence:
    return DateEvidence(evidence.query, evidence.messages, np.tile(evidence.chosen, 2))


def _holds_days(cells: Cells, evidence: DateEvidence) -> bool:
    texts = [text_of(cell) for cell in cells.distinct()[1][:200] if cell != ""]
    if given := evidence.query.date_format:
        return any(_by_format(text, _strptime_pattern(given)) for text in texts)
    return 2 * sum(bool(spellings.parts(t) or spellings.from_serial(t)) for t in texts) > len(texts)


def _ranges(first: np.ndarray, last: np.ndarray, like: Dates) -> Dates:
    backwards = last < first
    first = np.where(backwards | np.isnat(last), np.datetime64("NaT", "D"), first)
    return Dates(first, last, None, like.advice, np.where(backwards, 0, -1), [_BACKWARDS])


def _from_one(cells: Cells, evidence: DateEvidence) -> Dates:
    if evidence.query.date_format:
        dates = _in_format(cells, evidence.query.date_format)
    else:
        places, texts = _without_times(cells)
        if _are_labels([texts[i] for i in np.flatnonzero(np.bincount(places[evidence.chosen]))]):
            return numbered.from_labels(cells, evidence)
        dates = _as_written(texts, places, cells, evidence)
    _warn_of_utc(cells, dates.first, evidence.messages)
    return dates


def _without_times(cells: Cells) -> tuple[np.ndarray, list[str]]:
    """Each entry's position among the distinct dates, and those: a million timestamps are few."""
    places, distinct = cells.distinct()
    if (texts := cells.in_bulk) is not None:
        import pyarrow.compute as pc

        days = pc.if_else(matches(texts, _ISO_MOMENT), pc.utf8_slice_codeunits(texts, 0, 10), texts)
        fewer = days.dictionary_encode()
        places, distinct = fewer.indices.to_numpy()[places], fewer.dictionary.to_pylist()
    written = map(text_of, distinct)
    bare = [spellings.TIME.sub(" ", text).strip() if ":" in text else text for text in written]
    merged, unique = pd.factorize(np.array(bare, dtype=object))
    return merged[places], list(unique)


def _are_labels(texts: list[str]) -> bool:
    days = labels = 0
    for text in texts[:: max(1, len(texts) // 500)]:
        if spellings.parts(text) or spellings.from_serial(text) or ranges.ends(text):
            days += 1
        elif period_labels.label(text.removesuffix(".0")) or period_labels.short_month(text):
            labels += 1
        else:
            labels += period_labels.season(text) is not None
    return labels > days


def _as_written(
    texts: list[str], places: np.ndarray, cells: Cells, evidence: DateEvidence
) -> Dates:
    written = [spellings.parts(text) for text in texts]
    ends = np.arange(len(texts))  # A range has its last day at another position.
    for i, text in enumerate(list(texts)):
        if not written[i] and (pair := ranges.ends(text)):
            written[i], ends[i] = spellings.parts(pair[0]), len(written)
            written.append(spellings.parts(pair[1]))
            texts.append(pair[1])
    order = day_order(written, np.column_stack([places, ends[places]]), cells, evidence)
    days = [
        in_order(found, order) if found else spellings.from_serial(text)
        for found, text in zip(written, texts, strict=True)
    ]
    if serials := [i for i, day in enumerate(days) if day and not written[i]]:
        evidence.messages.notes.append(
            f"Read spreadsheet day numbers: {texts[serials[0]]} is {days[serials[0]]}."
        )
    dates = Dates(day_array(days)[places])
    if (ends[places] == places)[evidence.chosen].all():
        return dates
    return _ranges(dates.first, day_array(days)[ends[places]], dates)


def _in_format(cells: Cells, given: str) -> Dates:
    places, distinct = cells.distinct()
    pattern = _strptime_pattern(given)
    advice = f"It does not fit {option('date_format', given)}. Correct one of them."

    def both_ends(cell: Cell) -> list[dt.date | None]:
        text = text_of(cell)
        if day := _by_format(text, "%Y-%m-%d" if isinstance(cell, dt.date) else pattern):
            return [day, day]
        return [_by_format(end, pattern) for end in ranges.ends(text) or ("", "")]

    first, last = np.array([both_ends(cell) for cell in distinct], "datetime64[D]")[places].T
    dates = Dates(first, advice=advice)
    if not re.search("%[djuwaA]", pattern):
        return replace(dates, last=periods.of_calendar(last, 1)[1], unit="month")
    return _ranges(first, last, dates) if (last > first).any() else dates


def _strptime_pattern(given: str) -> str:
    pattern = given.replace("%-", "%").replace("%F", "%Y-%m-%d").replace("%e", "%d")
    if "%" not in pattern:
        codes = {"yyyy": "%Y", "yy": "%y", "mmmm": "%B", "mmm": "%b", "mm": "%m", "dd": "%d"}
        codes |= {"m": "%m", "d": "%d"}
        pattern = re.sub("y+|m+|d+", lambda run: codes.get(run[0], run[0]), pattern.lower())
    used = re.findall("%(.)", pattern)
    has = set(used).intersection
    day = has("j") or (has("d") and has("mbB")) or (has("VUW") and has("uwaA"))
    month = has("mbB") and not has("djVUWuwaA")
    if not (has("YyG") and (day or month)) or len(set(used)) < len(used):
        raise DataError(
            f"{option('date_format', given)} must give the year, the month and any day once each, "
            "as in "
            "%d/%m/%Y. For numbered weeks use --week instead."
        )
    return pattern


def _by_format(text: str, pattern: str) -> dt.date | None:
    for spelling in (text, spellings.TIME.sub(" ", text).strip()):
        try:
            day = dt.datetime.strptime(spelling, pattern).date()
        except ValueError:
            continue
        return day if 1800 <= day.year < 2200 else None
    return None


def _warn_of_utc(cells: Cells, days: np.ndarray, messages: Messages) -> None:
    """Midnight east of Greenwich, exported in UTC, falls on the day before."""
    dated = np.flatnonzero(~np.isnat(days))
    dated = dated[: 100 * _TIMES_JUDGED]
    entries = dated[~pd.Index(cells.codes[dated]).duplicated()][:_TIMES_JUDGED]
    written = cells.table.grid.cells[cells.codes[entries]]
    clocks = [_clock(cell) for cell in written]
    times = pd.DatetimeIndex(days[entries] + np.array([s for s, _ in clocks], "timedelta64[s]"))
    in_utc = all(said for seconds, said in clocks if seconds)
    if (shifted := shifted_midnights(times, in_utc)).any():
        first = int(shifted.argmax())
        messages.warnings.append(
            f"{cells.place(entries[first])} has {str(written[first])[:80]!r}. {A_DAY_EARLY}"
        )


def _clock(cell: Cell) -> tuple[int, bool]:
    """Seconds since the midnight of a date as it is written, and whether it is said to be UTC."""
    if isinstance(cell, dt.datetime):
        return 3600 * cell.hour + 60 * cell.minute + cell.second, is_utc(cell.tzinfo)
    return spellings.clock(text_of(cell))
