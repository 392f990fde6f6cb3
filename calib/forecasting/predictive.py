"""The observations that a projection would lead to."""

from typing import Any

import numpy as np
import xarray as xr

from calib.errors import DataError
from calib.likelihoods.target import families
from calib.posterior.terms import per_event
from calib.results.saved_model import ObservationSchedule


def predicted(
    schedule: ObservationSchedule, arrays: list[xr.DataArray], days: int, seed: Any, noiseless: bool
) -> xr.DataArray:
    """Future observations, through the likelihood that was fitted."""
    first = np.arange(schedule.next_day, days - schedule.length + 1, schedule.length)
    first = first[first - schedule.lag + schedule.length <= arrays[0].sizes["date"]]
    read = first[:, None] - schedule.lag + np.arange(schedule.length)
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
        days_read = read + schedule.lag * (key in schedule.constant)
        total = np.stack(
            [column.values[:, :, days_read].sum(axis=-1, dtype=float) for column in columns], -1
        )
        adds = schedule.adds if key == "model" else key in schedule.summed
        arguments[key] = total / (1 if adds else schedule.length)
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
    coords |= {"date": arrays[0].indexes["date"][first], "stratum": [", ".join(s) for s in strata]}
    return xr.DataArray(np.array(drawn, dtype=float), coords, attrs={"days": schedule.length})
