"""A trace's groups as ArviZ's schema has them, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from calib.results.trace import Trace

# In place of "log_likelihood", whose terms ArviZ would take to be independent.
ONE_STEP_AHEAD = "one_step_ahead"
_WITH_COUNTS = ("observed_data", "posterior_predictive")


def _is_whole(values: np.ndarray) -> bool:
    return bool(((np.abs(values) < 2**53) & (values == values.round())).all())


def for_arviz(trace: Trace) -> dict[str, xr.Dataset]:
    """ArviZ knows counts by their type. Smoothed counts are not whole, and stay as they are."""
    groups = dict(trace.groups)
    for name, about in trace.record["targets"].items():
        is_count = about.get("discrete") is not False and not about["constraint"]
        if is_count and all(_is_whole(groups[group][name].values) for group in _WITH_COUNTS):
            for group in _WITH_COUNTS:
                groups[group] = groups[group].assign({name: groups[group][name].astype(np.int64)})
    if "n_steps" in (statistics := groups["sample_stats"]):
        groups["sample_stats"] = statistics.assign(n_steps=statistics["n_steps"].astype(np.int64))
    if trace.is_filtered:
        groups[ONE_STEP_AHEAD] = groups.pop("log_likelihood")
    version = trace.record.get("versions", {}).get("calib", "")
    made_by = {"inference_library": "calib", "inference_library_version": version}
    return {name: group.assign_attrs(made_by) for name, group in groups.items() if group.data_vars}


def from_file(group: xr.Dataset, record: Mapping[str, Any]) -> xr.Dataset:
    """Within calib, all observations are floating-point numbers. NetCDF forgets that a stratum's
    labels are a coordinate if their name has a space."""
    targets = record["targets"]
    labels = [f"{name}_{dim}" for name, about in targets.items() for dim in about["strata"]]
    group = group.set_coords([name for name in labels if name in group and name not in targets])
    return group.assign({n: group[n].astype(float) for n in targets if n in group.data_vars})
