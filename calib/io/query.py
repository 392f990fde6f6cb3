"""The selection words, checked before any file is opened."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from calib.errors import DataError, unknown
from calib.io.messages import option
from calib.support.periods import MONTHS_IN

COLUMNS_LEVEL = "stratum"  # The level made by several columns of values.
BETWEEN_REPORTS = ("since_previous", "until_next")
CHOICES = {
    "week": ("iso", "mmwr"),
    "period": ("day", "week", "week_ending", *MONTHS_IN, *BETWEEN_REPORTS),
    "resample": ("week", *MONTHS_IN),
    "absent": ("zero", "missing"),
    "season": ("start", "end"),
    "negative": ("keep", "missing", "spread"),
    "suppressed": ("missing", "midpoint"),
    "decimal": (".", ","),
}
_CONFLICTS = {
    ("count", "value"): "a line list is counted, not read from a column",
    ("count", "total"): "a line list has no column of totals",
    ("count", "cumulative"): "a line list is not a running total",
    ("count", "wide"): "a line list has its dates in a column",
    ("wide", "value"): "a wide table has a column for each date; choose rows with --where",
    ("wide", "total"): "a wide table has no column of totals",
}


def choice(word: str, given: Any) -> str | None:
    if given is None:
        return None
    text = str(given).strip().lower().replace("-", "_")
    if text not in CHOICES[word]:
        more = " Or give a number of days." if word == "period" else ""
        raise DataError(unknown(f"choice of {word}", given, CHOICES[word]) + more)
    return text


def period_of(given: Any) -> str | int | None:
    whole = isinstance(given, Integral) and not isinstance(given, bool)
    if (whole or (isinstance(given, str) and given.isdecimal())) and 0 < int(given) < 10_000:
        return int(given)
    return choice("period", given)


def year_of(given: Any) -> int | None:
    if given is not None and not (str(given).strip().isdecimal() and 1800 <= int(given) < 2200):
        raise DataError(f"{option('year', given)} is not a year. Give four digits, such as 2023.")
    return None if given is None else int(given)


def day_of(word: str, given: Any) -> np.datetime64 | None:
    if given is None:
        return None
    try:
        return np.datetime64(dt.datetime.fromisoformat(str(given).strip()).date(), "D")
    except ValueError:
        raise DataError(
            f"{option(word, str(given))} is not a date. Write it as year-month-day: 2021-03-31."
        ) from None


def filters_of(given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f'where is {given!r}. Map columns to values, as in {{"region": "North"}}.')
    return given or {}


@dataclass(frozen=True)
class Query:
    """The arguments of `read_series`, each in one form."""

    date: list[str]
    value: list[str]
    total: list[str]
    by: list[str]
    where: Mapping[str, Any]
    week: str | None
    cumulative: bool | None
    sum: bool
    count: bool
    wide: bool
    date_format: str | None
    since: np.datetime64 | None
    until: np.datetime64 | None
    period: str | int | None
    negative: str | None
    suppressed: str | None
    decimal: str | None
    absent: str | None
    resample: str | None
    year: int | None
    season: str | None
    missing: list[str]
    zero: list[str]
    as_of: np.datetime64 | None = None
    vintage: str | None = None

    def __post_init__(self) -> None:
        for word in ("cumulative", "sum", "count", "wide"):
            if getattr(self, word) not in (True, False, None):
                raise DataError(f"{word} is {getattr(self, word)!r}. Give true or false.")
        if (self.vintage or self.as_of is not None) and (self.count or self.wide):
            raise DataError(
                "--as-of and --vintage need a row for each date and version, so they do not go "
                "with --count or --wide. Choose one version with --where."
            )
        if self.since is not None and self.as_of is not None and self.since > self.as_of:
            raise DataError(f"--since {self.since} is after --as-of {self.as_of}. Check both.")
        for (one, other), reason in _CONFLICTS.items():
            if getattr(self, one) and getattr(self, other):
                raise DataError(f"--{one} and --{other} do not go together: {reason}.")
        if len(self.total) not in (0, max(1, len(self.value)), int(self.adds_columns)):
            raise DataError(
                "Give one column of totals for each column of values; or with --sum, one for all."
            )
        if self.period in BETWEEN_REPORTS and (self.cumulative or self.count or self.absent):
            raise DataError(
                f"{option('period', self.period)} makes each value cover the days that have no "
                "row, so it does not go with --cumulative, --count or --absent. Leave one out."
            )
        if both := set(self.missing) & set(self.zero):
            raise DataError(f"{both.pop()!r} is given to both --missing and --zero. Choose one.")
        if self.total and self.negative == "spread":
            raise DataError(
                "Corrections cannot be spread over positives out of a total. Use "
                f"{option('negative', 'missing')}."
            )
        if self.since is not None and self.until is not None and self.since > self.until:
            raise DataError(f"--since {self.since} is after --until {self.until}. Swap them.")

    @property
    def adds_columns(self) -> bool:
        """Whether several columns of values make one series."""
        return bool(self.sum) and len(self.value) > 1 and COLUMNS_LEVEL not in self.by

    def holds(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Which periods lie wholly between ``since`` and ``until``, and end by ``as_of``."""
        inside = np.ones(len(first), bool)
        if self.since is not None:
            inside &= first >= self.since
        if self.until is not None:
            inside &= last <= self.until
        if self.as_of is not None:
            inside &= last <= self.as_of
        return inside

    @property
    def columns(self) -> list[str]:
        return [*self.date, *self.value, *self.total, *self.by, *map(str, self.where)]
