"""What the BA.5 model takes from outside, and how it is prepared from the public files."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from calib.blocks import dose_rates
from calib.data import input_files
from calib.data.nz_ba5 import AGES, START

DAYS_TO_PROTECTION, _SMOOTHING_DAYS, _CATCH_UP_DAYS = 14, 56, 7
_COLUMNS = {
    "dailyCases": "cases",
    "pOver60": "share_over_60",
    "dailyHosp": "admissions",
    "dailyDischarges": "discharges",
    "dailyDeaths": "deaths",
    "dailyInfectionsPer100K": "infections_per_capita",
    "pReinf": "reinfection_share_reported",
}


@dataclass(frozen=True, eq=False)
class Inputs:
    """The model's inputs, with ages in the order of ``AGES``.

    Attributes
    ----------
    contacts
        The daily contacts that one person of the row's age has with the column's.
    doses
        Running totals of first to fourth doses, by the date of injection and by age.
    """

    population: np.ndarray
    contacts: np.ndarray
    doses: list[pd.DataFrame]


def read_inputs(study: str = "nz_ba5") -> Inputs:
    """Raises ``DataError``, which names the ``study``, if its files have not been fetched."""
    files = input_files(study)

    def sheet(name: str) -> np.ndarray:
        return pd.read_excel(files[name], header=None, engine="calamine").to_numpy(float)

    people = np.add.reduceat(sheet("popsize_national.xlsx")[:, 1], np.arange(len(AGES)))
    doses = _doses(
        files["vaccine_data_national.csv"], files["reshaped_b2_projections_final_2022-07-13.csv"]
    )
    return Inputs(people, sheet("nzcontmatrix.xlsx"), doses)


def _doses(given_path: Path, projected_path: Path) -> list[pd.DataFrame]:
    """Fourth doses at 50 and over are the larger of those given and those projected."""
    given, projected = (
        pd.read_csv(path, index_col=0, parse_dates=True) for path in (given_path, projected_path)
    )
    dates = given.index.union(projected.index)
    given = given.reindex(dates).ffill()
    doses = [given.filter(like=f"doses{d}_").set_axis(list(AGES), axis=1) for d in range(1, 5)]
    projected = projected.rename(columns=lambda name: name.removeprefix("cumul_doses_admin_"))
    projected = projected.ffill().reindex_like(doses[-1])
    doses[-1] = doses[-1].mask(projected > doses[-1], projected)
    return doses


def doses_per_day(cumulative: pd.DataFrame, horizon: int) -> pd.DataFrame:
    """Delayed and smoothed doses, from the start until none are left.

    The authors cut the counts at the horizon before they smooth them, which lowers the rates of
    its last four weeks. The rates beyond it, which only a forecast reads, come from all the counts,
    and their first week makes up the doses that the cut lost.
    """
    end = pd.Timestamp(START + timedelta(horizon))
    last = max(end, cumulative.index[-1]) + timedelta(DAYS_TO_PROTECTION + _SMOOTHING_DAYS)
    within, whole = (
        dose_rates(cumulative, START, day, delay=DAYS_TO_PROTECTION, window=_SMOOTHING_DAYS)
        for day in (end, last)
    )
    beyond = whole[whole.index > end].copy()
    beyond.iloc[:_CATCH_UP_DAYS] += (whole.loc[:end] - within).sum().clip(lower=0) / _CATCH_UP_DAYS
    return pd.concat([within, beyond])


def surveillance(known_on: str) -> pd.DataFrame:
    """The national series as they stood on "07-Jul-2022" or "21-Sep-2022", not smoothed."""
    table = pd.read_csv(input_files("nz_ba5")[f"epidataPartial_{known_on}.csv"])
    dates = pd.to_datetime(table["date"], format="%d-%b-%Y", exact=False)
    table = table.set_index(dates)[list(_COLUMNS)].rename(columns=_COLUMNS)
    table["infections_per_capita"] /= 1e5
    occupancy = (table["admissions"] - table["discharges"]).cumsum()
    # The file's last day has more discharges than there are patients.
    occupancy = occupancy.where(occupancy >= 0)
    return table.drop(columns="discharges").assign(occupancy=occupancy)


def smoothed(series: pd.DataFrame) -> pd.DataFrame:
    """Counts become centred 7-day means, cut short at the ends. The shares came smoothed."""
    counts = series[["cases", "admissions", "deaths"]]
    return series.assign(**counts.rolling(7, center=True, min_periods=1).mean())


def later_data() -> pd.DataFrame:
    """The observations to 21 September 2022, smoothed like the targets and named like the outputs.

    No fit sees them. Their last few weeks of admissions and deaths are incomplete.
    """
    return smoothed(surveillance("21-Sep-2022"))
