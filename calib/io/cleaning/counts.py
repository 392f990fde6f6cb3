"""Running totals and negative corrections.

These work on a frame sorted by stratum and date, with the columns ``stratum`` (a number), ``date``,
``value``, perhaps ``total``, and ``entry``, the position of the cell that each value came from.
"""

import re

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.columns import Cells
from calib.io.messages import Messages, option

_RUNNING_NAME = re.compile(r"(?<![a-z])cum|[ck]umul|acumul|total|sum$|to[ _]date", re.IGNORECASE)
_ROLLING_NAME = re.compile(r"rolling|moving|smoothed|(7|14|seven|sieben)[\W_]*(day|tage)", re.I)
_LONG_RISE = 12  # Values above zero. A real epidemic's noise breaks a rise as long as this.


def differences(
    frame: pd.DataFrame, step: int, asked: pd.Series, cells: Cells, messages: Messages
) -> pd.DataFrame:
    """New counts from running totals. A rise over several periods belongs to none of them."""
    numbers = [name for name in ("value", "total") if name in frame]
    changes = frame.groupby("stratum")[["date", *numbers]].diff()
    gaps = changes["date"].dt.days
    if (across := gaps.notna() & (gaps != step) & asked).any():
        messages.warnings.append(
            f"{cells.place(frame['entry'][across].iloc[0])} follows a gap in the running total. "
            f"Left out {counted(across.sum(), 'such date')}, and with them a rise of "
            f"{changes['value'][across].sum():,.10g} that belongs to no single period."
        )
    moves = changes["value"][asked & (changes["value"] != 0)].dropna()
    if len(moves) > 4 and (moves < 0).mean() > 0.25:
        messages.warnings.append(
            f"The values fall {(moves < 0).sum():,} times, so they may not be a running total. "
            f"If they are new counts, leave out {option('cumulative')}."
        )
    messages.notes.append("Took differences of the running total, which drops its first date.")
    return frame.assign(**{name: changes[name] for name in numbers})[gaps == step]


def suspect_running_total(
    frame: pd.DataFrame, asked: pd.Series, cells: Cells, messages: Messages
) -> None:
    """Object to values that hardly ever fall. A short rise may be an epidemic's: only warn."""
    remedy = (
        f"If it is one, take differences with {option('cumulative')}. If these are new counts, "
        f"say so with {option('cumulative', False)}."
    )
    by_stratum = frame["stratum"]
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


def settle_negatives(
    frame: pd.DataFrame, rule: str | None, asked: pd.Series, cells: Cells, messages: Messages
) -> pd.DataFrame:
    negative = frame["value"] < 0
    if "total" in frame:
        negative |= frame["total"] < 0
    if rule == "spread" and negative.any():
        return _spread(frame, cells, messages)
    if not (seen := negative & asked).any():
        return frame
    many, first = counted(seen.sum(), "negative value"), frame[seen].iloc[0]
    if rule == "missing":
        messages.notes.append(f"Left out {many}, the first on {first['date']:%Y-%m-%d}.")
        return frame[~negative]
    messages.object(
        f"{cells.place(first['entry'])} gives {min(first['value'], first.get('total', 0)):.10g} "
        f"on {first['date']:%Y-%m-%d} ({many} in all), and a count cannot be negative. For a fit, "
        f"leave them out with {option('negative', 'missing')}, or take corrections from earlier "
        f"dates with {option('negative', 'spread')}."
    )
    return frame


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
