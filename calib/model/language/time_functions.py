"""Quantities that change with time: dated series, steps, pulses, seasons and random walks."""

import datetime
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from calib.errors import CalibWarning, ModelError, unknown
from calib.model.language.own_unit import require_converted
from calib.model.language.quantity import Quantity, as_quantity, known_values
from calib.model.symbols.calendar import MOST_DAYS, Calendar, as_date
from calib.model.symbols.dimensions import Dims
from calib.model.symbols.inputs import Autoregression, Day, Knots, Part, Walk
from calib.model.symbols.scope import Input, Parameter, Scope
from calib.model.symbols.units import DAYS_IN
from calib.support.availability import days_until_known
from calib.support.periods import BY_LATER_REPORT, DAY, PER_DAY, as_days
from calib.support.stamps import is_plain, written

_NEVER = 1e7  # Later than any run.
# Seasons count from one New Year, so that a date has the same phase wherever a run starts.
_YEAR, _NEW_YEAR = 365.2425, np.datetime64("2002-01-01")


def day_number(scope: Scope, jumps: bool = True) -> Quantity:
    return Quantity(scope, scope.symbol((), Day(jumps), "day"), ())


def moment(scope: Scope, when: Any, what: str) -> Quantity:
    """A date, or a time, as a time."""
    calendar = scope.calendar
    if isinstance(when, str | datetime.date | np.datetime64):
        when = calendar.time_of(when, what)
    time = fixed(scope, when, what)
    known = known_values(time)
    is_calendar_year = calendar.has_dates and calendar.unit == "years"
    if is_calendar_year and known is not None and (known < calendar.edges[0] / 2).any():
        raise ModelError(
            f"{what} is {known.min():g}, but this model's time is the calendar year. Give one such "
            f"as {calendar.edges[0] + 0.5:.1f}, or a date."
        )
    tensor = time._tensor.copy()
    scope.dated[tensor] = partial(_unless_later, time._tensor)
    return Quantity(scope, tensor, time._axes)


def _unless_later(time: Variable, cutoff: float) -> Variable:
    return pt.switch(time < cutoff, time, _NEVER)


def _known_at(calendar: Calendar, data: Any, dates: pd.Index) -> np.ndarray:
    """The times from which a series' rows were known."""
    ahead = days_until_known(data, dates) if not is_plain(dates) else np.zeros(1)
    return calendar.times(as_days(dates) + ahead * DAY if ahead.any() else dates)


def latest(scope: Scope, data: Any) -> Quantity:
    if not isinstance(data, pd.Series) or data.isna().any():
        raise ModelError("latest() takes a pandas Series indexed by date, with no missing value.")
    calendar = scope.calendar
    dates = calendar.stamps(data.index, "latest()")
    times, values = calendar.times(dates), data.to_numpy(float)
    tensor = _latest(pd.Series(values, times).sort_index(), calendar.edges[-1])
    known = pd.Series(values, _known_at(calendar, data, dates))
    scope.dated[tensor] = partial(_latest, known.iloc[np.argsort(times)])
    return Quantity(scope, tensor, ())


def _latest(by_time: pd.Series, cutoff: float) -> Variable:
    known = by_time[by_time.index < cutoff]
    if known.empty:
        raise ModelError("The series in latest() begins after the run or its cut-off. Extend it.")
    return pt.constant(known.iloc[-1], dtype="float64")


def fixed(scope: Scope, value: Any, what: str, dims: Dims | None = None) -> Quantity:
    quantity = as_quantity(scope, value, what, dims)
    scope.require_fixed(quantity._tensor, what)
    return quantity


def duration(scope: Scope, days: Any, what: str) -> Quantity:
    length = fixed(scope, days, f"The length of {what}")
    require_converted(scope, length._tensor, f"The length of {what}")
    known = known_values(length)
    if known is not None and (known <= 0).any():
        raise ModelError(
            f"{what.capitalize()} lasts {days} {scope.calendar.unit}. Make that positive, or use "
            "step()."
        )
    return length


def pulse(time: Quantity, start: Quantity, days: Quantity, shape: str) -> Quantity:
    if shape == "box":
        return ((time >= start) - (time >= start + days)) / days
    if shape == "triangle":
        rise = (time - start) * (2 / days)
        return (rise.clip(0, 1) - (rise - 1).clip(0, 1)) * (2 / days)
    raise ModelError(unknown("pulse shape", shape, ["box", "triangle"]))


def year_of(calendar: Calendar, what: str) -> float:
    """A year's length in the unit, over which a seasonal factor repeats."""
    if calendar.unit not in DAYS_IN:
        raise ModelError(f"{what} needs the model's unit of time. Say it, as in unit='weeks'.")
    return {"years": 1.0, "months": 12.0}.get(calendar.unit, _YEAR / DAYS_IN[calendar.unit])


def seasonal(scope: Scope, amplitude: Any, peak: Any) -> Quantity:
    calendar, what = scope.calendar, "The seasonal peak"
    year = year_of(calendar, "A seasonal factor")
    if isinstance(peak, str | datetime.date | np.datetime64):
        date = as_date(peak, what)
        peak = (date.day_of_year - 1) * (year / _YEAR)
        if calendar.unit == "months":
            peak = date.month - 1 + (date.day - 1) / date.days_in_month
    height, top = fixed(scope, amplitude, "The amplitude"), fixed(scope, peak, what)
    known = known_values(top)
    if not calendar.is_daily and known is not None and (np.abs(known) > 1.02 * year).any():
        raise ModelError(
            f"{what} is {peak}. Give a date, or the {calendar.unit} after 1 January, up to "
            f"{year:.4g}."
        )
    require_converted(scope, top._tensor, what)
    since_new_year = 0.0
    if calendar.has_dates and calendar.unit == "months":
        since_new_year = calendar.start.month - 1
    elif calendar.has_dates and calendar.unit != "years":
        since_new_year = (as_days(calendar.start) - _NEW_YEAR) / DAY % _YEAR * (year / _YEAR)
    time = Quantity(scope, scope.time, ()) + since_new_year
    return np.exp(height * np.cos((time - top) * (2 * np.pi / year)))


def series(scope: Scope, data: Any, dim: str | None, between: str, outside: str) -> Quantity:
    if between not in ("hold", "linear"):
        raise ModelError(unknown("value of between", between, ["hold", "linear"]))
    if outside not in ("error", "hold"):
        raise ModelError(unknown("value of outside", outside, ["error", "hold"]))
    calendar = scope.calendar
    dates, values, axes = _knots(scope, data, dim)
    if getattr(data, "attrs", {}).get(PER_DAY):
        remedy = "Multiply it by the days in that unit, and clear its attrs."
        calendar.require_days("A series of numbers a day", remedy)
    if getattr(data, "attrs", {}).get(BY_LATER_REPORT):
        warnings.warn(
            "A series has values that cover different days than their dates show, as after a gap "
            "in "
            "a running total, but each is taken to hold from its date. For a daily rate, divide "
            "them by their days, and date them by their first: see Observations.periods.",
            CalibWarning,
            stacklevel=3,
        )
    if dates.empty or dates.has_duplicates:
        problem = f"{written(dates[dates.duplicated()][0])} twice" if len(dates) else "no dates"
        raise ModelError(f"The series has {problem}. Give one value for each date.")
    knots = calendar.snapped(calendar.times(dates))
    knots = knots.astype(int) if calendar.is_daily else knots
    last = knots.max()
    if between == "hold" and not calendar.is_daily and knots.size > 2:  # It lasts as the others do.
        last += 0.99 * np.diff(np.sort(knots)).min()
    if outside == "error" and (knots.min() > calendar.edges[0] or last < calendar.edges[-2]):
        raise ModelError(
            f"The series covers {written(dates.min())} to {written(dates.max())}, but the run "
            f"goes from {calendar}. Extend it, or pass outside='hold' to keep its end values."
        )
    if between == "hold":
        value = Quantity(scope, scope.symbol(axes, Knots(knots, values, "held")), axes)
    else:
        value = _line(scope, axes, partial(Knots, knots, values))
    if not np.allclose(known := _known_at(calendar, data, dates), knots, 0, 1e-6):
        scope.known_on |= {symbol: known for symbol, _ in scope.roots([value._tensor])}
    return value


def _line(scope: Scope, axes: Dims, meaning: Callable[[Part], Input]) -> Quantity:
    """Straight from the value at each of the solver's stops to the next."""
    parts: tuple[Part, Part] = ("level", "slope")
    level, slope = (Quantity(scope, scope.symbol(axes, meaning(part)), axes) for part in parts)
    return level + slope * (Quantity(scope, scope.time, ()) - day_number(scope, jumps=False))


def random_walk(
    scope: Scope,
    name: str,
    dims: Dims,
    every: Any,
    start: Any,
    smooth: bool,
    memory: Callable[[], Mapping[str, Any]] | None = None,
) -> tuple[Quantity, Parameter]:
    """The walk, and the parameter that holds its steps.

    ``memory`` gives the further fields of an autoregression, once the rest has been checked.
    """
    calendar, what = scope.calendar, f"The random walk {name!r}"
    every = calendar.periods_in(every, f"{what}: every")
    if not isinstance(every, int | np.integer) or not 1 <= every <= MOST_DAYS:
        raise ModelError(f"{what} has every={every!r}. Give a whole number of days, 1 or more.")
    begins = calendar.time_of(calendar.start if start is None else start, f"{what}: start")
    if not calendar.edges[0] <= begins < calendar.edges[-1]:
        raise ModelError(
            f"{what} starts outside the run, {calendar}. Choose a start within the run."
        )
    first = int(calendar.period_at(begins))
    if not calendar.are_edges(begins):
        raise ModelError(
            f"{what} starts within one of the model's periods. Start it as one begins, such as on "
            f"{written(calendar.dates[first])}."
        )
    dates = calendar.dates[Walk.beginnings(first, int(every), calendar.size)]
    knot = scope.dimensions.add_for_parameters(f"{name}_from", pd.Index(map(written, dates)))
    steps = Parameter(
        f"{name}_steps",
        (knot, *dims),
        scope.symbol((knot, *dims), None, f"{name}_steps"),
        f"Steps of {name}",
        step_sd=f"{name}_sd",
    )
    scope.meanings[steps.symbol] = steps
    axes = scope.dimensions.stored(dims)
    order = tuple(dims.index(dim) for dim in axes)
    kind = partial(Autoregression, **memory()) if memory else Walk
    meaning = partial(kind, steps.symbol, order, first, int(every), bool(smooth), f"{name}_sd")
    return _line(scope, axes, meaning), steps


def _knots(scope: Scope, data: Any, dim: str | None) -> tuple[pd.Index, Any, Dims]:
    """A series' dates, its values with the dates on the first axis, and their other axes."""
    dimensions, what, as_dates = scope.dimensions, "the series", scope.calendar.stamps
    named = None if dim is None else dimensions.check([dim], "The series")
    if isinstance(data, Quantity):
        if named is None:
            raise ModelError(
                "Say which dimension holds the series' dates, as series(values, 'knot')."
            )
        (along,) = fixed(scope, data, "The series")._own(named, "take dates from")
        axes = tuple(d for d in data._axes if d != along)
        return as_dates(dimensions.labels[along], what), data._along((along, *axes)), axes
    if isinstance(data, Mapping):
        parts = [
            fixed(scope, value, f"The series' value on {date}", named)
            for date, value in data.items()
        ]
        axes = dimensions.stored(d for part in parts for d in part._axes)
        values = pt.stack([part._filling(axes) for part in parts]) if parts else None
        return as_dates(data, what), values, axes
    if isinstance(data, xr.DataArray) and "time" in data.dims and not scope.calendar.has_dates:
        data = data.rename(time="date")
    if isinstance(data, xr.DataArray) and "date" in data.dims:
        dates, rows = as_dates(data.indexes["date"], what), data.transpose("date", ...)
    elif isinstance(data, pd.Series | pd.DataFrame):
        dates, rows = as_dates(data.index, what), data
    else:
        raise ModelError(
            "A series is a pandas object indexed by date, an xarray with a 'date' dimension, or "
            f"a dict from dates to values, not a {type(data).__name__}."
        )
    if dates.empty:
        return dates, None, ()
    table, axes = dimensions.read_rows(rows, named, "A row of the series")
    gaps = ~np.isfinite(table.reshape(len(dates), -1)).all(axis=1)
    if gaps.any():
        raise ModelError(
            f"The series has no value on {written(dates[gaps][0])}. Fill the gaps, or drop those "
            "dates with .dropna() so that the series carries on across them."
        )
    return dates, pt.constant(table, dtype="float64"), axes
