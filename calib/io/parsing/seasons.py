"""The year to which each numbered week, month or quarter belongs.

A file's year may be a season's, or the calendar's beside a week that straddles the new year. Both
show in the order of the rows: the numbers start again while the year stays the same.
"""

from typing import NamedTuple

import numpy as np

from calib.errors import DataError
from calib.io.columns import Cells
from calib.io.messages import option
from calib.io.parsing import weeks
from calib.io.parsing.dated import DateEvidence

_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}


class Numbered(NamedTuple):
    """For each entry, a year and a number in it; both are -1 where it has none."""

    year: np.ndarray
    number: np.ndarray
    unit: str
    cells: Cells
    of_seasons: bool = False  # The years are the first ones of labels such as 2022-23.
    year_is_given: bool = False  # By --year, and not by the file.


class _Runs(NamedTuple):
    """Entries in the order of time, in runs of one series and one written year."""

    entry: np.ndarray
    run: np.ndarray
    number: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.run, prepend=-1))

    @property
    def ends(self) -> np.ndarray:
        return np.append(self.starts[1:], len(self.run)) - 1


def own_years(found: Numbered, system: str, evidence: DateEvidence) -> np.ndarray:
    query, cycle = evidence.query, _IN_A_YEAR[found.unit]
    is_stated = found.of_seasons or query.season is not None
    dated = np.flatnonzero((found.year > 0) & (found.number > 0))
    jumps = (np.diff(found.year[dated]) == 0) & (np.abs(np.diff(found.number[dated])) > cycle / 2)
    if not len(dated) or not (is_stated or jumps.any()):
        return found.year
    runs = _runs(found, dated, evidence)
    falls = np.flatnonzero((np.diff(runs.run) == 0) & (np.diff(runs.number) < 0))
    wraps = falls[runs.number[falls + 1] + cycle - runs.number[falls] <= cycle / 4]
    strays = {} if is_stated or found.unit != "week" else _straddling(found, runs, wraps, system)
    turns = _turns(runs, falls, np.array([at for at in wraps if at not in strays], int))
    if is_stated or len(turns):
        if not (is_stated or found.year_is_given):
            _refuse_a_season(found, runs.entry[turns[0] + 1])
        years = found.year + _is_in_second_year(found, runs, turns, evidence)
        if found.year_is_given and not is_stated:
            evidence.messages.warnings.append(
                f"{found.cells.place(runs.entry[turns[0] + 1])} starts a new year, so it was taken "
                f"to be in {found.year.max() + 1}, and the {found.unit}s before it in "
                f"{found.year.max()}. Confirm that with {option('season', 'start')}, or give "
                f"{option('season', 'end')} if --year is the later year."
            )
        return np.where(
            found.year > 0, years - (query.season == "end" and not found.of_seasons), -1
        )
    years = found.year.copy()
    for entry, shift in strays.values():
        years[entry] += shift
    if moved := [entry for entry, _ in strays.values() if evidence.chosen[entry]]:
        evidence.messages.warnings.append(
            f"{found.cells.place(moved[0])} is week {found.number[moved[0]]} beside the calendar "
            f"year {found.year[moved[0]]}. By its place among the rows it was taken as a week of "
            f"{years[moved[0]]}. Check that the row covers all seven days."
        )
    return years


def _runs(found: Numbered, dated: np.ndarray, evidence: DateEvidence) -> _Runs:
    keys = found.year * 100 + found.number
    series = evidence.series_of(keys)
    entry = dated[np.argsort(series[dated], kind="stable")]
    steps = np.diff(keys[entry])[np.diff(series[entry]) == 0]
    if (steps < 0).sum() > (steps > 0).sum():
        entry = entry[::-1]
    is_new = (np.diff(series[entry]) != 0) | (np.diff(found.year[entry]) != 0)
    return _Runs(entry, np.append(0, np.cumsum(is_new)), found.number[entry])


def _straddling(
    found: Numbered, runs: _Runs, wraps: np.ndarray, system: str
) -> dict[int, tuple[int, int]]:
    """The wraps made by one week that has days in the year beside it: its entry, and its shift."""
    strays, starts, ends = {}, set(runs.starts.tolist()), set(runs.ends.tolist())
    for at in wraps[(runs.number[wraps] >= 52) & (runs.number[wraps + 1] == 1)].tolist():
        year = int(found.year[runs.entry[at]])
        opening, following = (weeks.first_day(y, 1, system) for y in (year, year + 1))
        if at in starts and opening and opening.year == year and opening.day > 1:
            strays[at] = (int(runs.entry[at]), -1)
        elif at + 1 in ends and following and following.year == year:
            strays[at] = (int(runs.entry[at + 1]), 1)
    return strays


def _turns(runs: _Runs, falls: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """The wraps of runs that go once round the new year, unless the rows are just out of order."""
    times = np.bincount(runs.run[falls], minlength=runs.run[-1] + 1)
    is_round = (times == 1) & (runs.number[runs.ends] < runs.number[runs.starts])
    turns = wraps[is_round[runs.run[wraps]]]
    return turns if 2 * len(turns) >= np.count_nonzero(times) else turns[:0]


def _refuse_a_season(found: Numbered, entry: int) -> None:
    year = found.year[entry]
    raise DataError(
        f"{found.cells.place(entry)} starts a new year, but its year is still {year}, as if that "
        f"named a season. Give {option('season', 'start')} if the season is {year}-{year + 1}, or "
        f"{option('season', 'end')} if it is {year - 1}-{year}."
    )


def _is_in_second_year(
    found: Numbered, runs: _Runs, turns: np.ndarray, evidence: DateEvidence
) -> np.ndarray:
    """By its place in its run, or else by where the file's seasons begin."""
    if len(turns):
        opening = runs.number[runs.starts[runs.run[turns]]].min()
    else:
        opening = _opening(found, np.unique(runs.number), evidence)
    second = found.number < opening
    turn_of = np.full(runs.run[-1] + 1, -1)
    turn_of[runs.run[turns]] = turns
    own = turn_of[runs.run]
    second[runs.entry[own >= 0]] = (np.arange(len(own)) > own)[own >= 0]
    return np.asarray(second)


def _opening(found: Numbered, numbers: np.ndarray, evidence: DateEvidence) -> int:
    """Where no row order shows it, a season begins after the part of the year that is left out."""
    cycle, gaps = _IN_A_YEAR[found.unit], np.diff(numbers)
    if gaps.max(initial=0) > max(1, cycle / 12, numbers[0] + cycle - numbers[-1]):
        return int(numbers[gaps.argmax() + 1])
    if numbers[0] > cycle / 2 and numbers[-1] > 0.76 * cycle:  # No season starts after that.
        return int(numbers[0])
    if numbers[-1] <= cycle / 2:
        if numbers[0] == 1 and found.cells.text(0).isdecimal():
            evidence.messages.warnings.append(
                f"{found.cells.table.name}: {found.unit} 1 was taken as the first of the calendar "
                "year. If it is the first of the season, give the file a column of dates."
            )
        return cycle
    raise DataError(
        f"{found.cells.table.name} is dated by seasons, and does not show which {found.unit}s "
        "belong to a season's first year. Sort the rows by time, or give each its own year or date."
    )
