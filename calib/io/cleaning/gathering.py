"""From entries to one row for each stratum and date."""

import numpy as np
import pandas as pd

from calib.errors import DataError, counted
from calib.io.cleaning import codes, summing
from calib.io.cleaning.periods import Periods
from calib.io.grid import is_first, numbered
from calib.io.messages import Messages, option
from calib.io.parsing import numerals
from calib.io.query import Query
from calib.io.tables.records import Records, label_columns, paired, series_numbers
from calib.support.periods import DAY


def one_row_a_date(
    records: Records, covered: Periods, query: Query, messages: Messages
) -> pd.DataFrame:
    cells, strata, day = records.values, records.stratum_numbers, covered.first.astype(np.int64)
    asked = _asked(covered, query, cells.table.name, messages)
    needed = _needed(asked, strata, records, covered, query)
    keys = strata * (np.ptp(day) + 1) + day - day.min()
    groups, present = numbered(keys)
    order = np.argsort(present, kind="stable")
    entries = np.flatnonzero(is_first(groups))[order]
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    groups = rank[groups]
    # pandas would convert days to seconds, and more slowly.
    first, last = (
        (days[entries].view(np.int64) * 86_400).view("datetime64[s]")
        for days in (covered.first, covered.last)
    )
    frame = pd.DataFrame(
        {
            "stratum": strata[entries],
            "date": first,
            "first": first.copy(),
            "last": last,
            "entry": entries,
            "asked": asked[entries],
        },
        copy=False,
    )
    if (differs := (covered.last != covered.last[entries][groups]) & needed).any():
        at = int(differs.argmax())
        raise DataError(
            f"{cells.place(at)} and row {cells.rows[entries[groups[at]]] + 1} both start on "
            f"{covered.first[at]}, but end on different days. Choose one with --where, or keep "
            "them apart with --by."
        )
    if query.count:
        return frame.assign(value=np.bincount(groups).astype(float))
    numbers = {}
    for name, found in (("value", cells), ("total", records.totals)):
        if found is not None:
            numbers[name] = numerals.read_numbers(
                found, messages, decimal=query.decimal, suppressed=query.suppressed, needed=needed
            )
            codes.suspect(found, numbers[name], needed, records, messages)
    chosen = cells[needed], numbers["value"][needed], groups[needed], records.others
    if not query.sum:
        summing.refuse_repeats(*chosen, records.dates.first[needed])
        return frame.assign(**{name: np.bincount(groups, n) for name, n in numbers.items()})
    summing.review_sum(*chosen, messages, records.adds_columns)
    if records.totals is not None:
        # One column of totals beside several of values counts once for its row.
        totals = records.totals
        numbers["total"][pd.Index(paired(totals.rows, totals.columns)).duplicated()] = 0
        summing.review_totals(totals[needed], numbers["total"][needed], groups[needed], messages)
    sums = frame.assign(**{name: np.bincount(groups, n) for name, n in numbers.items()})
    return _with_absent_parts(sums, numbers, groups, records, query, messages)


def without_blanks(frame: pd.DataFrame, messages: Messages) -> pd.DataFrame:
    blank = (frame["value"] + frame.get("total", 0)).isna()
    if (seen := blank & frame["asked"]).any():
        messages.notes.append(f"Skipped {counted(seen.sum(), 'missing value')}.")
    return frame[~blank]


def _asked(covered: Periods, query: Query, name: str, messages: Messages) -> np.ndarray:
    first, last = covered.first, covered.last
    asked = query.holds(first, last)
    if not asked.any():
        raise DataError(
            f"{name} runs from {first.min()} to {last.max()}, so --since and --until leave "
            "nothing. Widen them."
        )
    if (cut := query.holds(last, first) & ~asked).any():
        starts = np.unique(first[cut])
        messages.notes.append(
            f"Left out the periods {' and '.join(f'from {day}' for day in starts[:4])}, "
            "which lie partly outside the dates asked for."
        )
    return asked


def _needed(
    asked: np.ndarray, strata: np.ndarray, records: Records, covered: Periods, query: Query
) -> np.ndarray:
    """Which entries bear on the result. A fault in any other need not stop the user."""
    if query.negative == "spread":
        return np.ones(len(asked), bool)
    if not query.cumulative or query.since is None:
        return asked
    earlier = (covered.first < query.since) & ~numerals.are_missing(records.values)
    dates = pd.Series(covered.first)
    return asked | (dates == dates.where(earlier).groupby(strata).transform("max")).to_numpy()


def _with_absent_parts(
    sums: pd.DataFrame,
    numbers: dict[str, np.ndarray],
    groups: np.ndarray,
    records: Records,
    query: Query,
    messages: Messages,
) -> pd.DataFrame:
    """A part with no row adds nothing to a sum, or makes it missing, as the user says."""
    sizes, strata, asked = np.bincount(groups), sums["stratum"].to_numpy(), sums["asked"].to_numpy()
    is_short = sizes < pd.Series(sizes).groupby(strata).transform("max").to_numpy()
    if query.absent == "missing":
        counted_in = asked[groups] | bool(query.cumulative)
        parts = _parts(groups, strata, records)[counted_in]
        each = pd.Series(parts).groupby(strata[groups][counted_in]).nunique()
        return sums.assign(value=sums["value"].mask(sizes < sums["stratum"].map(each)))
    if not is_short.any():
        return sums
    if query.cumulative:
        return _with_absent_totals(sums, numbers, groups, records, query, messages)
    if query.absent is None:
        remedy = f" Give {option('absent', 'zero')} if it does, or {option('absent', 'missing')}."
        summing.warn_of_uneven_sums(sizes[asked], strata[asked], messages, remedy)
    return sums


def _parts(groups: np.ndarray, strata: np.ndarray, records: Records) -> np.ndarray:
    """Numbers the entries by the series that they add to a sum."""
    cells = records.values
    parts = series_numbers(
        cells, label_columns(cells, groups, records.others), records.adds_columns
    )
    return paired(paired(parts, strata[groups]), summing.occurrence(paired(parts, groups)))


def _with_absent_totals(
    sums: pd.DataFrame,
    numbers: dict[str, np.ndarray],
    groups: np.ndarray,
    records: Records,
    query: Query,
    messages: Messages,
) -> pd.DataFrame:
    """A running total does not fall to zero when it has no row: it is unchanged, or unknown."""
    strata = sums["stratum"].to_numpy()
    parts = _parts(groups, strata, records)
    order = np.lexsort((groups, parts))
    begins = np.diff(parts[order], prepend=-1) != 0

    def running(steps: np.ndarray) -> np.ndarray:
        by_date = pd.Series(np.bincount(groups[order], steps, len(sums)))
        return np.asarray(by_date.groupby(strata).cumsum())

    begun = running(begins)
    if query.absent == "zero":
        for name, values in numbers.items():
            held = pd.Series(values[order]).groupby(parts[order]).ffill().fillna(0).to_numpy()
            steps = np.where(begins, held, np.diff(held, prepend=0))
            sums[name] = np.where(sums[name].isna(), np.nan, running(steps))
        return sums
    lacking, late = np.bincount(groups) < begun, np.diff(begun, prepend=begun[0]) > 0
    late &= np.diff(strata, prepend=-1) == 0
    # That flag would also put each rise after a gap on its last day.
    dates = sums[["first", "last"]].drop_duplicates().sort_values("first")
    has_gaps = (dates["first"] > dates["last"].shift() + DAY).any()
    as_zero = "add that part's rows" if has_gaps else f"give {option('absent', 'zero')}"
    if (seen := lacking & sums["asked"].to_numpy()).any():
        messages.warnings.append(
            f"On {sums['date'][seen].iloc[0]:%Y-%m-%d} a part of the running total has no row, so "
            f"the sum is unknown and was left out ({counted(seen.sum(), 'such date')}). If no row "
            f"means no new cases, {as_zero}."
        )
    elif (seen := late & sums["asked"].to_numpy()).any():
        messages.warnings.append(
            f"On {sums['date'][seen].iloc[0]:%Y-%m-%d} a part of the running total has its first "
            f"row, all of which was taken as new. If it is not, give {option('absent', 'missing')} "
            "to keep only the dates that have every part."
        )
    return sums.assign(value=sums["value"].mask(lacking))
