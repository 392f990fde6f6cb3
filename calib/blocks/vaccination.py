"""Vaccination driven by counts of the doses given."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from calib.errors import DataError, ModelError
from calib.model.language.quantity import Quantity
from calib.model.model import Model, structure_of
from calib.support.availability import DAYS_AHEAD, days_until_known
from calib.support.periods import PER_DAY

_NOBODY = 1e-9  # Stands in for an empty group as a divisor.


def dose_rates(
    cumulative: pd.DataFrame, start: Any, end: Any, *, delay: int = 0, window: int = 1
) -> pd.DataFrame:
    """Doses that take effect each day, from running totals, for ``Model.series``.

    A date's rate is the rise in the smoothed total since the day before; that of ``start`` is 0.
    Totals are interpolated across gaps, and stay at their last value afterwards. A back-test uses
    only the rates whose totals were all reported by its cut-off.

    Parameters
    ----------
    cumulative
        Doses given up to each date, with a column for each stratum.
    delay
        Days from a dose to its effect.
    window
        Days in a centred mean of the totals. It is cut short at ``start`` and ``end``, which
        lowers the rates within half a window of either: let ``end`` lie that far beyond the run.
    """
    if not isinstance(cumulative.index, pd.DatetimeIndex) or cumulative.index.has_duplicates:
        raise DataError("The dose counts need an index of distinct dates. See pandas.to_datetime.")
    if delay < 0 or window < 1 or delay % 1 or window % 1:
        raise ModelError(
            f"The doses have a delay of {delay} and a window of {window}. Give whole days, from 0 "
            "and from 1 up."
        )
    dates = pd.date_range(start, end, name="date")
    # The reader dates a week's or a month's total by its first day, but it is that of its last.
    ends = cumulative.index + pd.to_timedelta(days_until_known(cumulative, cumulative.index), "D")
    known = cumulative.set_axis(ends).sort_index().shift(delay, freq="D")
    totals = known.reindex(known.index.union(dates)).interpolate("time").loc[dates]
    if totals.isna().any(axis=None):
        raise DataError(
            f"The dose counts must begin by {dates[0] - pd.Timedelta(days=delay):%Y-%m-%d}. If "
            "none had been given by then, add a row of zeros on the day before the first dose."
        )
    rates = totals.rolling(window, center=True, min_periods=1).mean().diff().fillna(0)
    falling = rates < -1e-9 * totals.max()
    if falling.any(axis=None):
        raise DataError(
            f"The running total of doses falls near {dates[falling.any(axis=1)][0]:%Y-%m-%d}. "
            "Give totals, not daily counts, and correct any downward revision."
        )
    rates = rates.clip(lower=0)
    rates.attrs[PER_DAY] = True
    rates.attrs[DAYS_AHEAD] = _days_ahead(known, dates, delay, window)
    return rates


def _days_ahead(
    known: pd.DataFrame, dates: pd.DatetimeIndex, delay: int, window: int
) -> dict[str, int]:
    """By date, how long afterwards the last total that goes into its rate was reported."""
    needed = dates + pd.Timedelta(days=(window - 1) // 2)
    ahead = np.zeros(len(dates), int)
    for _, totals in pd.DataFrame(known).items():
        given = totals.dropna().index
        used = given[np.minimum(given.searchsorted(needed), len(given) - 1)]
        ahead = np.maximum(ahead, (used - dates).days - delay)
    later = zip(dates.strftime("%Y-%m-%d"), ahead.tolist(), strict=True)
    return {date: days for date, days in list(later)[1:] if days > 0}


class Dose(NamedTuple):
    """One dose of a course.

    ``per_day`` is the doses that take effect a day, by strata such as age. ``moves`` takes each
    level of those due for it, and never infected, to their new level, which may be the same.
    ``given`` is how many have had it at the start.
    """

    per_day: Any
    moves: Mapping[Any, Any]
    given: Any = 0


def vaccination(
    m: Model,
    susceptible: Any,
    doses: Sequence[Dose],
    *,
    booster: Dose | None = None,
    after_infection: Mapping[Any, Any] | None = None,
    population: Any = None,
    dim: str = "immunity",
) -> list[Any]:
    """Share each dose among those due for it, and move the susceptible to their new levels.

    Those due have had the dose before and not this one. The never infected get their pro rata
    part. The rest goes to those who are susceptible after an infection, whose doses the model
    does not track. No dose reaches more than all of a group a day, so counts that exceed a group
    cannot make it negative.

    Parameters
    ----------
    doses
        The first, second, and so on.
    booster
        A further dose, which anyone who has had all of ``doses`` may take again and again.
    after_infection
        Where any dose takes each level of the previously infected. Name all their levels.
    population
        By the other dimensions of ``susceptible``. By default, the counted compartments.

    Returns
    -------
    list
        For each of ``doses``, an uncounted compartment of those who have had it. If people age or
        die, so must these.
    """
    remedy = "Move people with flow(per_time=)."
    structure_of(m).scope.calendar.require_days("The vaccination block", remedy)
    strata = [other for other in susceptible.dims if other != dim]
    everything = [*doses, *([booster] if booster else [])]
    after_infection = after_infection or {}
    levels = [level for dose in everything for level in dose.moves] + list(after_infection)
    if not doses or not all(dose.moves for dose in everything) or len(set(levels)) < len(levels):
        raise ModelError(
            "Vaccination needs at least one dose, each with its moves, and a level may be the "
            "source of only one move."
        )

    def at(level: Any) -> Any:
        return susceptible.sel(**{dim: level})

    def move(moves: Mapping[Any, Any], rate: Any) -> None:
        for old, new in moves.items():
            if old != new:
                m.flow(at(old), at(new), rate=rate)

    def number(dose: Dose) -> Quantity:
        per_day = m.array(dose.per_day, *strata)
        if set(per_day.dims) != set(strata):
            raise ModelError(
                f"A dose's per_day is by {list(per_day.dims)}, but must be by {strata}, like "
                f"{susceptible.name!r}. Divide the doses among those strata."
            )
        return per_day

    structure_of(m).flows.only_for_odes.append(
        "The vaccination block cannot be made stochastic, because its tallies of doses would be "
        "drawn apart from the people who get them. Give doses with flow(per_day=)."
    )
    had = []
    for i, dose in enumerate(doses, start=1):
        name = f"{susceptible.name}: had dose {i}"
        had.append(m.compartment(name, *strata, initial=dose.given, counted=False))
        m.imports(had[-1], number(dose))
    everyone = m.population(*strata) if population is None else m.array(population, *strata)
    due = [before - after for before, after in pairwise([everyone, *had])] + had[-1:]
    left_over = []
    for dose, group in zip(everything, due, strict=False):
        each = number(dose) / m.array(pt.switch(abs(group) < _NOBODY, _NOBODY, group))
        move(dose.moves, each.clip(0, 1))
        left_over.append(each * (group - sum(map(at, dose.moves))))
    if after_infection:
        per_person = 1 / np.maximum(sum(map(at, after_infection)), _NOBODY)
        move(after_infection, sum((spare * per_person).clip(0, 1) for spare in left_over))
    return had
