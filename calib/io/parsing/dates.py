"""Reads a column of dates or weeks, deciding its convention once for all rows."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io.columns import Cells
from calib.io.grid import Cell, text_of
from calib.io.messages import Messages, option
from calib.io.parsing import date_spellings as spellings
from calib.io.parsing import numerals, weeks
from calib.support.time_zones import A_DAY_EARLY, is_utc, shifted_midnights

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_WEEK_NAME = re.compile(r"week|woche|semaine|semana|settimana|\b[kw]w\b|wk", re.IGNORECASE)
_MONTH_NAME = re.compile(r"month|monat|mois|\bmes|maand", re.IGNORECASE)
_TIMES_JUDGED = 2000
_MONTHLY = (
    "Monthly data is not supported, because months differ in length. Use daily or weekly data."
)


@dataclass(frozen=True)
class Dates:
    days: np.ndarray  # datetime64[D]; NaT where a cell is no date.
    weekly: bool = False  # They are the first days of numbered weeks.
    advice: str = f"Correct it, or state the format, as in {option('date_format', '%d/%m/%Y')}."


def read_dates(
    columns: Sequence[Cells], week: str | None, date_format: str | None, messages: Messages
) -> Dates:
    """From one column, from year and week, or from year, month and day."""
    if len(columns) > 1:
        if date_format:
            raise DataError("--date-format describes one column of dates. Give --date once.")
        return _from_several(columns, week, messages)
    dates = _from_one(columns[0], week, date_format, messages)
    _warn_of_utc(columns[0], dates.days, messages)
    return dates


def _from_one(cells: Cells, week: str | None, date_format: str | None, messages: Messages) -> Dates:
    places, distinct = cells.distinct()
    texts = [text_of(cell) for cell in distinct]
    if date_format:
        pattern = _strptime_pattern(date_format)
        days = [
            _by_format(text, "%Y-%m-%d" if isinstance(cell, dt.date) else pattern)
            for cell, text in zip(distinct, texts, strict=True)
        ]
        advice = f"It does not fit {option('date_format', date_format)}. Correct one of them."
        return Dates(_array(days)[places], advice=advice)
    # Without their times, a million timestamps are a few hundred dates.
    bare = [spellings.TIME.sub(" ", text).strip() if ":" in text else text for text in texts]
    merged, unique = pd.factorize(np.array(bare, dtype=object))
    places, texts = merged[places], list(unique)
    written = [spellings.parts(text) for text in texts]
    numbered = sum(bool(weeks.label(text) or spellings.is_month(text)) for text in texts)
    if numbered > sum(map(bool, written)):
        return _from_labels(texts, places, cells, week, messages)
    order = _order(written, places, cells, messages)
    days = [
        _in_order(found, order) if found else spellings.from_serial(text)
        for found, text in zip(written, texts, strict=True)
    ]
    serials = np.array([bool(d and not w) for d, w in zip(days, written, strict=True)])
    if serials.any():
        first = int(serials.argmax())
        messages.notes.append(f"Read spreadsheet day numbers: {texts[first]} is {days[first]}.")
    if not any(days) and all(re.fullmatch(r"\d\d?", weeks.number(t)) for t in texts if t):
        advice = "For numbered weeks, name both columns: --date YEAR --date WEEK."
        return Dates(_array(days)[places], advice=advice)
    return Dates(_array(days)[places])


def _array(days: Sequence[dt.date | None]) -> np.ndarray:
    return np.array(days, dtype="datetime64[D]")


def _in_order(written: spellings.Parts, order: str) -> dt.date | None:
    orders, numbers = written
    return spellings.assemble(numbers, order if order in orders else orders[0])


def _order(
    written: list[spellings.Parts | None], places: np.ndarray, cells: Cells, messages: Messages
) -> str:
    """The one order of day, month and year that suits every date that leaves it open."""
    open_ = {i: found for i, found in enumerate(written) if found and len(found[0]) > 1}
    # A date with its month in words is no evidence about those in figures.
    open_ = {i: found for i, found in open_.items() if "mdy" in found[0]} or open_
    if not open_:
        return "ymd"
    orders = [order for order in _ORDERS if all(order in found[0] for found in open_.values())]
    read = {o: _array([_in_order(found, o) for found in open_.values()]) for o in orders}
    valid = {order: ~np.isnat(days) for order, days in read.items()}

    def marking(chosen: np.ndarray) -> np.ndarray:
        return np.isin(places, np.array(list(open_))[chosen])

    def span(order: str) -> float:
        days = read[order][valid[order]].astype(int)
        return float(np.ptp(days)) if len(days) else np.inf

    # 22/01/20 and 23/01/20 are also valid as years 22 and 23, but only by lying far apart.
    if "ymd" in orders and span("ymd") >= min(span(order) for order in orders if order != "ymd"):
        orders.remove("ymd")
    most = max(valid[order].sum() for order in orders)
    best = [order for order in orders if valid[order].sum() == most]
    if "mdy" in orders and not valid[best[0]].all():
        day_only, month_only = valid["dmy"] & ~valid["mdy"], valid["mdy"] & ~valid["dmy"]
        if day_only.any() and month_only.any():
            other = int(marking(month_only).argmax())
            raise DataError(
                f"{cells.quote(marking(day_only))}, with the day first, but row "
                f"{cells.rows[other] + 1} has {cells.text(other)!r}, with the month first. Write "
                "all dates in one way."
            )
    for rival in best[1:]:
        if (differs := (read[rival] != read[best[0]]) & valid[rival]).any():
            example = cells.text(int(marking(differs).argmax()))
            choices = " or ".join(
                f"{option('date_format', _format_of(example, order))} for {_ORDERS[order]}"
                for order in best
            )
            raise DataError(
                f"{cells.quote(marking(differs))}, and no date in the column settles the order "
                f"of day and month. State it with {choices}."
            )
    fixed = [found[1][2] for found in written if found and found[0] == ("ymd",)]
    if fixed and max(fixed) <= 12 and all(max(n[:2]) > 12 for _, n in open_.values()):
        raise DataError(
            f"{cells.quote(marking(valid[best[0]]))} as text, while only days up to the 12th are "
            "stored as dates. A spreadsheet has probably swapped their day and month. Use the "
            "file as it was downloaded, or state the text's format with --date-format."
        )
    messages.notes.append(f"Dates are written {_ORDERS[best[0]]}.")
    return best[0]


def _format_of(example: str, order: str) -> str:
    found = re.search(r"\d+(\W+)(\w+)(\W+)(\d+)", example)
    if not found:
        return "".join(f"%{letter}" for letter in order).replace("y", "Y")
    codes = {"d": "%d", "m": "%m" if found[2].isdigit() else "%b"}
    a, b, c = (codes.get(letter, "%Y" if len(found[4]) == 4 else "%y") for letter in order)
    return f"{a}{found[1]}{b}{found[3]}{c}"


def _strptime_pattern(given: str) -> str:
    pattern = given.replace("%-", "%").replace("%F", "%Y-%m-%d").replace("%e", "%d")
    if "%" not in pattern:
        codes = {"yyyy": "%Y", "yy": "%y", "mmmm": "%B", "mmm": "%b", "mm": "%m", "dd": "%d"}
        codes |= {"m": "%m", "d": "%d"}
        pattern = re.sub("y+|m+|d+", lambda run: codes.get(run[0], run[0]), pattern.lower())
    used = re.findall("%(.)", pattern)
    has = set(used).intersection
    day = has("j") or (has("d") and has("mbB")) or (has("VUW") and has("uwaA"))
    if not (has("YyG") and day) or len(set(used)) < len(used):
        raise DataError(
            f"{option('date_format', given)} must give the year, month and day once each, as in "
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


def _from_labels(
    texts: list[str], places: np.ndarray, cells: Cells, week: str | None, messages: Messages
) -> Dates:
    labels = [weeks.label(text) for text in texts]
    months = np.array([spellings.is_month(text) for text in texts])
    numbered = np.array([label is not None for label in labels])
    name = cells.table.names[cells.columns[0]]
    if not numbered.any():
        raise DataError(
            f"{cells.quote(months[places])}, a month, or a day with no year. {_MONTHLY}"
        )
    if week is None:
        if months[numbered].all() and not _WEEK_NAME.search(name):
            raise DataError(
                f"{cells.quote(months[places])}, which seems to be a month. {_MONTHLY} Are they "
                f"weeks? {weeks.WHICH}"
            )
        iso = all(weeks.is_iso_notation(text) for text in np.array(texts)[numbered])
        if not iso or re.search("mmwr|epi|cdc", name, re.IGNORECASE):
            raise DataError(f"{cells.quote(numbered[places])}, a numbered week. {weeks.WHICH}")
        messages.notes.append(
            "The weeks are in ISO notation. If they are MMWR's, give --week mmwr."
        )
    return _week_starts(labels, places, cells, week or "iso", messages)


def _week_starts(
    labels: list[tuple[int, int] | None],
    places: np.ndarray,
    cells: Cells,
    system: str,
    messages: Messages,
) -> Dates:
    days = [weeks.first_day(*label, system) if label else None for label in labels]
    for index, label in enumerate(labels):
        if label and not days[index]:
            other = "iso" if system == "mmwr" else "mmwr"
            hint = f" It exists with {option('week', other)}." * bool(
                weeks.first_day(*label, other)
            )
            raise DataError(
                f"{cells.quote(places == index)}, but {label[0]} has no {system.upper()} week "
                f"{label[1]}.{hint} Check the week system, and that the year is the week's own."
            )
    messages.notes.append(f"{weeks.SYSTEMS[system]}, each dated by its first day.")
    return Dates(_array(days)[places], True, "A week needs its year and number, as in 2020-W05.")


def _from_several(columns: Sequence[Cells], week: str | None, messages: Messages) -> Dates:
    def whole(cell: str) -> int:
        text = weeks.number(text_of(cell))
        found = numerals.number(text, "," if "," in text else ".")
        return int(found) if 0 <= found < 2200 and found % 1 == 0 else -1

    numbers = [cells.map(whole, np.int64) for cells in columns]
    names = [cells.table.names[cells.columns[0]] for cells in columns]
    years = [i for i, values in enumerate(numbers) if values.max() >= 1800]
    if len(columns) > 3 or len(years) != 1 or (len(columns) == 3 and years != [0]):
        raise DataError(
            f"{columns[0].table.name}: {' and '.join(map(repr, names))} do not make a date. Give "
            "a year and a week, or a year, a month and a day. The year must be a calendar year "
            "of four digits, not a season."
        )
    if len(columns) == 3:
        stamps = pd.DataFrame(dict(zip(("year", "month", "day"), numbers, strict=True)))
        valid = stamps.month.between(1, 12) & stamps.day.between(1, 31)
        days = pd.to_datetime(stamps[valid], errors="coerce").reindex(stamps.index)
        return Dates(days.to_numpy("datetime64[D]"), advice="Check its year, month and day.")
    other = 1 - years[0]
    if _MONTH_NAME.search(names[other]):
        raise DataError(f"{columns[0].table.name}: column {names[other]!r} is a month. {_MONTHLY}")
    if week is None:
        raise DataError(f"{columns[0].table.name} is dated by year and week. {weeks.WHICH}")
    year, number = numbers[years[0]], numbers[other]
    places, keys = pd.factorize(np.where((year >= 1800) & (number >= 0), year * 10**4 + number, 0))
    labels = [divmod(int(key), 10**4) if key else None for key in keys]
    return _week_starts(labels, places, columns[other], week, messages)
