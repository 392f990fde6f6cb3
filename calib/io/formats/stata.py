"""Stata's .dta files, through pandas."""

import io
import re
import warnings

import pandas as pd

from calib.errors import DataError

START = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def table_in(content: bytes, name: str) -> pd.DataFrame:
    def read(**options: bool) -> pd.DataFrame:
        return pd.read_stata(io.BytesIO(content), **options)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = read(convert_dates=False, convert_categoricals=False)
            try:
                frame = read()
            except ValueError:  # Two codes have one label.
                frame = read(convert_categoricals=False)
    except Exception as error:  # pandas has no error of its own for this.
        raise DataError(
            f"{name} is a Stata file that cannot be read: it is damaged, or of a later version "
            f"({type(error).__name__}). Download it again, or export it as CSV."
        ) from None
    for column in frame.select_dtypes("datetime"):
        frame[column] = _with_periods(frame[column], stored[column], name)
    return frame


def _with_periods(dates: pd.Series, stored: pd.Series, name: str) -> pd.Series:
    """pandas gives first days. What Stata counted from 1960 shows whether they stand for more."""
    years, known = dates.dt.year - 1960, dates.notna()
    counts = {
        "D": (dates - pd.Timestamp("1960-01-01")).dt.days,
        "M": 12 * years + dates.dt.month - 1,
        "Q": 4 * years + dates.dt.quarter - 1,
        "Y": dates.dt.year,
        "W": 52 * years + (dates.dt.day_of_year - 1) // 7,
    }
    unit = next((unit for unit, count in counts.items() if (count == stored)[known].all()), "D")
    if unit == "W":
        raise DataError(
            f"{name}, column {dates.name!r} holds Stata's weeks, which always start on 1 January "
            "and so are neither ISO nor MMWR weeks. Replace it with each week's first day, or "
            "with a year and a week."
        )
    return dates if unit == "D" else dates.dt.to_period(unit)
