"""The selection words, checked before any file is opened."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from calib.errors import DataError, unknown
from calib.io.messages import option

CHOICES = {
    "week": ("iso", "mmwr"),
    "period": ("day", "week", "week_ending"),
    "negative": ("keep", "missing", "spread"),
    "suppressed": ("missing", "midpoint"),
    "decimal": (".", ","),
}
_CONFLICTS = {
    ("count", "value"): "a line list is counted, not read from a column",
    ("count", "total"): "a line list has no column of totals",
    ("count", "cumulative"): "a line list is not a running total",
    ("count", "wide"): "a line list has its dates in a column",
    ("wide", "date"): "a wide table has its dates in the header",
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
    if str(given).lower().startswith("month"):
        raise DataError("Monthly data is not supported, because months differ in length.")
    return choice("period", given)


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

    def __post_init__(self) -> None:
        for word in ("cumulative", "sum", "count", "wide"):
            if getattr(self, word) not in (True, False, None):
                raise DataError(f"{word} is {getattr(self, word)!r}. Give true or false.")
        for (one, other), reason in _CONFLICTS.items():
            if getattr(self, one) and getattr(self, other):
                raise DataError(f"--{one} and --{other} do not go together: {reason}.")
        if self.total and len(self.total) != max(1, len(self.value)):
            raise DataError("Give one column of totals for each column of values.")
        if self.total and self.negative == "spread":
            raise DataError(
                "Corrections cannot be spread over positives out of a total. Use "
                f"{option('negative', 'missing')}."
            )
        if self.since is not None and self.until is not None and self.since > self.until:
            raise DataError(f"--since {self.since} is after --until {self.until}. Swap them.")

    @property
    def columns(self) -> list[str]:
        return [*self.date, *self.value, *self.total, *self.by, *map(str, self.where)]
