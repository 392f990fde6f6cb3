"""The observations that a projection would lead to."""

from typing import Any

import numpy as np
import xarray as xr

from calib.errors import DataError
from calib.likelihoods.target import families
from calib.model.symbols.calendar import Calendar
from calib.model.symbols.spans import coverage
from calib.posterior.terms import per_event
from calib.results.saved_model import ObservationSchedule
from calib.support.periods import DAY, as_days, lengths
from calib.support.stamps import is_plain


class Future:
    """Observations from these first to these last days, and how they read a run.

    If it is not daily, ``spans`` has those of the system's values that they read, by position.
    """

    def __init__(
        self, schedule: ObservationSchedule, calendar: Calendar, first: Any, last: Any
    ) -> None:
        self.schedule, self.first, self.last = schedule, as_days(first), as_days(last)
        self.times = np.array([calendar.times(first), calendar.after(last)])
        self._covered = {}
        for key, method in schedule.methods.items():
            begins, ends = self._read_at(key)
            self._covered[key] = coverage(calendar, begins, ends, method, self._adds(key))
        self.spans = {schedule.readings[key]: own.spans for key, own in self._covered.items()}

    def _adds(self, key: str) -> bool:
        return self.schedule.adds if key == "model" else key in self.schedule.summed

    def _read_at(self, key: str) -> np.ndarray:
        return self.times - self.schedule.lag * (key not in self.schedule.constant)

    def read(self, key: str, table: np.ndarray) -> np.ndarray:
        """From a table whose last axis is the date, or the span."""
        if key in self._covered:
            _, rows, shares = self._covered[key]
            return np.asarray((table[..., rows] * shares).sum(axis=-1))
        spans = self._read_at(key).astype(int)
        totals = np.stack([table[..., a:b].sum(axis=-1, dtype=float) for a, b in spans.T], -1)
        return np.asarray(totals / (1 if self._adds(key) else spans[1] - spans[0]))


def predicted(
    future: Future, arrays: list[xr.DataArray], seed: Any, noiseless: bool
) -> xr.DataArray:
    """Through the likelihood that was fitted."""
    schedule, days = future.schedule, lengths(future.first, future.last)
    strata = list(zip(*schedule.strata.values(), strict=True)) or [()]
    arguments: dict[str, Any] = {key: np.array(values) for key, values in schedule.known.items()}
    for key, position in schedule.readings.items():
        array = arrays[position]
        array = array.assign_coords({dim: array[dim].astype(str) for dim in array.dims[3:]})
        columns = [
            array.sel(
                {d: x for d, x in zip(schedule.strata, labels, strict=True) if d in array.dims}
            )
            for labels in strata
        ]
        arguments[key] = np.stack([future.read(key, column.values) for column in columns], -1)
    arguments |= {key: per_event(arguments[key], arguments["model"]) for key in schedule.weighted}
    if schedule.family not in families():
        raise DataError(f"The run's likelihood {schedule.family!r} is unknown. Upgrade calib.")
    family = object.__new__(families()[schedule.family])
    arguments = dict(zip(arguments, np.broadcast_arrays(*arguments.values()), strict=True))
    drawn = (
        arguments["model"]
        if noiseless
        else [
            family.draw(np.random.default_rng(seed), **{key: a[i] for key, a in arguments.items()})
            for i in range(arrays[0].sizes["scenario"])
        ]
    )
    coords = {dim: arrays[0].indexes[dim] for dim in ("scenario", "sample")}
    first, last = (
        x if is_plain(x) else x.astype("datetime64[us]") for x in (future.first, future.last)
    )
    coords |= {"date": first, "stratum": [", ".join(labels) for labels in strata]}
    attrs = {} if schedule.months or np.ptp(days) or is_plain(first) else {"days": int(days[0])}
    found = xr.DataArray(np.array(drawn, dtype=float), coords, attrs=attrs)
    return found if attrs else found.assign_coords(last_day=("date", last))


def periods_of(predictions: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last days of what `predicted` gave."""
    first = as_days(predictions["date"].values)
    if "days" in predictions.attrs:
        return first, first + (predictions.attrs["days"] - 1) * DAY
    return first, as_days(predictions["last_day"].values)
