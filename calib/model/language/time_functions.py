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
from calib.model.language.quantity import Quantity, as_quantity, known_values
from calib.model.symbols.calendar import MOST_DAYS, as_date, as_dates
from calib.model.symbols.dimensions import Dims
from calib.model.symbols.inputs import Autoregression, Day, Knots, Part, Walk
from calib.model.symbols.scope import Input, Parameter, Scope
from calib.support.availability import days_until_known
from calib.support.periods import BY_LATER_REPORT

_NEVER = 1e7  # Days: later than any run.
# Seasons count from one New Year, so that a date has the same phase wherever a run starts.
_YEAR, _NEW_YEAR = 365.2425, pd.Timestamp("2002-01-01")


def day_number(scope: Scope, jumps: bool = True) -> Quantity:
    return Quantity(scope, scope.symbol((), Day(jumps), "day"), ())


def moment(scope: Scope, when: Any, what: str) -> Quantity:
    """A date, or days from the start of the run, as days from the start of the run."""
    if isinstance(when, str | datetime.date | np.datetime64):
        when = (as_date(when, what) - scope.calendar.start).days
    time = fixed(scope, when, what)
    tensor = time._tensor.copy()
    scope.dated[tensor] = partial(_unless_later, time._tensor)
    return Quantity(scope, tensor, time._axes)


def _unless_later(time: Variable, days: int) -> Variable:
    return pt.switch(time < days, time, _NEVER)


def latest(scope: Scope, data: Any) -> Quantity:
    if not isinstance(data, pd.Series) or data.isna().any():
        raise ModelError("latest() takes a pandas Series indexed by date, with no missing value.")
    dates = as_dates(data.index, "latest()")
    times, values = scope.calendar.days_to(dates), data.to_numpy(float)
    tensor = _latest(pd.Series(values, times).sort_index(), scope.calendar.days)
    known = pd.Series(values, times + days_until_known(data, dates))
    scope.dated[tensor] = partial(_latest, known.iloc[np.argsort(times)])
    return Quantity(scope, tensor, ())


def _latest(by_day: pd.Series, days: int) -> Variable:
    known = by_day[by_day.index < days]
    if known.empty:
        raise ModelError("The series in latest() begins after the run or its cut-off. Extend it.")
    return pt.constant(known.iloc[-1], dtype="float64")


def fixed(scope: Scope, value: Any, what: str, dims: Dims | None = None) -> Quantity:
    quantity = as_quantity(scope, value, what, dims)
    scope.require_fixed(quantity._tensor, what)
    return quantity


def duration(scope: Scope, days: Any, what: str) -> Quantity:
    length = fixed(scope, days, f"The length of {what}")
    known = known_values(length)
    if known is not None and (known <= 0).any():
        raise ModelError(
            f"{what.capitalize()} lasts {days} days. Make that positive, or use step()."
        )
    return length


def pulse(time: Quantity, start: Quantity, days: Quantity, shape: str) -> Quantity:
    if shape == "box":
        return ((time >= start) - (time >= start + days)) / days
    if shape == "triangle":
        rise = (time - start) * (2 / days)
        return (rise.clip(0, 1) - (rise - 1).clip(0, 1)) * (2 / days)
    raise ModelError(unknown("pulse shape", shape, ["box", "triangle"]))


def seasonal(scope: Scope, amplitude: Any, peak: Any) -> Quantity:
    if isinstance(peak, str | datetime.date | np.datetime64):
        peak = as_date(peak, "The seasonal peak").day_of_year - 1
    height, top = fixed(scope, amplitude, "The amplitude"), fixed(scope, peak, "The seasonal peak")
    day = Quantity(scope, scope.time, ()) + (scope.calendar.start - _NEW_YEAR).days % _YEAR
    return np.exp(height * np.cos((day - top) * (2 * np.pi / _YEAR)))


def series(scope: Scope, data: Any, dim: str | None, between: str, outside: str) -> Quantity:
    if between not in ("hold", "linear"):
        raise ModelError(unknown("value of between", between, ["hold", "linear"]))
    if outside not in ("error", "hold"):
        raise ModelError(unknown("value of outside", outside, ["error", "hold"]))
    calendar = scope.calendar
    dates, values, axes = _knots(scope, data, dim)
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
        problem = f"{dates[dates.duplicated()][0]:%Y-%m-%d} twice" if len(dates) else "no dates"
        raise ModelError(f"The series has {problem}. Give one value for each date.")
    knots = calendar.days_to(dates)
    if outside == "error" and (knots.min() > 0 or knots.max() < calendar.days - 1):
        raise ModelError(
            f"The series covers {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}, but the run goes "
            f"from {calendar}. Extend it, or pass outside='hold' to keep its end values."
        )
    if between == "hold":
        value = Quantity(scope, scope.symbol(axes, Knots(knots, values, "held")), axes)
    else:
        value = _line(scope, axes, partial(Knots, knots, values))
    if (ahead := days_until_known(data, dates)).any():
        scope.known_on |= {symbol: knots + ahead for symbol, _ in scope.roots([value._tensor])}
    return value


def _line(scope: Scope, axes: Dims, meaning: Callable[[Part], Input]) -> Quantity:
    """Straight from each midnight's value to the next."""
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
    if not isinstance(every, int | np.integer) or not 1 <= every <= MOST_DAYS:
        raise ModelError(f"{what} has every={every!r}. Give a whole number of days, 1 to 36,600.")
    first = 0 if start is None else (as_date(start, f"{what}: start") - calendar.start).days
    if not 0 <= first < calendar.days:
        raise ModelError(
            f"{what} starts outside the run, {calendar}. Choose a start within the run."
        )
    dates = calendar.dates[Walk.beginnings(first, int(every), calendar.days)]
    knot = scope.dimensions.add_for_parameters(f"{name}_from", dates.strftime("%Y-%m-%d"))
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


def _knots(scope: Scope, data: Any, dim: str | None) -> tuple[pd.DatetimeIndex, Any, Dims]:
    """A series' dates, its values with the dates on the first axis, and their other axes."""
    dimensions, what = scope.dimensions, "the series"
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
            f"The series has no value on {dates[gaps][0]:%Y-%m-%d}. Fill the gaps, or drop those "
            "dates with .dropna() so that the series carries on across them."
        )
    return dates, pt.constant(table, dtype="float64"), axes
