"""Adds values up into whole weeks, months, quarters or years."""

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.cleaning.summing import is_a_rate
from calib.io.columns import Cells
from calib.io.messages import Messages, option
from calib.io.parsing.weeks import SYSTEMS
from calib.io.query import Query
from calib.support.periods import DAY, MONTHS_IN, as_days, lengths, of_calendar


def resampled(
    frame: pd.DataFrame, query: Query, has_gaps: bool, cells: Cells, messages: Messages
) -> pd.DataFrame:
    """No value is ever split, so a period is kept only if values cover its days exactly."""
    unit, name = str(query.resample), cells.table.name
    own_first, own_last = as_days(frame["first"]), as_days(frame["last"])
    if unit in MONTHS_IN:
        first, last = of_calendar(own_first, MONTHS_IN[unit])
    else:
        system = query.week or "iso"
        first = own_first - (own_first.astype(int) + (3 if system == "iso" else 4)) % 7 * DAY
        last = first + 6 * DAY
        other = "" if query.week else f" For Sunday to Saturday, give {option('week', 'mmwr')}."
        messages.notes.append(f"Added up into {SYSTEMS[system]}.{other}")
    days, straddles = lengths(own_first, own_last), own_last > last
    if straddles.any() and (np.median(days) >= 7 or straddles.all()):
        at = int(straddles.argmax())
        raise DataError(
            f"{cells.place(frame['entry'].iloc[at])} covers {own_first[at]} to {own_last[at]}, "
            f"which lies in more than one {unit}, and calib does not split a count. Leave out "
            "--resample: a fit compares each value with the model over its own days."
        )
    if is_a_rate(cells):
        messages.warnings.append(
            f"{cells.table.names[cells.columns[0]]!r} seems to be a rate or a share, but its "
            "values "
            f"were added up over each {unit}. Check that such a sum means something."
        )
    rows = frame.assign(date=first, first=first, last=last, days=np.where(straddles, 0, days))
    added = dict.fromkeys(frame.filter(["value", "total"]), "sum") | {"days": "sum"}
    kept = dict.fromkeys(("first", "last", "entry", "asked"), "first")
    sums = rows.groupby(["stratum", "date"], as_index=False).agg(added | kept)
    is_whole = sums.pop("days") == lengths(sums["first"], sums["last"])
    remedy = (
        "Some values lie in two of them, and calib does not split a count."
        if straddles.any()
        else f"If a date with no row had no cases, give {option('absent', 'zero')}." * has_gaps
    )
    if not is_whole.any():
        raise DataError(
            f"{name} has no {unit} with a value for each of its days. "
            f"{remedy or 'Leave out --resample.'}"
        )
    # A period with no value at all is lost too.
    empty = (sums["first"] - sums.groupby("stratum")["last"].shift() > DAY) & has_gaps
    is_inner = sums["date"].between(first.min(), first.max(), inclusive="neither")
    if empty.any() and (is_whole | ~is_inner).all():
        messages.warnings.append(f"Some {unit}s have no row, and were left out. {remedy}")
    if (lost := ~is_whole & is_inner).any():
        (messages.warnings if remedy else messages.notes).append(
            f"Left out {counted(lost.sum(), unit)} with a missing day, the first from "
            f"{sums['date'][lost].min():%Y-%m-%d}. {remedy}".strip()
        )
    if (cut := ~is_whole & ~is_inner).any():
        starts = " and from ".join(sums["date"][cut].drop_duplicates().dt.strftime("%Y-%m-%d"))
        messages.notes.append(f"Left out the incomplete {unit} from {starts}.")
    return sums[is_whole]
