"""Who meets whom: population, contact matrices and mobility, from the public files.

Fixed row numbers are safe here, because each file's hash has been verified.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from calib.data.australia import AGES

# Spreadsheet rows of the "persons" block: subtotals for 0-4 to 80-84, then 85-89 to 100+.
_ABS_ROWS = (*range(228, 325, 6), 325, 326, 327, 328)
_ABS_HEADER_ROW = 5

_OTHER_LOCATIONS = {
    "retail_and_recreation": 0.34,
    "grocery_and_pharmacy": 0.33,
    "transit_stations": 0.33,
}


def merge_oldest(five_year_groups: pd.DataFrame) -> pd.DataFrame:
    """Sum rows for ages 0-4, 5-9 and so on into the model's bands."""
    bands = np.minimum(5 * np.arange(len(five_year_groups)), AGES[-1])
    return five_year_groups.astype(float).groupby(bands).sum().rename_axis("age")


def population(path: Path) -> pd.DataFrame:
    """Residents at 30 June 2021 by age band, in Western Australia and in the other states."""
    table = pd.read_excel(
        path, sheet_name="Table_7", header=_ABS_HEADER_ROW - 1, index_col=0, engine="calamine"
    )
    people = merge_oldest(table.iloc[[row - _ABS_HEADER_ROW - 1 for row in _ABS_ROWS]])
    # Not Australia less WA: the national column also counts small outlying territories.
    other = people.drop(columns=["Western Australia", "Australia"]).sum(axis=1)
    return pd.DataFrame({"wa": people["Western Australia"], "other": other})


def uk_population(path: Path) -> pd.Series:
    """People by age band at the UK's 2001 census, the last before the contact survey."""
    sheet = pd.read_excel(path, sheet_name="Sheet_1", header=None, engine="calamine")
    return merge_oldest(sheet.iloc[12:30, [2]]).iloc[:, 0]  # cells C13:C30


def contacts(path: Path, australia: pd.Series, uk: pd.Series) -> np.ndarray:
    """Carry a British contact matrix over to Australia's age structure.

    People meet an age band in proportion to its share of the population, so each column is
    scaled by the ratio of the two countries' shares. The result is not made symmetric.
    """
    ratio = (australia / australia.sum()) / (uk / uk.sum())
    return pd.read_csv(path, index_col=0).to_numpy() * ratio.to_numpy()


def mobility(path: Path) -> pd.DataFrame:
    """Daily multipliers of contacts, from Google's per cent changes in visits.

    Visits are squared, after the trailing 7-day mean, because a contact needs both people there.
    """
    visits = 1 + pd.read_csv(path, index_col="date", parse_dates=True) / 100
    other = sum(weight * visits[place] for place, weight in _OTHER_LOCATIONS.items())
    by_setting = pd.DataFrame({"work": visits["workplaces"], "other_locations": other})
    return by_setting.rolling(7).mean().dropna() ** 2
