"""Checks a stored model that has no digest, as those of release 0.1 have none."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pydantic

from calib.results.trace import Trace

_Node = dict[Literal["node"], pydantic.NonNegativeInt]
_MODEL_KINDS: dict[str, Any] = {
    "labels": dict[str, list[str | float]],
    "dims": list[list[str]],
    "axes": dict[str, list[str]],
    "outputs": dict[str, dict[str, str]],
    "counts": list[str],
    "solver": dict[str, float | None],
}
_SYSTEM_KINDS: dict[str, Any] = {
    "time": _Node,
    "states": list[list[_Node]],
    "values": list[_Node],
    "orders": list[list[int]],
    "parameters": dict[str, _Node],
    "inputs": dict[str, _Node],
    "populations": list[_Node],
}
_SCHEDULE_KINDS: dict[str, Any] = {
    "next_day": int,
    "length": int,
    "lag": int,
    "adds": bool,
    "strata": dict[str, list[str]],
    "readings": dict[str, pydantic.NonNegativeInt],
    "known": dict[str, list[float]],
}


def require_keys(found: Mapping[Any, object], *keys: str) -> None:
    if not set(keys) <= set(found):
        raise KeyError(keys)


def _require_kinds(found: Mapping[str, Any], kinds: Mapping[str, Any]) -> None:
    for key, kind in kinds.items():
        pydantic.TypeAdapter(kind).validate_python(found[key], strict=True)


def model_fits(trace: Trace) -> bool:
    """Whether a model that has no digest agrees with itself and with the rest of its run."""
    model: Any = trace.model
    if model["version"] > 2:  # A forecast says that it needs a later calib.
        return True
    system, dims, start = model["system"], model["dims"], np.datetime64(model["start"])
    _require_kinds(model, _MODEL_KINDS | {"start": str, "days": int})
    _require_kinds(system, _SYSTEM_KINDS)
    require_keys(model["outputs"], *model["counts"])
    require_keys(model["labels"], *(dim for own in dims for dim in own))
    require_keys(model["axes"], *system["parameters"], *system["inputs"])
    agrees = [len(model["outputs"]) <= len(dims) == len(system["values"]) == len(system["orders"])]
    agrees += [len(own) == len(order) for own, order in zip(dims, system["orders"], strict=True)]
    if "date" in trace.outputs.dims:
        dates = trace.outputs["date"].values
        agrees += [start == dates[0], model["days"] == len(dates)]
    for name, schedule in model["schedules"].items():
        _require_kinds(schedule, _SCHEDULE_KINDS)
        require_keys(schedule["readings"], "model")
        known = trace.groups["constant_data"]
        first, days = (known[f"{name}_{key}"].values for key in ("first_day", "days"))
        day = (first - start) // np.timedelta64(1, "D")
        agrees += [
            schedule["next_day"] == (day + days).max() and schedule["length"] in days,
            0 <= int(day[-1]) - schedule["lag"] <= model["days"] - days[-1],
            schedule["family"] == trace.record["targets"][name]["family"],
            max(schedule["readings"].values()) < len(dims),
        ]
    return all(agrees)
