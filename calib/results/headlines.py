"""The few figures that a reader came for, worked out draw by draw."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calib.results.headline_requests import HeadlineRequest
from calib.results.trace import Trace, by_element

_MAIN_PARAMETERS = 3
_INFECTIONS = ("infections", "incidence", "new_infections")
_RT = ("rt", "reff", "reproduction_number")
_REPRODUCTION_NUMBER = re.compile(
    r"(the )?((effective|basic|instantaneous|net|time-varying) )?reproducti(on|ve) number\b", re.I
)
_LEVELS = (0.025, 0.5, 0.975)


@dataclass
class Headline:
    """``draws`` go with the run's samples, and are NaN where a solve failed.

    ``figures`` are the 2.5%, 50% and 97.5% quantiles. A peak also has the ``days`` on which it
    falls, as positions ``among`` some dates, which are NaN for a curve that is flat.
    """

    request: HeadlineRequest
    draws: np.ndarray
    figures: np.ndarray
    first: Any = None
    last: Any = None
    days: np.ndarray | None = None
    among: Any = None

    @property
    def dates(self) -> list[Any]:
        """The quantiles of a peak's date."""
        if self.days is None or np.isnan(self.days).all():
            return [pd.NaT] * 3
        days = np.nanquantile(self.days, _LEVELS, method="inverted_cdf")
        return list(self.among[days.astype(int)])


def is_reproduction_number(trace: Trace, element: str) -> bool:
    """Whether an output is one, by its formula, its name or how its description begins."""
    name = element.partition("[")[0]
    (description, unit), outputs = (
        trace.meaning(name),
        trace.record.get("methods", {}).get("outputs", []),
    )
    if any(o["name"] == name and o["formula"] == ["text", "Rt"] for o in outputs):
        return True
    is_named = name.lower() in _RT or _REPRODUCTION_NUMBER.match(description)
    return bool(is_named and not unit and name not in trace.record.get("counts", []))


def requests_of(trace: Trace) -> list[HeadlineRequest]:
    return [HeadlineRequest(*parts) for parts in trace.record.get("headlines", [])] or _usual(trace)


def headlines(trace: Trace) -> list[Headline]:
    return [_worked_out(trace, request) for request in requests_of(trace)]


def table(trace: Trace) -> pd.DataFrame:
    rows = {
        str(h.request): [
            *h.figures,
            *(None if pd.isna(d) else d for d in (h.first, h.last, *h.dates)),
        ]
        for h in headlines(trace)
    }
    levels = ["q2.5", "q50", "q97.5"]
    dates = ["first_day", "last_day", *(f"date_{level}" for level in levels)]
    kind = "datetime64[s]" if trace.calendar.has_dates else float
    found = pd.DataFrame.from_dict(rows, orient="index", columns=[*levels, *dates])
    return found.astype(dict.fromkeys(dates, kind)).rename_axis("headline")


def _quantiles(draws: np.ndarray) -> np.ndarray:
    known = draws[np.isfinite(draws)]
    return np.quantile(known, _LEVELS) if known.size else np.full(3, np.nan)


def _worked_out(trace: Trace, request: HeadlineRequest) -> Headline:
    name = request.name
    if name in (undated := trace.draws()):
        sampled = by_element(trace.sampled(), "sample")[name]
        return Headline(request, sampled, _quantiles(undated[name]))
    owners = [
        key
        for key, variable in trace.outputs.data_vars.items()
        if "date" in variable.dims and (name == key or name.startswith(f"{key}["))
    ]
    calendar = trace.calendar
    last = calendar.stamp(request.last, "") if request.last else trace.last_day_informed
    is_a_total = request.measure == "total"
    # Without dates, a total ends at its last time, where a level is still read.
    final = int(
        calendar.period_before(calendar.after(last))
        if is_a_total or (owners[0] in trace.record.get("counts", []) and not request.last)
        else calendar.period_at(calendar.times(last))
    )
    begun = int(
        calendar.period_at(calendar.times(calendar.stamp(request.first or calendar.start, "")))
    )
    rows = slice(final if request.measure == "value" else begun, final + 1)
    within, dates = trace.outputs[owners].isel(date=rows), calendar.dates[rows]
    first = dates[0]
    last = (
        dates[0] if request.measure == "value" else calendar.last_before(calendar.edges[final + 1])
    )
    values = by_element(within, "sample", "date")[name].astype(float)
    if request.measure != "peak":
        draws = values.sum(axis=1)
        return Headline(request, draws, _quantiles(draws), first, last)
    known = np.where(np.isnan(values), -np.inf, values)
    draws = np.where(np.isnan(values).all(axis=1), np.nan, known.max(axis=1))
    # A curve that is level at its top up to the end has not been seen to fall.
    days = np.where(known[:, -1] == draws, known.shape[1] - 1, known.argmax(axis=1))
    varies = np.isfinite(draws) & (values < draws[:, None]).any(axis=1)
    days = np.where(varies, days, np.nan)
    return Headline(request, draws, _quantiles(draws), first, last, days, dates)


def _usual(trace: Trace) -> list[HeadlineRequest]:
    """Rt now; the peak and total of infections, or else of a fitted count; the main parameters."""
    outputs = trace.outputs.data_vars
    plain = [str(name) for name, v in outputs.items() if set(v.dims) == {"sample", "date"}]
    rt = [name for name in plain if is_reproduction_number(trace, name)]
    rt.sort(key=lambda n: (n.lower() not in _RT, "basic" in trace.meaning(n)[0].lower()))
    fitted = [t["output"] for t in trace.record["targets"].values() if not t["constraint"]]
    counts = trace.record.get("counts", [])
    wanted = [name for name in (*_INFECTIONS, *fitted, *counts) if name in plain]
    curve = [name for name in wanted if name in counts] or wanted
    return [
        *(HeadlineRequest("value", name) for name in rt[:1]),
        *(HeadlineRequest("peak", name) for name in curve[:1] if name not in rt),
        *(HeadlineRequest("total", name) for name in curve[:1] if name in counts),
        *(HeadlineRequest("value", name) for name in _main_parameters(trace)),
    ]


def _names_in(part: Any) -> Iterator[str]:
    if isinstance(part, list) and part[:1] == ["name"]:
        yield part[1]
    elif isinstance(part, list | dict):
        for inner in part.values() if isinstance(part, dict) else part:
            yield from _names_in(inner)


def _main_parameters(trace: Trace) -> list[str]:
    """Those of the model, and not of the noise, that the data have narrowed most. Outputs such
    as R0 come first, and then what sets the flows."""
    methods, posterior, prior = trace.record.get("methods", {}), trace.draws(), trace.draws("prior")
    parts = ("flows", "inputs", "parts")
    dynamic = set(_names_in([methods.get(key) for key in parts]))
    modelled = dynamic.union(_names_in([methods.get(key) for key in ("compartments", "outputs")]))

    def place(name: str) -> tuple[bool, bool, bool, float]:
        after, before = (np.ptp(_quantiles(draws[name])) for draws in (posterior, prior))
        narrowing = after / before if before > 0 else 1.0
        return narrowing > 0.8, name in trace.record["parameters"], name not in dynamic, narrowing

    single = [
        name
        for name, draws in posterior.items()
        if name in trace.groups["posterior"] and np.ptp(draws) > 0
    ]
    own = [name for name in single if name in modelled or name not in trace.record["parameters"]]
    return sorted(own or single, key=place)[:_MAIN_PARAMETERS]
