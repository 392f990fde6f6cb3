"""Running totals: their increments, and how to tell one that was not declared."""

import re

import numpy as np
import pandas as pd

from calib.errors import counted
from calib.io.columns import Cells
from calib.io.messages import Messages, option
from calib.support.periods import DAY

_RUNNING_NAME = re.compile(r"(?<![a-z])cum|[ck]umul|acumul|total|sum$|to[ _]date", re.IGNORECASE)
_YEARLY_NAME = re.compile(r"ytd|year[\W_]*to[\W_]*date|(current|this)[\W_]*year", re.IGNORECASE)
_ROLLING_NAME = re.compile(r"rolling|moving|smoothed|(7|14|seven|sieben)[\W_]*(day|tage)", re.I)
_LONG_RISE = 12  # Values above zero. A real epidemic's noise breaks a rise as long as this.


def increments(
    frame: pd.DataFrame, negative: str | None, cells: Cells, messages: Messages
) -> pd.DataFrame:
    """Each keeps the later report's date, and covers all the days since the earlier one."""
    numbers = [name for name in ("value", "total") if name in frame]
    before = frame.groupby("stratum")[["last", *numbers]].shift()
    new = frame.assign(
        first=before["last"] + DAY, **{name: frame[name] - before[name] for name in numbers}
    )
    moves = new["value"][new["asked"] & (new["value"] != 0)].dropna()
    if len(moves) > 4 and (moves < 0).mean() > 0.25:
        messages.warnings.append(
            f"The values fall {(moves < 0).sum():,} times, so they may not be a running total. "
            f"If they are new counts, leave out {option('cumulative')}."
        )
        restarts = np.zeros(len(frame), bool)
    else:
        is_yearly = bool(_YEARLY_NAME.search(cells.table.names[cells.columns[0]]))
        restarts = _restarts(frame, before["value"], is_yearly, negative == "spread")
    if (seen := restarts & frame["asked"]).any():
        messages.warnings.append(
            f"{cells.place(frame['entry'][seen].iloc[0])} goes from "
            f"{before['value'][seen].iloc[0]:,.10g} to {frame['value'][seen].iloc[0]:,.10g}, "
            "and it seems that the count began again. The rise since the report before is unknown, "
            f"and was left out ({counted(seen.sum(), 'such date')})."
        )
    messages.notes.append("Took differences of the running total, which drops its first date.")
    if (longer := (new["first"] < frame["first"]) & frame["asked"]).any():
        messages.notes.append(
            f"After a gap between reports ({longer.sum():,} in all), the increment covers all the "
            "days since the earlier report."
        )
    return new[before["last"].notna() & ~restarts]


def _restarts(
    frame: pd.DataFrame, before: pd.Series, is_yearly: bool, falls_are_corrections: bool
) -> np.ndarray:
    """A total that starts again falls, and does not come straight back as a slip does.

    If it does so at one new year, it does so at all, even where it happens not to fall.
    """
    strata, value = frame["stratum"], frame["value"]
    after, earlier = value.groupby(strata).shift(-1), before.groupby(strata).shift().fillna(before)
    level = np.minimum(before, earlier)
    # A week belongs to the year of its middle.
    year = (frame["first"] + (frame["last"] - frame["first"]) / 2).dt.year
    is_new_year = year.groupby(strata).diff() > 0
    is_yearly |= bool(
        (is_new_year & (level >= 10) & (value < 0.8 * level)).groupby(year).sum().max()
        > 0.5 * is_new_year.groupby(year).sum().max()
    )
    drops = (level >= 10) & (value < level / 3) & (after < level) & (not falls_are_corrections)
    # Plain dates just after the new year may still be of the old year's last week.
    is_late = (
        is_new_year.groupby(strata).shift(fill_value=False) & (value < 0.8 * level) & (level >= 10)
    )
    is_early = is_new_year & is_late.groupby(strata).shift(-1, fill_value=False)
    return np.array(drops | is_late | (is_new_year & is_yearly & ~is_early))


def suspect_running_total(frame: pd.DataFrame, cells: Cells, messages: Messages) -> None:
    """Object to values that hardly ever fall. A short rise may be an epidemic's: only warn."""
    remedy = (
        f"If it is one, take differences with {option('cumulative')}. If these are new counts, "
        f"say so with {option('cumulative', False)}."
    )
    by_stratum, asked = frame["stratum"], frame["asked"]
    change = frame.groupby("stratum")["value"].diff()
    after = asked & asked.groupby(by_stratum).shift(fill_value=False)
    tally = (
        pd.DataFrame(
            {
                "rises": (change > 0) & after,
                "falls": (change < 0) & after,
                "positive": (frame["value"] > 0) & asked,
                "all_rises": change > 0,
                "all_falls": change < 0,
            }
        )
        .groupby(by_stratum)
        .sum()
    )
    columns = frame.groupby("stratum")["entry"].first().map(lambda entry: cells.columns[entry])
    named = columns.map(lambda c: bool(_RUNNING_NAME.search(cells.table.names[c]))).astype(bool)
    # Dates that were not asked for can show that a rise is only the start of a wave.
    rising = (tally.rises >= 2) & (tally.all_falls <= 0.2 * tally.all_rises)
    long = (tally.positive >= _LONG_RISE) & (tally.falls <= 0.08 * tally.rises)
    sure = rising & (long | (named & (tally.falls <= 0.2 * tally.rises)))
    short = rising & (tally.falls == 0) & (tally.rises >= 3)
    # Among many small strata, one may rise by chance.
    found = sure if sure.any() and (sure | short).sum() >= (tally.rises >= 2).sum() / 4 else short
    if not found.any():
        return
    entries = frame["entry"][asked & (by_stratum == found.idxmax())]
    start = f"{cells.place(entries.iloc[0])} starts a series that"
    if found is sure:
        messages.object(f"{start} hardly ever falls, like a running total. {remedy}")
    elif short.mean() > 0.5:
        messages.warnings.append(
            f"{start} never falls, so it is either a short rising series or a running total. "
            f"{remedy}"
        )


def suspect_rolling_sum(cells: Cells, messages: Messages) -> None:
    name = cells.table.names[cells.columns[0]]
    if _ROLLING_NAME.search(name):
        messages.warnings.append(
            f"By its name, {name!r} is a sum or average over several days. Neighbouring values "
            "then share their cases, so a fit should use the daily counts."
        )
