"""Positives out of a number tested."""

import pandas as pd

from calib.errors import DataError, counted
from calib.io.columns import Cells
from calib.io.messages import Messages

_MOST_OVER = 1 / 3  # The share of rows that can be slips. With more, the columns are wrong.


def within_totals(frame: pd.DataFrame, cells: Cells, messages: Messages) -> pd.DataFrame:
    if not (over := (frame["value"] > frame["total"]) & (frame["total"] >= 0)).any():
        return frame
    first = frame[over].iloc[0]
    fault = (
        f"{cells.place(first['entry'])} gives {first['value']:.10g} out of a total of "
        f"{first['total']:.10g}"
    )
    if over.sum() > _MOST_OVER * (frame["value"] != frame["total"]).sum():
        raise DataError(
            f"{fault}. Correct the row, or check that --value and --total are not swapped."
        )
    messages.warnings.append(
        f"{fault}, which cannot be, so it was left out ({counted(over.sum(), 'such row')} in all)."
    )
    return frame[~over]


def tested(frame: pd.DataFrame, messages: Messages) -> pd.DataFrame:
    if (untested := (frame["total"] == 0) & (frame["value"] == 0)).any():
        messages.notes.append(f"Skipped {counted(untested.sum(), 'value')} with a total of zero.")
    return frame[~untested]
