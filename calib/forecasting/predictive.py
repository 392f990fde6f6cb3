"""The observations that a projection would lead to."""

from typing import Any

import numpy as np
import xarray as xr

from calib.errors import DataError
from calib.likelihoods.target import families
from calib.posterior.terms import per_event
from calib.results.saved_model import ObservationSchedule
from calib.support.periods import DAY, as_days, lengths


def predicted(
    schedule: ObservationSchedule,
    arrays: list[xr.DataArray],
    periods: tuple[np.ndarray, np.ndarray],
    seed: Any,
    noiseless: bool,
) -> xr.DataArray:
    """Observations from these first to these last days, through the likelihood that was fitted."""
    dates = arrays[0].indexes["date"]
    first, days = lengths(dates.values[0], periods[0]) - 1, lengths(*periods)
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
        starts = first - schedule.lag * (key not in schedule.constant)
        total = np.stack([_totals(column.values, starts, days) for column in columns], -1)
        adds = schedule.adds if key == "model" else key in schedule.summed
        arguments[key] = total / (1 if adds else days[:, None])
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
    coords |= {"date": dates[first], "stratum": [", ".join(labels) for labels in strata]}
    attrs = {} if schedule.months or np.ptp(days) else {"days": int(days[0])}
    found = xr.DataArray(np.array(drawn, dtype=float), coords, attrs=attrs)
    return (
        found if attrs else found.assign_coords(last_day=("date", dates[first + days - 1].values))
    )


def _totals(daily: np.ndarray, starts: np.ndarray, days: np.ndarray) -> np.ndarray:
    spans = zip(starts, starts + days, strict=True)
    return np.stack([daily[..., a:b].sum(axis=-1, dtype=float) for a, b in spans], -1)


def periods_of(predictions: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last days of what `predicted` gave."""
    first = as_days(predictions["date"].values)
    if "days" in predictions.attrs:
        return first, first + (predictions.attrs["days"] - 1) * DAY
    return first, as_days(predictions["last_day"].values)
