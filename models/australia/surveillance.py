"""Cases, deaths and testing behaviour, from the public files."""

from datetime import date
from pathlib import Path

import pandas as pd

from calib.data.australia import CASES_PERIOD, DEATHS_PERIOD


def cases(early_path: Path, national_path: Path) -> pd.Series:
    """Notifications per day, as a trailing 7-day mean.

    The Department of Health's series begins in 2022; Our World in Data supplies the days before.
    """
    early = pd.read_csv(early_path, index_col="date", parse_dates=True)["new_cases"]
    regions = pd.read_csv(national_path, index_col="date", parse_dates=True)
    national = regions.loc[regions["region"] == "AUS", "cases"].sort_index()
    daily = pd.concat([early[early.index < national.index[0]], national]).asfreq("D")
    return _during(daily.rolling(7).mean(), CASES_PERIOD).rename("cases")


def deaths(path: Path) -> tuple[pd.Series, pd.Series]:
    """Deaths per day from WHO's weekly totals: smoothed twice as published, and smoothed once."""
    world = pd.read_csv(path, usecols=["Date_reported", "Country", "New_deaths"])
    rows = world[world["Country"] == "Australia"]
    sundays = pd.to_datetime(rows["Date_reported"], format="%d/%m/%Y").rename("date")
    weekly = rows["New_deaths"].fillna(0).set_axis(sundays).sort_index().rename("deaths")
    # A week is dated by its last day, so its total is spread backwards.
    once = (weekly.asfreq("D").bfill(limit=6) / 7).rolling(7).mean()
    return _during(once.rolling(7).mean(), DEATHS_PERIOD), _during(once, DEATHS_PERIOD)


def testing_ratio(path: Path) -> pd.Series:
    """Households tested per household with symptoms, relative to the first survey.

    Each survey is dated by the first day of its month.
    """
    survey = pd.read_csv(path, skiprows=1, nrows=2, index_col=0, encoding="utf-8-sig")
    with_symptoms, tested = survey.to_numpy()
    ratio = tested / with_symptoms
    months = pd.to_datetime(survey.columns, format="%b-%y (%%)").rename("date")
    return pd.Series(ratio / ratio[0], index=months)


def _during(daily: pd.Series, period: tuple[date, date]) -> pd.Series:
    return daily.loc[pd.date_range(*period, name="date")]
