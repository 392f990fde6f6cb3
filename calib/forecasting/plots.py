"""The plot of a forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.display import style
from calib.forecasting.predictive import periods_of
from calib.forecasting.projection import Projection
from calib.report import panels
from calib.support.periods import lengths, middles

_MOST_SERIES = 120


def history(days: int) -> pd.Timedelta:
    """How much of the past to show, for observations of so many days."""
    return pd.Timedelta(np.timedelta64(8 * max(7, int(days)), "D"))


def _scenarios(
    axes: Axes, projection: Projection, dates: np.ndarray, draws: np.ndarray
) -> list[float]:
    """Draws are by scenario first. Returns the heights that must stay in view."""
    tops = []
    for i, (name, own) in enumerate(zip(projection.scenarios, draws, strict=True)):
        calendar, begins = projection.calendar, projection.begins.get(name, dates[0])
        before = max(int(calendar.period_at(calendar.times(begins))) - 1, 0)
        shown = pd.Index(dates) >= calendar.dates[before]
        look: dict[str, Any] = style.line_look(i) | {"marker": "o" * (int(shown.sum()) == 1)}
        low, lower, median, upper, high = style.spread(own[:, shown], 0.025, 0.25, 0.5, 0.75, 0.975)
        axes.fill_between(dates[shown], low, high, color=look["color"], alpha=0.15, lw=0)
        axes.fill_between(dates[shown], lower, upper, color=look["color"], alpha=0.3, lw=0)
        axes.plot(dates[shown], median, lw=1.3, label=style.entry(name), **look)
        tops.append(float(np.nanmax(upper, initial=0)))
    return tops


def _finish(axes: Axes, projection: Projection, title: str, unit: str, tops: list[float]) -> None:
    axes.axvline(projection.origin, color=style.GREY, lw=0.8, label="Last data")
    if 0 < 3 * max(tops) < axes.get_ylim()[1]:
        axes.set_ylim(-0.05 * max(tops), 3 * max(tops))
        title += " (95% band cut off)"
    axes.set(title=style.wrapped(title, 60), ylabel=style.wrapped(unit, 30))
    style.date_axes(axes)


@style.styled
def forecast(
    projection: Projection,
    names: Sequence[str] | None,
    since: Any,
    *,
    at_a_glance: bool = False,
) -> Figure:
    """Medians with 50% and 95% bands. By default: the future observations, then the outputs."""
    trace, dates = projection.trace, projection.outputs.indexes["date"]
    if since is None:
        periods = [lengths(*periods_of(each)).max() for each in projection.predictions.values()]
        earliest, calendar = (
            min([projection.origin, *projection.begins.values()]),
            projection.calendar,
        )
        days = max(
            [*periods, calendar.step / (calendar.day or 1) if calendar.has_dates else calendar.step]
        )
        usual = history(int(days)) if calendar.has_dates else 8 * days
        since = earliest - max(usual, 2 * (dates[-1] - projection.origin))
    outputs = panels.chosen_outputs(projection.outputs, names, "scenario", "sample")
    observed = [] if names else panels.of_targets(trace, list(projection.predictions))[:12]
    if at_a_glance:
        observed = observed[:2]
        outputs = dict(list(outputs.items())[: not observed])
    layout = (1, 2.5, style.NARROW) if at_a_glance else (2, 2.6)
    figure, grid = style.panels(len(observed) + len(outputs), *layout)
    for axes, panel in zip(grid, observed, strict=False):
        target, _, stratum = panel.name.partition("[")
        predicted = projection.predictions[target].sel(stratum=stratum[:-1])
        first, last = periods_of(predicted)
        per = lengths(first, last) if panel.is_per_day else 1
        tops = _scenarios(axes, projection, middles(first, last), predicted.values / per)
        recent = pd.Index(panel.dates) >= since
        axes.plot(
            panel.dates[recent], panel.data[recent], "o", color=style.INK, ms=2.5, label="Data"
        )
        tops.append(float(panel.data[recent].max(initial=0)))
        _finish(axes, projection, f"Future observations of {panel.name}", panel.unit, tops)
    shown = dates >= since
    for axes, (name, draws) in zip(grid[len(observed) :], outputs.items(), strict=True):
        variable = projection.outputs[name.partition("[")[0]]
        tops = _scenarios(axes, projection, dates.values[shown], draws[:, :, shown])
        _finish(
            axes,
            projection,
            panels.titled(name, variable),
            panels.unit_of(trace, name, variable),
            tops,
        )
    style.shared_legend(figure)
    figure.supxlabel("Medians, with 50% and 95% bands", size=8, color="#555")
    return figure


@style.styled
def small_multiples(quantiles: Any, locations: Sequence[str] | None) -> Figure:
    """Of a forecast's `Quantiles`, with a panel for each series."""
    keys, table = ["location", "target", "stratum"], quantiles.table
    codes = style.choose("location", locations, table["location"].unique())
    groups = list(table[table["location"].isin(codes)].groupby(keys, sort=False))
    observed = quantiles.observed.groupby(keys)
    figure, grid = style.multiples(len(groups), _MOST_SERIES)
    for axes, (key, rows) in zip(grid, groups, strict=False):
        tops = []
        for i, (scenario, own) in enumerate(rows.groupby("scenario", sort=False)):
            look, ends = style.line_look(i), own["last_day"]
            for low, high, alpha in (("q2.5", "q97.5", 0.15), ("q25", "q75", 0.3)):
                axes.fill_between(ends, own[low], own[high], color=look["color"], alpha=alpha, lw=0)
            axes.plot(ends, own["q50"], marker=".", ms=3, label=style.entry(scenario), **look)
            tops.append(own["q75"].max())
        data = observed.get_group(key)
        since = rows["date"].min() - 2 * history(lengths(rows["date"], rows["last_day"]).max())
        data = data[data["last_day"] >= since]
        axes.plot(data["last_day"], data["observed"], "o", color=style.INK, ms=2, label="Data")
        top = 2.5 * max([*tops, *data["observed"]])
        is_cut = 0 < top < axes.get_ylim()[1]
        axes.set_ylim((0, top) if is_cut else axes.get_ylim())
        what = (
            key[1] + f"[{key[2]}]" * bool(key[2]) if len(groups) > len(codes) or not key[0] else ""
        )
        title = ": ".join(filter(None, [quantiles.names.get(key[0], key[0]), what]))
        title += " (NOT CONVERGED)" * (key[0] in quantiles.unconverged) + " (band cut)" * bool(
            is_cut
        )
        style.small_panel(axes, title)
    style.shared_legend(figure)
    more = f". The first {len(grid)} of {len(groups)} series" * (len(grid) < len(groups))
    text = f"Medians, with 50% and 95% bands, by each period's last day{more}"
    figure.supxlabel(text, size=8, color="#555")
    return figure
