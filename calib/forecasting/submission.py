"""A forecast hub's file, from its ``tasks.json`` in the hubverse's schema."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import DataError, counted, listing, unknown
from calib.model.symbols.calendar import as_date

_END_DATES = ("target_end_date", "target_date")
_LENGTHS = {"day": (1, 1), "week": (7, 7), "month": (28, 31)}


def _values(spec: Mapping[str, Any] | None, *kinds: str) -> list[Any]:
    return [x for kind in kinds or ("required", "optional") for x in (spec or {}).get(kind) or []]


@dataclass
class HubTask:
    """One target of one round. ``keys`` are the columns that name the target."""

    round_column: str | None
    ids: Mapping[str, Any]
    outputs: Mapping[str, Any]
    about: Mapping[str, Any]
    keys: Mapping[str, Any]

    def allowed(self, column: str, *kinds: str) -> list[str]:
        return [str(value) for value in _values(self.ids.get(column), *kinds)]

    def require(self, column: str, values: Any, remedy: str) -> None:
        given = list(pd.unique(pd.Series(values).astype(str)))
        if stray := [value for value in given if value not in self.allowed(column)]:
            fault = unknown(column.replace("_", " "), stray[0], self.allowed(column))
            raise DataError(f"The hub does not take this. {fault} {remedy}")
        lacking = [value for value in self.allowed(column, "required") if value not in given]
        if lacking and column not in (self.round_column, *self.keys):
            raise DataError(f"The hub requires the {column} {listing(lacking)}. {remedy}")


def _tasks(source: Any, day: str) -> dict[str, HubTask]:
    """By target, those of this round that take quantiles of future periods."""
    name = "tasks.json" if isinstance(source, Mapping) else source
    try:
        content = source if isinstance(source, Mapping) else json.loads(Path(source).read_bytes())
        found, days = {}, []
        for one in content["rounds"]:
            column = one["round_id"] if one["round_id_from_variable"] else None
            for task in one["model_tasks"]:
                ids, outputs = dict(task["task_ids"]), task["output_type"]
                own = list(map(str, _values(ids[column]) if column else [one["round_id"]]))
                days += own
                for about in task["target_metadata"] if day in own else ():
                    if "quantile" in outputs and about["is_step_ahead"]:
                        keys = dict(about.get("target_keys") or {})
                        found[str(about["target_id"])] = HubTask(column, ids, outputs, about, keys)
                        _values(outputs["quantile"]["output_type_id"])
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise DataError(
            f"{name} is not a hub's list of tasks. Give the hub's own hub-config/tasks.json."
        ) from None
    if day not in days:
        known = pd.to_datetime(pd.Index(sorted(set(days))), errors="coerce", format="%Y-%m-%d")
        near = sorted(known.dropna(), key=lambda each: abs(each - pd.Timestamp(day)))[:2]
        raise DataError(
            f"The hub has no round on {day}. The nearest: "
            f"{listing(each.date() for each in sorted(near))}. Check the reference date."
        )
    if not found:
        raise DataError(f"The round of {day} takes no quantiles of future periods. Check the hub.")
    return found


def _one(kind: str, wanted: str | None, known: list[str], flag: str) -> str:
    if wanted is None and len(known) > 1:
        raise DataError(f"There are several {kind}s: {listing(known)}. Choose one with {flag}.")
    if wanted is not None and wanted not in known:
        raise DataError(unknown(kind, wanted, known))
    return known[0] if wanted is None else wanted


def _horizons(rows: pd.DataFrame, task: HubTask, zero: pd.Timestamp) -> pd.Series:
    unit, ends = task.about.get("time_unit"), rows["last_day"]
    if unit not in _LENGTHS:
        raise DataError(f"The hub's periods are of {unit!r}. calib writes {listing(_LENGTHS)}.")
    days = (ends - rows["date"]).dt.days + 1
    if not days.between(*_LENGTHS[unit]).all():
        remedy = "Fit daily data" if unit == "day" else f'Fit with resample = "{unit}"'
        raise DataError(
            f"The hub asks for each {unit}, but the forecast's periods cover "
            f"{counted(days[~days.between(*_LENGTHS[unit])].iloc[0], 'day')}. Quantiles cannot be "
            f"added up or divided. {remedy}, and forecast again."
        )
    if unit == "month":
        return (ends.dt.year - zero.year) * 12 + ends.dt.month - zero.month
    apart = (ends - zero).dt.days
    if (apart % _LENGTHS[unit][0]).any():
        raise DataError(
            f"The forecast's weeks end on {ends.iloc[0].day_name()}s, but horizon 0 ends on "
            f"{zero.day_name()} {zero:%Y-%m-%d}. Check the target's `week` in the study. If the "
            "hub's weeks do not end on its reference date, give --horizon-zero."
        )
    return apart // _LENGTHS[unit][0]


def _dated(rows: pd.DataFrame, task: HubTask, zero: pd.Timestamp) -> tuple[pd.DataFrame, list[str]]:
    """The periods that the hub takes, with its columns for them."""
    ends = [column for column in _END_DATES if task.allowed(column)]
    rows = rows.assign(
        horizon=_horizons(rows, task, zero),
        **dict.fromkeys(ends, rows["last_day"].dt.strftime("%Y-%m-%d")),
    )
    deciding = "horizon" if task.allowed("horizon") else next(iter(ends), None)
    if deciding is None:
        raise DataError("The hub's task has no horizon or target_end_date. Check the target.")
    kept = rows[rows[deciding].astype(str).isin(task.allowed(deciding))]
    if kept.empty:
        raise DataError(
            f"The forecast covers {rows['date'].min():%Y-%m-%d} to "
            f"{rows['last_day'].max():%Y-%m-%d}, and the round asks for none of that. Check the "
            "reference date, and the data's last day."
        )
    doubts: dict[str, list[str]] = {}
    for code, own in kept.groupby("location", sort=False):
        task.require(deciding, own[deciding], "Forecast further, or from earlier data.")
        horizons = [int(h) for h in task.allowed("horizon") if h.lstrip("-").isdigit()]
        if lacking := [h for h in horizons if h >= 0 and h not in set(own["horizon"])]:
            doubts.setdefault(listing(lacking), []).append(str(code))
    for column in ends:
        task.require(column, kept[column], "Check the reference date and --horizon-zero.")
    return kept, [
        f"The hub also takes the horizons {which}, which the forecast lacks"
        + f" for {listing(codes)}" * any(codes)
        + "."
        for which, codes in doubts.items()
    ]


def _labelled(rows: pd.DataFrame, task: HubTask, given: Mapping[str, Any]) -> pd.DataFrame:
    """With every other column of the hub's: as given, from the strata, or the only one allowed."""
    has_strata, own = rows["stratum"].any(), (task.round_column, "horizon", *_END_DATES)
    for column in given:
        if column in own or not task.allowed(column):
            open_ = [name for name in task.ids if name not in own and task.allowed(name)]
            raise DataError(f"The hub leaves no such choice. {unknown('column', column, open_)}")
    if rows["location"].nunique() > 1 and ("location" in given or not task.allowed("location")):
        raise DataError(
            "The forecast has several locations, so they cannot go under one code. Leave "
            "--location out, or forecast one location."
        )
    code = rows["location"].iloc[0]
    if code in task.allowed("location") and str(given.get("location", code)) != code:
        raise DataError(
            f"The forecast is of {code!r}, which the hub also has, and not of "
            f"{given['location']!r}. Leave --location out."
        )
    strata, columns = set(rows["stratum"]), dict[str, Any]()
    for column in (name for name in task.ids if name not in (*own, *task.keys)):
        allowed = task.allowed(column)
        if not allowed:
            columns[column] = "NA"
            continue
        if column in given:
            columns[column] = str(given[column])
        elif column == "location" and rows["location"].any():
            columns[column] = rows["location"]
        elif has_strata and strata <= set(allowed):
            columns[column], has_strata = rows["stratum"], False
        elif len(allowed) == 1:
            columns[column] = allowed[0]
        else:
            flag = "--location CODE" if column == "location" else f"--task-id {column}=VALUE"
            raise DataError(f"The hub asks for a {column}: {listing(allowed)}. Give {flag}.")
        task.require(
            column, np.atleast_1d(columns[column]), "Use the hub's labels, and all of them."
        )
    if has_strata:
        raise DataError(
            f"The forecast is by {listing(sorted(strata))}, and no column of the hub's takes those "
            "labels. Label the strata as the hub does, or fit a target without strata."
        )
    return rows.assign(**columns, **task.keys)


def _numbers(values: np.ndarray, task: HubTask) -> tuple[np.ndarray, list[str]]:
    rule = task.outputs["quantile"].get("value", {})
    low, high = rule.get("minimum", -np.inf), rule.get("maximum", np.inf)
    if not np.isfinite(values).all():
        raise DataError("Some of the forecast's quantiles are not finite. Check the fit.")
    medians = np.median(values, axis=1)
    if (medians > high).any():
        raise DataError(
            f"The hub takes values up to {high:g}, in {task.about.get('target_units')!r}, but the "
            f"forecast reaches {medians.max():g}. Fit data in the hub's unit."
        )
    outside = int(((values < low) | (values > high)).sum())
    doubts = [f"{counted(outside, 'quantile')} lay beyond the hub's limits, and are set to them."]
    values = values.clip(low, high)
    if rule.get("type") == "integer" or task.about.get("target_units") == "count":
        values = np.rint(values).astype(np.int64)
    return values, doubts * bool(outside)


def submission(
    rows: pd.DataFrame,
    tasks: Any,
    reference_date: Any,
    given: Mapping[str, Any],
    series: str | None,
    horizon_zero: Any,
    known_until: pd.Timestamp,
) -> tuple[pd.DataFrame, list[str]]:
    """The file's rows, and warnings. ``rows`` have a column for each level, named by its number."""
    day = as_date(reference_date, "The reference date")
    given = {key: value for key, value in given.items() if value is not None}
    known = _tasks(tasks, f"{day:%Y-%m-%d}")
    task = known[_one("hub target", given.pop("target", None), list(known), "--target")]
    if rows.empty:
        raise DataError("The forecast holds no future observation. Forecast further.")
    rows = rows[
        rows["target"] == _one("forecast target", series, [*rows["target"].unique()], "--series")
    ]
    zero = day if horizon_zero is None else as_date(horizon_zero, "The end of horizon 0")
    rows, doubts = _dated(rows, task, zero)
    rows = _labelled(rows, task, given)
    rows = rows.assign(**{task.round_column: f"{day:%Y-%m-%d}"} if task.round_column else {})
    for column in task.ids:
        if not task.allowed(column):
            rows[column] = "NA"
    wanted = task.outputs["quantile"]["output_type_id"]
    if lacking := [level for level in _values(wanted, "required") if level not in rows.columns]:
        raise DataError(
            f"The hub requires the quantiles {listing(lacking)}, and calib keeps only the usual "
            "23. Work them out from Forecast.predictions."
        )
    levels = sorted({level for level in _values(wanted) if level in rows.columns})
    values, limited = _numbers(rows[levels].to_numpy(float), task)
    table = rows[list(task.ids)].iloc[np.repeat(np.arange(len(rows)), len(levels))]
    table = table.reset_index(drop=True).assign(
        output_type="quantile", output_type_id=np.tile(levels, len(rows)), value=values.ravel()
    )
    for kind, spec in task.outputs.items():
        flags = [spec.get("is_required"), spec.get("output_type_id_params", {}).get("is_required")]
        is_required = any(flags) or (
            flags[0] is None and _values(spec.get("output_type_id"), "required")
        )
        if kind != "quantile" and is_required:
            doubts.append(f"The hub also requires the output {kind!r}. Add those rows yourself.")
    if known_until > day:
        doubts.append(
            f"The forecast saw data up to {known_until:%Y-%m-%d}, after the reference date. For a "
            "past round, fit with --as-of."
        )
    return table, doubts + limited
