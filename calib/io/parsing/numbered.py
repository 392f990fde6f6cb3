"""Reads numbered weeks, months, quarters and years, from one column or from several."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from calib.errors import DataError
from calib.io.columns import Cells
from calib.io.grid import Cell, text_of
from calib.io.messages import option
from calib.io.parsing import period_labels, weeks
from calib.io.parsing.dated import DateEvidence, Dates, day_array
from calib.io.parsing.period_labels import PeriodLabel, unit_named
from calib.io.parsing.seasons import Numbered, own_years
from calib.support import periods

_NO_LABEL = PeriodLabel(None, None, None)


class _Labels:
    """A column's labels. ``year`` and ``number`` are by entry, and -1 where it has none."""

    def __init__(self, cells: Cells, evidence: DateEvidence) -> None:
        self.cells, (self.places, distinct) = cells, cells.distinct()
        self.texts = [_text(cell) for cell in distinct]
        self.labels = [
            period_labels.label(text) or period_labels.short_month(text) or _NO_LABEL
            for text in self.texts
        ]
        self.year = self._spread([label.year for label in self.labels])
        self.number = self._spread([label.number for label in self.labels])
        self.season = self._spread([period_labels.season(text) for text in self.texts])
        self.is_header = bool(cells.rows[0] == cells.table.header_row)
        self.name = "" if self.is_header else cells.table.names[cells.columns[0]]
        chosen = [self.labels[i] for i in np.unique(self.places[evidence.chosen])]
        units = [label.unit for label in chosen if label.unit]
        self.unit = max(units, key=units.count) if units else None
        others = np.array([label.unit not in (None, self.unit) for label in self.labels])
        self.number[others[self.places]] = -1

    def _spread(self, numbers: list[int | None]) -> np.ndarray:
        return np.array([-1 if number is None else number for number in numbers])[self.places]

    @property
    def may_be_seasons(self) -> bool:
        return bool((self.season > 0).any() and not ((self.year > 0) & (self.season < 0)).any())

    @property
    def holds_seasons(self) -> bool:
        """2019-20 alone may be a week, but not beside 2020-21."""
        is_season = self.season > 0
        return self.may_be_seasons and bool(
            np.ptp(self.season[is_season])
            or (self.number[is_season] < 0).all()
            or unit_named(self.name) in ("season", "year")
        )

    def quote(self) -> str:
        return self.cells.quote((self.year > 0) | (self.number >= 0) | (self.season > 0))


def _text(cell: Cell) -> str:
    """A spreadsheet may write week 49 as 49.00 or 4.9E+01. But 2021.10 is a label."""
    text = text_of(cell)
    if re.fullmatch(r"\d+[.,]0+|\d[.,]\d+[eE][+]?\d\d?", text):
        return text_of(float(text.replace(",", ".")))
    return text


def from_labels(cells: Cells, evidence: DateEvidence) -> Dates:
    found, query = _Labels(cells, evidence), evidence.query
    if found.holds_seasons:
        raise DataError(
            f"{found.quote()}, a season, whose first and last days calib cannot know. If another "
            "column has the week or the month, name both: --date SEASON --date WEEK. Otherwise "
            "write each season as a range, such as 2019-10-01 to 2020-09-30."
        )
    if found.unit == "year":
        first = _month_starts(found.year, np.ones_like(found.year), "year")
        return _calendar(first, "year", evidence)
    _refuse_days_without_a_year(found, evidence)
    unit = _unit(found, found.year, evidence)
    is_bare = bool((found.year < 0).all())
    if is_bare and query.year is None:
        raise DataError(
            f"{found.quote()}, a {unit} with no year. Give the year with --year YEAR (year = "
            "YEAR), "
            f"or name the column that has it with --date{' too' * (not found.is_header)}."
        )
    years = np.where(found.number >= 0, query.year or -1, -1) if is_bare else found.year
    return _dated(
        Numbered(years, found.number, unit, cells, year_is_given=is_bare), found, evidence
    )


def from_columns(columns: Sequence[Cells], evidence: DateEvidence) -> Dates:
    """A year or a season, with a week, a month or a quarter; or a year, a month and a day."""
    found = [_Labels(cells, evidence) for cells in columns]
    years = [each for each in found if each.unit == "year" or each.may_be_seasons]
    rest = [each for each in found if each not in years]
    if len(found) > 3 or len(years) != 1 or (len(found) == 3 and years[0].may_be_seasons):
        raise DataError(
            f"{columns[0].table.name}: {' and '.join(repr(f.name or 'the header') for f in found)} "
            "do not make a date. Give a first and a last day; a year of four digits or a season, "
            "with a week, a month or a quarter; or a year, a month and a day."
        )
    (year,) = years
    if len(rest) == 2:
        is_swapped = (rest[1].unit or unit_named(rest[1].name)) == "month"
        if not is_swapped and found[0] is not year and unit_named(rest[0].name) != "month":
            raise DataError("Give the columns in this order: --date YEAR --date MONTH --date DAY.")
        return _of_days(year, *(rest[::-1] if is_swapped else rest))
    (other,) = rest
    if (other.year > 0).any():  # Such as 202305, which needs no other year.
        return from_labels(other.cells, evidence)
    written = year.season if year.may_be_seasons else year.year
    unit = _unit(other, written, evidence)
    is_fiscal = re.search(r"(?i)fiscal|financ|(?<![a-z])fy", year.name)
    if (unit == "quarter" and (is_fiscal or year.may_be_seasons)) or (
        is_fiscal and not (year.may_be_seasons or evidence.query.season)
    ):
        remedy = "Give --season start or --season end, or write" if unit != "quarter" else "Write"
        raise DataError(
            f"{year.quote()}, a year that need not begin in January. {remedy} each {unit} as a "
            "range of dates, such as 2019-04-01 to 2019-06-30."
        )
    numbered = Numbered(written, other.number, unit, other.cells, year.may_be_seasons)
    return _dated(numbered, other, evidence)


def _of_days(year: _Labels, month: _Labels, day: _Labels) -> Dates:
    if unit := {unit_named(month.name), unit_named(day.name)} & {"week", "quarter"}:
        raise DataError(
            f"{year.cells.table.name}: three columns are read as a year, a month and a day, but "
            "one "
            f"is a {unit.pop()}. Give the year and one other."
        )
    start = _month_starts(year.year, month.number, "month")
    days = start + (day.number - 1).astype("timedelta64[D]")
    days[days.astype("datetime64[M]") != start.astype("datetime64[M]")] = np.datetime64("NaT", "D")
    return Dates(days, advice="Check its year, month and day.")


def _refuse_days_without_a_year(found: _Labels, evidence: DateEvidence) -> None:
    short = [label for text in found.texts if (label := period_labels.short_month(text))]
    months = np.unique([12 * (label.year or 0) + (label.number or 0) for label in short])
    are_months = len(months) > 1 and np.median(np.diff(months)) == 1
    if short and not (are_months or evidence.query.period in periods.MONTHS_IN):
        raise DataError(
            f"{found.quote()}, which is a month or a day with no year. Give "
            f"{option('period', 'month')} if it is a month. Otherwise add the year to the dates."
        )


def _unit(found: _Labels, years: np.ndarray, evidence: DateEvidence) -> str:
    """Whether the numbers count weeks, months or quarters: by their words, or their column's."""
    query, named = evidence.query, unit_named(found.name)
    numbers = found.number[evidence.chosen & (found.number >= 0)]
    if found.unit:
        return found.unit
    if query.period in ("month", "quarter") and named != "week":
        return "month" if named == "month" or numbers.max(initial=0) > 4 else str(query.period)
    if named in ("month", "quarter"):
        return str(named)
    keys = np.unique((years * 100 + found.number)[(years > 0) & (found.number >= 0)])
    fit_months = found.number.max() <= 12
    if fit_months and named != "week" and np.isin(keys[keys % 100 == 12] + 89, keys).any():
        return "month"  # 12 is followed by the next year's 1.
    if fit_months and named != "week" and query.week is None:
        raise DataError(
            f"{found.quote()}, which could be a month or a week. For months, give "
            f"{option('period', 'month')}. {weeks.WHICH}"
        )
    return "week"


def _dated(numbered: Numbered, found: _Labels, evidence: DateEvidence) -> Dates:
    unit, query = numbered.unit, evidence.query
    if unit != "week":
        if query.week:
            raise DataError(
                f"{found.quote()}, and the column runs in {unit}s, not weeks. Leave out "
                f"{option('week', query.week)}."
            )
        first = _month_starts(own_years(numbered, "", evidence), numbered.number, unit)
        return _calendar(first, unit, evidence)
    system = query.week or _implied_system(found, evidence)
    if re.search({"iso": "(?i)mmwr", "mmwr": "(?i)(?<![a-z])iso"}[system], found.name):
        evidence.messages.warnings.append(
            f"By its name, {found.name!r} is not in {system.upper()} weeks. Check --week."
        )
    years = own_years(numbered, system, evidence)
    is_label = (years > 0) & (numbered.number >= 0)
    places, keys = pd.factorize(np.where(is_label, years * 100 + numbered.number, 0))
    labels = [divmod(int(key), 100) for key in keys]
    days = [weeks.first_day(*label, system) if label[0] else None for label in labels]
    faults = [
        weeks.why_not(*label, system) if not d else ""
        for label, d in zip(labels, days, strict=True)
    ]
    evidence.messages.notes.append(f"{weeks.SYSTEMS[system]}, each dated by its first day.")
    first, advice = day_array(days)[places], "A week needs its year and number, as in 2020-W05."
    fault_of = np.where(is_label & np.isnat(first), places, -1)
    return Dates(first, first + 6 * periods.DAY, "week", advice, fault_of, faults)


def _implied_system(found: _Labels, evidence: DateEvidence) -> str:
    written = [t for t, label in zip(found.texts, found.labels, strict=True) if label != _NO_LABEL]
    if not all(map(weeks.is_iso_notation, written)) or re.search("(?i)mmwr|epi|cdc", found.name):
        raise DataError(f"{found.quote()}, a numbered week. {weeks.WHICH}")
    evidence.messages.notes.append(
        "The weeks are in ISO notation. If they are MMWR's, give --week mmwr."
    )
    return "iso"


def _month_starts(years: np.ndarray, numbers: np.ndarray, unit: str) -> np.ndarray:
    month = (numbers - 1) * periods.MONTHS_IN[unit]
    first = periods.as_days(((years - 1970) * 12 + month).astype("datetime64[M]"))
    first[(years < 0) | (month < 0) | (month > 11)] = np.datetime64("NaT", "D")
    return first


def _calendar(first: np.ndarray, unit: str, evidence: DateEvidence) -> Dates:
    evidence.messages.notes.append(f"Calendar {unit}s, each dated by its first day.")
    last = periods.of_calendar(first, periods.MONTHS_IN[unit])[1]
    return Dates(first, last, unit, f"The other rows are {unit}s. Correct it.")
