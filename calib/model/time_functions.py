"""Quantities that change with time: dated series, steps, ramps and pulses."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from calib.errors import ModelError, unknown
from calib.model.calendar import as_date, as_dates
from calib.model.dimensions import Dims
from calib.model.quantity import Quantity, as_quantity, known_values
from calib.model.scope import Input, Scope


def day_number(scope: Scope, jumps: bool = True) -> Quantity:
    rows = pt.constant(np.arange(float(scope.calendar.days)))
    return Quantity(scope, scope.symbol((), Input(rows, jumps), "day"), ())


def moment(scope: Scope, when: Any, what: str) -> Quantity:
    """A date, or days from the start of the run, as days from the start of the run."""
    if isinstance(when, str | datetime.date | np.datetime64):
        when = (as_date(when, what) - scope.calendar.start).days
    return fixed(scope, when, what)


def fixed(scope: Scope, value: Any, what: str) -> Quantity:
    quantity = as_quantity(scope, value, what)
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


def series(scope: Scope, data: Any, dim: str | None, between: str, outside: str) -> Quantity:
    if between not in ("hold", "linear"):
        raise ModelError(unknown("value of between", between, ["hold", "linear"]))
    if outside not in ("error", "hold"):
        raise ModelError(unknown("value of outside", outside, ["error", "hold"]))
    calendar = scope.calendar
    dates, values, axes = _knots(scope, data, dim)
    if dates.empty or dates.has_duplicates:
        problem = f"{dates[dates.duplicated()][0]:%Y-%m-%d} twice" if len(dates) else "no dates"
        raise ModelError(f"The series has {problem}. Give one value for each date.")
    order = np.argsort(dates)
    knots = calendar.days_to(dates[order])
    if outside == "error" and (knots[0] > 0 or knots[-1] < calendar.days - 1):
        raise ModelError(
            f"The series covers {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}, but the run goes "
            f"from {calendar}. Extend it, or pass outside='hold' to keep its end values."
        )
    place = np.interp(np.arange(calendar.days + 1), knots, np.arange(knots.size))
    before, after = order[np.floor(place).astype(int)], order[np.ceil(place).astype(int)]

    def by_day(rows: Any) -> Quantity:
        return Quantity(scope, scope.symbol(axes, Input(rows, between == "hold")), axes)

    if between == "hold":
        return by_day(values[before[:-1]])
    weight = (place % 1).reshape(-1, *[1] * len(axes))
    at_midnight = values[before] + weight * (values[after] - values[before])
    time_of_day = Quantity(scope, scope.time, ()) - day_number(scope, jumps=False)
    return by_day(at_midnight[:-1]) + by_day(at_midnight[1:] - at_midnight[:-1]) * time_of_day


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
            fixed(scope, value, f"The series' value on {date}") for date, value in data.items()
        ]
        axes = dimensions.stored(d for part in parts for d in part._axes)
        values = pt.stack([part._filling(axes) for part in parts]) if parts else None
        return as_dates(data, what), values, axes
    template: Any
    if isinstance(data, xr.DataArray) and "date" in data.dims:
        dates, rows = as_dates(data.indexes["date"], what), data.transpose("date", ...)
        template = rows.isel(date=0, drop=True)
    elif isinstance(data, pd.Series | pd.DataFrame):
        dates, rows = as_dates(data.index, what), data
        template = data.iloc[0] if data.ndim == 2 and len(data) else np.zeros(())
    else:
        raise ModelError(
            "A series is a pandas object indexed by date, an xarray with a 'date' dimension, or "
            f"a dict from dates to values, not a {type(data).__name__}."
        )
    table = np.asarray(rows, dtype=float).reshape(len(dates), np.size(template))
    gaps = ~np.isfinite(table).all(axis=1)
    if gaps.any():
        raise ModelError(
            f"The series has no value on {dates[gaps][0]:%Y-%m-%d}. Fill the gaps, or drop those "
            "dates with .dropna() so that they are bridged."
        )
    # Reading the column numbers as if they were values finds where each column belongs.
    numbers = template * 0 + np.arange(table.shape[1]).reshape(np.shape(template))
    columns, dims = dimensions.read(numbers, named, "A row of the series")
    axes = dimensions.stored(dims)
    columns = columns.transpose([dims.index(d) for d in axes]).astype(int)
    return dates, pt.constant(table[:, columns], dtype="float64"), axes
