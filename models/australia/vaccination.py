"""Vaccination rates from the Australian Government's cumulative reports."""

from pathlib import Path

import pandas as pd

_DAYS_TO_PROTECTION = 14
_EXCLUDED_REPORT = pd.Timestamp("2022-07-08")  # as in the authors' program

# The reports renamed their columns over time, so each count is spread over several.
_PREFIX = "National - "
_CHILD_DOSES = [
    "Number of people 5-11 fully vaccinated",
    "Number of people 5-11 who have received at least 2 doses",
]
_THIRD_DOSES = [
    "Number of people 16 and over with more than two doses",
    "18 and over with more than 2 doses",
    "16 and over with more than 2 doses",
    "16 and over with 3 or more doses",
    "Number of people 16 and over who have received 3 doses",
]
_FOURTH_DOSES = [
    "Winter Boosters number- weekly update",
    "Winter Boosters number- daily update",
    "Fourth dose number- daily update",
    "Number of people 16 and over who have received 4 doses",
]


def rates(path: Path) -> tuple[pd.Series, pd.Series]:
    """Rates of second doses at ages 5-11 and of boosters at 16+, per unvaccinated person per day.

    Two quirks are kept because the published results contain them: a person with a fourth dose
    counts twice towards booster coverage, and only the children's rate is floored at zero
    where a report revises coverage downwards.
    """
    reports = _reports(path)
    child = reports[_CHILD_DOSES].sum(axis=1) / reports["Population 5-11"]
    booster = reports[_THIRD_DOSES + _FOURTH_DOSES].sum(axis=1) / reports["Population 16 and over"]
    return _rate(child).clip(lower=0), _rate(booster)


def _reports(path: Path) -> pd.DataFrame:
    """The national columns, one row a date, oldest first."""
    table = pd.read_csv(path, usecols=lambda name: name == "date" or name.startswith(_PREFIX))
    table.index = pd.to_datetime(table.pop("date"), format="%d/%m/%Y")
    table = table[~table.index.duplicated(keep="last")].drop(_EXCLUDED_REPORT).sort_index()
    return table.rename(columns=lambda name: name.removeprefix(_PREFIX))


def _rate(coverage: pd.Series) -> pd.Series:
    days = coverage.index.to_series().diff().dt.days
    rate = coverage.diff() / (1 - coverage) / days
    return rate.dropna().shift(_DAYS_TO_PROTECTION, freq="D")
