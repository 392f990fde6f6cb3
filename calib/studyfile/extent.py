"""The tables [locations] and [seasons]: where and when a study is fitted, and what fits share."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from calib.definition import Sharing
from calib.errors import listing, unknown
from calib.io.formats.sources import open_grid
from calib.io.grid import text_of
from calib.io.messages import Messages
from calib.io.observations import Observations, covered_days
from calib.io.parsing import numerals
from calib.io.tables.detection import find_table
from calib.posterior.problem import Problem
from calib.studyfile.document import TomlTable, raise_all
from calib.support.files import safe

_MOST_LOCATIONS, _MOST_SEASONS = 1000, 30
_LATE_DAYS = 28  # An earlier season whose data begin later than this is not fitted.
_SHARING = {"share": Mapping[str, float], "follow": Mapping[str, float]}
_COLUMNS = {"code": str, "name": str, "population": str}
_LOCATIONS = {"file": str, **_COLUMNS, "total": str, "priors": dict, **_SHARING}
_SEASONS = {"begin": str, "earlier": int, "weeks": int, **_SHARING}


def sharing(table: TomlTable, problem: Problem) -> Sharing:
    """Refuses now what could not be learnt, before anything is fitted."""
    between, follow = (table.entries.get(key, {}) for key in _SHARING)
    priors = problem.priors
    walks = {p.name.removesuffix("_steps"): p for p in priors.free if p.step_sd}
    for name, sd in between.items():
        if name not in priors.stated:
            table.refuse("share", unknown("fitted parameter", name, priors.stated))
        if name in priors.hyperparameters and name.removesuffix("_sd") not in follow:
            table.refuse("share", f"Other priors are built on {name!r}. Leave it out.")
        if not 0 <= sd < math.inf:
            table.refuse("share", f"{name} is {sd}. Give the SD between fits: zero or more.")
    for name, weight in follow.items():
        if name not in walks:
            table.refuse("follow", unknown("random walk", name, walks))
        if walks[name].dims[1:] or f"{name}_steps" not in priors.implied:
            table.refuse("follow", f"{name!r} has strata, or a prior for its steps. Leave it out.")
        if not 0 < weight <= 1:
            table.refuse("follow", f"{name} is {weight}. Give a weight above 0 and up to 1.")
    return Sharing(between, follow)


@dataclass
class Locations:
    """By code. The populations are text, so that a bad one costs only its own location."""

    table: TomlTable
    names: dict[str, str]
    populations: dict[str, str]
    total: str | None
    hashes: dict[str, str]

    @classmethod
    def of(cls, table: TomlTable) -> "Locations":
        raise_all(table.mistakes(_LOCATIONS, ("file",)))
        entries = {"code": "location", "population": "population"} | table.entries
        wanted = {key: entries[key] for key in _COLUMNS if key in entries}
        with table.blamed("file"):
            grid = open_grid(table.path(), Messages(), wanted=list(wanted.values()))[0]
            found = find_table(grid, Messages(), list(wanted.values()), False, {}, None)
        columns = {}
        for key, name in wanted.items():
            with table.blamed(key):
                columns[key] = found.cells(found.column(name)).map(text_of, object).tolist()
        codes = [code.strip() for code in columns["code"]]
        folded = pd.Index([safe(code).casefold() for code in codes])
        if "" in codes or folded.has_duplicates:
            twice = listing(pd.Index(codes)[folded.duplicated(False)].unique())
            fault = "A row has no code" if "" in codes else f"Several rows have {twice}"
            table.refuse("file", f"{fault}. Give each location one row, with a code of its own.")
        if not 0 < len(codes) <= _MOST_LOCATIONS:
            table.refuse("file", f"It has {len(codes):,} locations. Give 1 to {_MOST_LOCATIONS:,}.")
        if (total := entries.get("total")) is not None and total not in codes:
            table.refuse("total", unknown("location", total, codes))
        names, people = (
            dict(zip(codes, columns.get(key, codes), strict=True)) for key in ("name", "population")
        )
        digest = hashlib.sha256(table.path().read_bytes()).hexdigest()
        return cls(table, names, people, total, {table.path().name: digest})

    def _size(self, code: str) -> float:
        """NaN unless it is surely a whole number of people. 680.000 may be 680 or 680,000."""
        text = self.populations[code].strip()
        if re.fullmatch(r"\d{1,3}\.\d{3}", text):
            return math.nan
        is_grouped = re.fullmatch(r"\d{1,3}([,_ .'])\d{3}(\1\d{3})*", text)
        size = numerals.number(re.sub(r"\D", "", text) if is_grouped else text, ".")
        return size if 1 <= size < 2e10 and size % 1 == 0 else math.nan

    def has_population(self, code: str) -> bool:
        return not math.isnan(self._size(code))

    def population(self, codes: Sequence[str]) -> float:
        """Of these together."""
        for code in codes:
            if not self.has_population(code):
                self.table.refuse(
                    "population",
                    f"That of {code!r} is {self.populations[code]!r}. Give a whole number of "
                    "people, in digits alone.",
                )
        return float(sum(map(self._size, codes)))


@dataclass
class Seasons:
    table: TomlTable
    month: int
    day: int

    @classmethod
    def of(cls, table: TomlTable) -> "Seasons":
        raise_all(table.mistakes(_SEASONS, ("begin",)))
        entries = table.entries
        try:
            day, month = re.fullmatch(r"(\d\d?) ([A-Za-z]{3,})", entries["begin"].strip()).groups()  # type: ignore[union-attr]
            first = pd.Timestamp(f"{day} {month} 2001")
        except (AttributeError, ValueError):
            table.refuse("begin", 'Give a day and a month that every year has, as "1 September".')
        for key, most in (("earlier", _MOST_SEASONS), ("weeks", 52)):
            if not 1 <= entries.get(key, 1) <= most:
                table.refuse(key, f"Give a number from 1 to {most}.")
        if {"earlier", "weeks"} & set(entries) and not set(_SHARING) & set(entries):
            table.refuse(None, "Say what to learn from earlier seasons, with share or follow.")
        return cls(table, first.month, first.day)

    def first_day(self, year: int) -> pd.Timestamp:
        return pd.Timestamp(year, self.month, self.day)

    def year_of(self, day: pd.Timestamp) -> int:
        return day.year - (day < self.first_day(day.year))

    def latest(self, data: Sequence[Observations]) -> int:
        """The last season that holds a whole observation."""
        return self.year_of(max(covered_days(each)[0].max() for each in data))

    def window(self, year: int, is_earlier: bool) -> dict[str, Any]:
        first, weeks = self.first_day(year), self.table.entries.get("weeks")
        after = (
            first + pd.Timedelta(weeks=weeks) if is_earlier and weeks else self.first_day(year + 1)
        )
        return {"since": first, "until": after - pd.Timedelta(days=1)}

    def before(self, year: int, data: Sequence[Observations]) -> list[pd.Timestamp]:
        """The first days of the earlier seasons that are asked for, and that the data cover."""
        begun = max(covered_days(each)[0].min() for each in data) - pd.Timedelta(days=_LATE_DAYS)
        years = range(year - self.table.entries.get("earlier", 3), year)
        return [self.first_day(year) for year in years if self.first_day(year) >= begun]
