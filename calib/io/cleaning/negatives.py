"""Negative values, which in counts are corrections of earlier reports."""

import re

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.cleaning.codes import is_code
from calib.io.columns import Cells
from calib.io.messages import Messages, option

_OF_CHANGES = re.compile(r"percent|pct|%|baseline|anomal|excess|index|temperat|mobility", re.I)


def _negative(frame: pd.DataFrame) -> pd.Series:
    return (frame["value"] < 0) | (frame.get("total", 0) < 0)


def settle(frame: pd.DataFrame, rule: str | None, cells: Cells, messages: Messages) -> pd.DataFrame:
    negative = _negative(frame)
    if rule == "spread" and negative.any():
        return _spread(frame, cells, messages)
    if rule == "missing" and (seen := negative & frame["asked"]).any():
        messages.notes.append(
            f"Left out {counted(seen.sum(), 'negative value')}, the first on "
            f"{frame['date'][seen].iloc[0]:%Y-%m-%d}."
        )
        return frame[~negative]
    return frame


def object_to(frame: pd.DataFrame, cells: Cells, messages: Messages) -> None:
    """Of those that were kept. Only what can be a correction is offered the remedies for one."""
    if not (negative := _negative(frame)).any():
        return
    first = frame[negative].iloc[0]
    least = min(first["value"], first.get("total", 0))
    is_mostly = negative.sum() > 2 and negative.mean() > 1 / 3
    if is_code(np.array([least]))[0] and cells.text(first["entry"]) == f"{least:g}":
        remedy = f"If that is a code for a missing value, give {option('missing', f'{least:g}')}."
    elif is_mostly or _OF_CHANGES.search(cells.table.names[cells.columns[first["entry"]]]):
        remedy = "Such values can be a model's input, but cannot be fitted as counts."
    else:
        remedy = f"For a fit, leave them out with {option('negative', 'missing')}"
        is_covered = (
            frame.groupby("stratum")["value"].cumsum() >= 0
        ).all() and "total" not in frame
        spreading = f", or take corrections from earlier dates with {option('negative', 'spread')}"
        remedy += f"{spreading * bool(is_covered)}."
    messages.object(
        f"{cells.place(first['entry'])} gives {least:.10g} on {first['date']:%Y-%m-%d} "
        f"({counted(negative.sum(), 'negative value')} in all), and a count cannot be negative. "
        f"{remedy}"
    )


def _spread(frame: pd.DataFrame, cells: Cells, messages: Messages) -> pd.DataFrame:
    values, strata = frame["value"].to_numpy(copy=True), frame["stratum"].to_numpy()
    corrections = np.flatnonzero(values < 0)
    messages.notes.append(
        f"Took {counted(len(corrections), 'negative correction')}, "
        f"{values[corrections].sum():,.10g} in all, from earlier dates in proportion."
    )
    for at in corrections:
        earlier = values[np.searchsorted(strata, strata[at]) : at]
        left = earlier.sum() + values[at]
        if left < 0:
            raise DataError(
                f"{cells.place(frame['entry'].iloc[at])} gives a correction of {values[at]:.10g}, "
                f"more than all earlier counts together. Use {option('negative', 'missing')}."
            )
        scaled = earlier * (left / earlier.sum())
        if not (earlier % 1).any() and left % 1 == 0:
            # Largest remainders keep both the total and whole numbers.
            whole = np.floor(scaled)
            whole[np.argsort(whole - scaled, kind="stable")[: round(left - whole.sum())]] += 1
            scaled = whole
        earlier[:], values[at] = scaled, 0
    return frame.assign(value=values)
