"""What each panel against time shows, for both the figures and the report's live charts."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from calib.display import style
from calib.results.headlines import is_reproduction_number
from calib.results.trace import Trace, by_element
from calib.support import periods
from calib.support.stamps import is_plain

FEW = 25  # With no more observations than this, each gets bars of its own instead of bands.
_MOST_OUTPUTS, _MOST_TARGETS = 24, 40


@dataclass
class Panel:
    """``model`` is by sample and date. A target also has ``predicted`` observations, by draw."""

    name: str
    title: str
    unit: str
    dates: np.ndarray
    model: np.ndarray
    predicted: np.ndarray | None = None
    data_dates: np.ndarray = field(default_factory=lambda: np.zeros(0, "datetime64[s]"))
    data: np.ndarray = field(default_factory=lambda: np.zeros(0))
    tested: np.ndarray | None = None
    is_sparse: bool = False
    is_per_day: bool = False  # Totals are divided by their days.
    is_reproduction_number: bool = False


def titled(name: str, variable: xr.DataArray) -> str:
    description = variable.attrs.get("description")
    return f"{description} ({name})" if description else name


def unit_of(trace: Trace, name: str, variable: xr.DataArray) -> str:
    """A count's period goes without saying only if it is a day."""
    calendar, is_count = trace.calendar, name.partition("[")[0] in trace.record.get("counts", [])
    each = f"each {calendar.period}" * (is_count and not calendar.is_daily)
    return ", ".join(filter(None, [variable.attrs.get("units", ""), each]))


def chosen_outputs(
    outputs: xr.Dataset, names: Sequence[str] | None, *whole: str
) -> dict[str, np.ndarray]:
    """Dated outputs cut into strata; by default, those that have none."""
    dated = [str(name) for name, variable in outputs.data_vars.items() if "date" in variable.dims]
    elements = by_element(outputs[dated], *whole, "date")
    plain = [name for name in dated if name in elements] or list(elements)
    chosen = style.choose("output", plain[:_MOST_OUTPUTS] if names is None else names, elements)
    return {name: elements[name] for name in chosen}


def of_outputs(trace: Trace, names: Sequence[str] | None) -> list[Panel]:
    found, targets = [], of_targets(trace, None)
    for name, draws in chosen_outputs(trace.outputs, names, "sample").items():
        variable = trace.outputs[name.partition("[")[0]]
        unit = unit_of(trace, name, variable)
        panel = Panel(name, titled(name, variable), unit, trace.outputs["date"].values, draws)
        panel.is_reproduction_number = is_reproduction_number(trace, name)
        for target in targets:
            _add_data(panel, target, trace)
        found.append(panel)
    return found


def _add_data(output: Panel, target: Panel, trace: Trace) -> None:
    """A target's data go on an output only if that is what they are expected to be, day for day."""
    about = trace.record["targets"][target.name.partition("[")[0]]
    if about["output"] != output.name.partition("[")[0] or output.data.size:
        return
    calendar = trace.calendar
    days = calendar.period_at(calendar.times(target.dates))
    if calendar.is_daily:
        days = calendar.dates.get_indexer(pd.DatetimeIndex(target.dates).round("D"))
    if np.allclose(
        output.model[0, days], target.model[0], rtol=0.02, atol=1e-3 * np.abs(target.model[0]).max()
    ):
        is_count = about["output"] in trace.record.get("counts", []) and not calendar.is_daily
        output.data_dates, output.data = (
            output.dates[days] if is_count else target.dates,
            target.data,
        )


def of_targets(trace: Trace, names: Sequence[str] | None) -> list[Panel]:
    groups = {}
    for name, target in trace.record["targets"].items():
        keys = trace.strata(name)
        for key in [] if target["constraint"] else pd.unique(keys):
            groups[f"{name}[{key}]" if key else name] = (name, np.flatnonzero(keys == key))
    chosen = style.choose(
        "target", list(groups)[:_MOST_TARGETS] if names is None else names, groups
    )
    return [_target(trace, label, *groups[label]) for label in chosen]


def _target(trace: Trace, label: str, name: str, rows: np.ndarray) -> Panel:
    known, about = trace.groups["constant_data"], trace.record["targets"][name]
    days = known[f"{name}_days"].values[rows]
    first = known[f"{name}_first_day"].values[rows]
    last, has_dates = periods.last_of(first, days), not is_plain(first)
    middles = periods.middles(first, last).astype(first.dtype)
    tested = known[f"{name}_tested"].values[rows] if f"{name}_tested" in known else None
    adds = trace.record.get("methods", {}).get("targets", {}).get(name, {}).get("adds", False)
    is_per_day = tested is None and adds and periods.are_uneven(days)
    per = np.where(tested > 0, tested, np.nan) if tested is not None else days if is_per_day else 1
    repeated = pd.Series(middles).groupby(middles)
    place = (repeated.cumcount() + 0.5) / repeated.transform("size") - 0.5
    apart = middles + ((place.to_numpy() * 14 * 3600).astype("timedelta64[s]") if has_dates else 0)
    if tested is not None:
        unit = "Share positive"
    elif is_per_day:
        unit = f"A {'day' if has_dates else 'unit of time'}, over each period"
    elif not has_dates and days.any():
        unit = "Over each period"
    elif calendar := periods.calendar_name(first, last):
        unit = f"Over each {calendar}"
    elif days.max() > 1:
        unit = f"Over {days[0]} days" if np.ptp(days) == 0 else "Over each period"
    elif about["output"] in trace.outputs and about["family"] != "Thinned":
        attributes = trace.outputs[about["output"]].attrs
        unit = attributes.get("units") or attributes.get("description", "")
    else:
        unit = "Each day" * trace.calendar.is_daily
    has_noise = not (trace.approximate and about["coverage"] is None)
    return Panel(
        label,
        label,
        unit,
        apart,
        trace.expected[name].values[:, rows] / per,
        trace.predictions(name)[:, rows] / per if has_noise else None,
        apart,
        trace.groups["observed_data"][name].values[rows] / per,
        tested,
        bool(
            repeated.size().max() > 1
            or (len(rows) <= FEW and (len(rows) < 8 or tested is not None))
        ),
        is_per_day,
    )
