"""Notices a daily series whose reports become less frequent, and so cover several days each."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from calib.io.columns import Cells
from calib.io.messages import Messages, option

WEEKLY = (
    f"{option('period', 'week')} if each date starts its week, "
    f"{option('period', 'week_ending')} if it ends it"
)
CHANGING = (
    f"Give {option('period', 'since_previous')} if each value covers the days since the one "
    "before, "
    f"or {option('period', 'until_next')} if it covers those until the next."
)
_BATCH = 10  # A count this large, between six zeros on either side, is no accident.


def regular_stretch(dates: pd.DatetimeIndex) -> tuple[pd.Timestamp, int] | None:
    """Where dates first look like reports of several days each, and the gap in days after that.

    ``dates`` are those of one stratum that have a value, sorted and distinct. Reports may be
    weekly, two or three a week, monthly, or at any fixed gap of five days or more.
    """
    gaps = _gaps(dates.tz_localize(None).to_numpy())
    found = np.flatnonzero(_regular(gaps))
    return (dates[found[0]], int(gaps[found[0]])) if len(found) else None


def padded_with_zeros(values: pd.Series) -> pd.Timestamp | None:
    """Where one stratum's daily values first look like totals of several days, with zeros between.

    ``values`` are indexed by date, in any order, and may be missing.
    """
    values = values.dropna().sort_index()
    dates = pd.DatetimeIndex(values.index)
    found = _padded(dates.tz_localize(None).to_numpy(), values.to_numpy(float))
    return None if found is None else dates[found[0]]


def stays_daily(frame: pd.DataFrame, cells: Cells, messages: Messages) -> bool:
    """Object if any stratum of a daily table is reported less often in the dates asked for."""
    wanted, values = frame["asked"].to_numpy(), frame["value"].to_numpy()
    for rows, dates in _by_stratum(frame, np.ones(len(frame), bool)):
        gaps, own = _gaps(dates), wanted[rows]
        # Among many strata with the odd case and no rows for zeros, some are regular by chance.
        is_rare = len(dates) < len(frame) and values[rows].min() > 0 and values[rows].mean() < 2
        regular = _regular(gaps, 6 if is_rare else 2)
        # The date at either end of a stretch may belong to the daily part beside it.
        inner = np.append(False, regular) & np.append(regular, False)
        if (found := own & (inner | np.append(regular & own[1:], False))).any():
            at = int(found.argmax())
            messages.object(
                f"{cells.place(frame['entry'].iloc[rows.start + at])} is for {dates[at]}, and the "
                f"next value for {gaps[at]} days later. Such gaps repeat, as if each value were a "
                f"total of several days. {CHANGING} Or choose one part with --since, --until or "
                f"--where, and say what a value covers: {WEEKLY}, or {option('period', 'day')}."
            )
            return False
    return True


def suspect_batches(frame: pd.DataFrame, cells: Cells, messages: Messages) -> None:
    """Daily rows that hold a week's count on one day, and zero on the other six."""
    values, found = frame["value"].to_numpy(), []
    for rows, dates in _by_stratum(frame, values != 0):
        if padded := _padded(dates, values[rows]):
            found.append((rows.start + padded[0], padded[1]))
    if not found:
        return
    at, is_sure = max(found, key=lambda each: each[1])
    first = frame.iloc[at]
    how = (
        "one day in seven has a count, as if reports became weekly"
        if is_sure
        else "days at regular gaps have a count, as if each were a total of several days"
    )
    (messages.object if is_sure else messages.warnings.append)(
        f"{cells.place(first['entry'])} gives {first['value']:.10g} on {first['date']:%Y-%m-%d}, "
        f"and from then on only {how}. End the series earlier with --until, use weekly data, or "
        f"give {option('period', 'day')} if each is really one day's."
    )


def reports_less_often(frame: pd.DataFrame) -> bool:
    return any(
        _regular(_gaps(dates)).any() for _, dates in _by_stratum(frame, np.ones(len(frame), bool))
    )


def _by_stratum(frame: pd.DataFrame, reports: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The rows and dates of each stratum whose ``reports`` have two long gaps or more."""
    dates, strata = frame["date"].to_numpy("datetime64[D]"), frame["stratum"].to_numpy()
    own = strata[reports]
    long = np.bincount(own[1:][(_gaps(dates[reports]) >= 3) & (np.diff(own) == 0)])
    for stratum in np.flatnonzero(long >= 2):
        rows = slice(*np.searchsorted(strata, [stratum, stratum + 1]))
        yield rows, dates[rows]


def _gaps(dates: np.ndarray) -> np.ndarray:
    return np.diff(dates.astype("datetime64[D]")).astype(int)


def _in_runs(marked: np.ndarray, least: int) -> np.ndarray:
    """Which marks are among ``least`` or more in a row."""
    runs = np.cumsum(~marked)
    return marked & (np.bincount(runs, marked)[runs] >= least)


def _regular(gaps: np.ndarray, least: int = 2) -> np.ndarray:
    """Which gaps between dates are in a stretch too regular to be days that happen to be absent."""
    found = np.zeros(len(gaps), bool)
    if len(gaps) < least or gaps.max() < 3:
        return found
    weeks_apart, months_apart = (gaps == 7) | (gaps == 14), (gaps >= 28) & (gaps <= 31)
    for exact, alike in ((gaps == 7, weeks_apart), (months_apart, months_apart)):
        # Where long gaps are common, as when a file leaves out zeros, a few are equal by chance.
        strays = int(((gaps >= 5) & ~alike).sum())
        if strays == 0 or (strays <= 2 and np.mean(gaps[~alike] == 1) >= 0.7):
            found |= _in_runs(exact, least) | _in_runs(alike, max(least, 3))
        else:
            found |= _in_runs(alike, max(least, 5 if strays < 10 else 6))
    # Any other fixed gap; and two or three reports a week, on days that are not neighbours.
    for step, repeats, fits in ((1, 5, gaps >= 5), (2, 6, gaps >= 2), (3, 9, gaps >= 2)):
        if len(gaps) < repeats + step:
            continue
        same = (gaps[step:] == gaps[:-step]) & fits[step:]
        if step > 1:
            same &= np.convolve(gaps, np.ones(step, int), "valid")[1:] == 7
        same = _in_runs(same, repeats)
        found[step:] |= same
        found[:-step] |= same
    return found


def _padded(dates: np.ndarray, values: np.ndarray) -> tuple[int, bool] | None:
    """The position of the first total that stands among zeros, and whether that is beyond doubt."""
    reports = np.flatnonzero(values != 0)
    gaps, sizes = _gaps(dates[reports]), values[reports[1:]]
    has_zeros = np.diff(reports) > 1
    sure = _in_runs(has_zeros & (gaps == 7) & (sizes >= _BATCH), 2)
    if sure.any():
        return int(reports[1:][sure][0]), True
    # Single cases fall a week apart by chance, so small counts need a longer stretch.
    large = _in_runs(_regular(gaps) & (sizes >= _BATCH / 2), 2)
    likely = _in_runs(has_zeros & (large | _regular(gaps, 5)), 2)
    return (int(reports[1:][likely][0]), False) if likely.any() else None
