"""Plots of a fit against time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy import stats

from calib.display import style
from calib.errors import ModelError, listing, require_count, unknown
from calib.report import inputs, panels
from calib.report.panels import Panel
from calib.results.trace import Trace, evenly
from calib.support.stamps import is_plain

_MOST_LAYERS, _AT_A_GLANCE = 48, 3


@contextmanager
def _framed(axes: Axes, panel: Panel, log: bool = False) -> Iterator[None]:
    yield
    axes.set(title=style.shortened(panel.title), ylabel=style.wrapped(panel.unit, 30))
    if panel.is_reproduction_number:
        axes.axhline(1, color=style.GREY, lw=0.8, zorder=0)
    if not is_plain(panel.dates) and np.ptp(panel.dates) < np.timedelta64(4, "D"):
        margin = np.timedelta64(2, "D")
        axes.set_xlim(panel.dates.min() - margin, panel.dates.max() + margin)
    data = panel.data[panel.data > 0]
    if log and data.size:
        # As much of the bands as leaves the data room. A prior's can span many decades.
        low, high = axes.dataLim.intervaly
        limits = max(low, data.min() / 30) / 1.3, min(high, 1e3 * data.max()) * 1.3
        axes.set(yscale="log", ylim=limits)
    style.date_axes(axes)


def _data(axes: Axes, panel: Panel) -> None:
    if panel.data.size:
        size = 4 if panel.data.size <= 2 * panels.FEW else 1.8
        axes.plot(panel.data_dates, panel.data, "o", color=style.INK, ms=size, label="Data")


def _beyond_the_data(axes: Axes, trace: Trace) -> None:
    last, end = trace.last_day_informed, trace.outputs.indexes["date"][-1]
    if last < end:
        axes.axvspan(
            last, end, color=style.GREY, alpha=0.15, lw=0, label="After the data", zorder=0
        )


@style.styled
def outputs(trace: Trace, names: Sequence[str] | None) -> Figure:
    chosen = panels.of_outputs(trace, names)
    figure, grid = style.panels(len(chosen), 3 if len(chosen) == 3 else 2, 2.5)
    for axes, panel in zip(grid, chosen, strict=True):
        with _framed(axes, panel):
            style.bands(axes, panel.dates, panel.model)
            _data(axes, panel)
            _beyond_the_data(axes, trace)
        if len(chosen) == 3:
            axes.set_title(style.wrapped(panel.title, 36))
    style.shared_legend(figure)
    return figure


@style.styled
def samples(trace: Trace, names: Sequence[str] | None, count: int) -> Figure:
    require_count("count", count, 1)
    chosen = panels.of_outputs(trace, names)
    figure, grid = style.panels(len(chosen), 2, 2.5)
    for axes, panel in zip(grid, chosen, strict=True):
        with _framed(axes, panel):
            rows = evenly(len(panel.model), count)
            lines = axes.plot(
                panel.dates, panel.model[rows].T, color=style.BLUE, lw=0.6, alpha=0.45
            )
            lines[0].set_label(f"{rows.size} draws")
            _data(axes, panel)
    style.shared_legend(figure)
    return figure


@style.styled
def against_data(trace: Trace, names: Sequence[str] | None, log: bool = False) -> Figure:
    chosen = panels.of_targets(trace, names)
    figure, grid = style.panels(len(chosen), 2, 2.9)
    for axes, panel in zip(grid, chosen, strict=True):
        with _framed(axes, panel, log):
            _target(axes, panel)
    style.shared_legend(figure)
    return figure


@style.styled
def at_a_glance(trace: Trace) -> Figure:
    """The fit to the first few targets, narrow enough for a phone."""
    every = panels.of_targets(trace, None)
    firsts = {panel.name.partition("[")[0]: panel for panel in reversed(every)}
    chosen = [p for p in every if any(p is first for first in firsts.values())][:_AT_A_GLANCE]
    figure, grid = style.panels(len(chosen), 1, min(3, 4.5 / len(chosen)), style.NARROW)
    for axes, panel in zip(grid, chosen, strict=True):
        with _framed(axes, panel):
            _target(axes, panel)
        axes.set_ylabel(style.wrapped(panel.unit, 48 // max(len(chosen), 2)))
    if len(every) > len(chosen):
        figure.supxlabel(f"{len(chosen)} of the {len(every)} series fitted", size=8, color="#555")
    style.shared_legend(figure)
    return figure


def _target(axes: Axes, panel: Panel) -> None:
    dates = panel.dates
    if panel.predicted is not None:
        low, high = style.spread(panel.predicted, 0.025, 0.975)
        look: dict[str, Any] = {"color": style.ORANGE, "label": "Predictions, 95%"}
        if panel.is_sparse:
            axes.vlines(dates, low, high, alpha=0.45, lw=8 if dates.size < 25 else 3, **look)
        else:
            axes.fill_between(dates, low, high, alpha=0.3, lw=0, **look)
    if panel.is_sparse:
        least, median, most = style.spread(panel.model, 0.025, 0.5, 0.975)
        axes.vlines(dates, least, most, color=style.BLUE, alpha=0.5, lw=3, label="Model, 95%")
        axes.plot(dates, median, "_", color=style.BLUE, ms=8, label="Model, median")
    else:
        style.bands(axes, dates, panel.model)
    _data(axes, panel)


@style.styled
def residuals(trace: Trace, names: Sequence[str] | None) -> Figure:
    """Where each observation ranks among its predictions, on the scale of a standard normal."""
    chosen = panels.of_targets(trace, names)
    figure, grid = style.panels(len(chosen), 2, 2.2)
    for axes, panel in zip(grid, chosen, strict=True):
        draws = panel.model if panel.predicted is None else panel.predicted
        rank = (draws < panel.data).sum(axis=0) + (draws == panel.data).sum(axis=0) / 2
        scores = stats.norm.ppf((rank + 0.5) / (len(draws) + 1))
        with _framed(axes, panel):
            axes.axhspan(-1.96, 1.96, color=style.ORANGE, alpha=0.2, lw=0, label="Expected for 95%")
            axes.axhline(0, color=style.GREY, lw=0.8)
            axes.plot(panel.dates, scores, "o", color=style.INK, ms=3, label="Observation")
        axes.set(ylabel="Quantile residual", ylim=(-4, 4))
    style.shared_legend(figure)
    return figure


@style.styled
def data(trace: Trace) -> Figure:
    """The observations, and the inputs that are the same in every draw."""
    chosen = panels.of_targets(trace, None)
    known = [n for n, v in trace.inputs.items() if "date" in v.dims and (v[0] == v[-1]).all()]
    figure, grid = style.panels(len(chosen) + len(known), 2, 2.5)
    for axes, panel in zip(grid, chosen, strict=False):
        with _framed(axes, panel):
            if panel.tested is not None:
                positive = panel.data * panel.tested
                ends = stats.beta.ppf(
                    [[0.025], [0.975]], positive + 0.5, panel.tested - positive + 0.5
                )
                axes.vlines(
                    panel.dates, *ends, color=style.GREEN, lw=2, label="Sampling error, 95%"
                )
            elif not panel.is_sparse:
                axes.plot(panel.dates, panel.data, color=style.GREY, lw=0.8)
            _data(axes, panel)
    style.shared_legend(figure)
    for axes, name in zip(grid[len(chosen) :], known, strict=True):
        inputs.over_time(axes, str(name), trace.inputs[name])
    return figure


@style.styled
def stacked(trace: Trace, name: str, by: Sequence[str] | None, shares: bool) -> Figure:
    """One draw, so that the layers add up: the most probable, or for ABC the closest."""
    layered = [
        str(n) for n, v in trace.outputs.data_vars.items() if "date" in v.dims and v.ndim > 2
    ]
    if name not in layered:
        raise ModelError(unknown("output with strata", name, layered))
    variable, statistics = trace.outputs[name], trace.sampled("sample_stats")
    own = [str(dim) for dim in variable.dims if dim not in ("sample", "date")]
    dims = own[::-1] if by is None else [by] if isinstance(by, str) else list(by)
    if not dims or len(set(dims) & set(own)) < len(dims):
        raise ModelError(f"{name!r} is by {listing(own)}. Name some of those, each once.")
    best = int(
        np.argmin(statistics["distance"].values if trace.approximate else -statistics["lp"].values)
    )
    table = variable.isel(sample=best).sum(set(own) - set(dims)).transpose(*dims, "date")
    sizes = table.shape[:-1]
    if np.prod(sizes) > _MOST_LAYERS:
        raise ModelError(
            f"The plot would have {np.prod(sizes)} layers, which is too many. Choose among "
            f"{listing(own)} with by=."
        )
    layers, colours, labels = table.values.reshape(-1, table.sizes["date"]), [], []
    for i, index in enumerate(np.ndindex(sizes)):
        labels.append(
            ", ".join(str(table[dim].values[j]) for dim, j in zip(dims, index, strict=True))
        )
        shades = len(layers) // sizes[0]
        hue = np.array(to_rgb(style.ordered_colours(sizes[0])[index[0]]))
        colours.append(hue + (1 - hue) * 0.75 * (i % shades) / shades)
    if shares:
        layers = layers / np.where(layers.sum(axis=0) > 0, layers.sum(axis=0), np.nan)
    figure, (axes,) = style.panels(1, 1, 4)
    areas = axes.stackplot(table["date"].values, layers, colors=colours, lw=0)
    for area in areas:
        area.set_label("layer")
    legend = figure.legend(
        areas[::-1],
        ["-"] * len(areas),
        loc="outside right center",
        ncols=1 + len(areas) // 25,
        title=", ".join(dims),
    )
    for text, label in zip(legend.get_texts(), labels[::-1], strict=True):
        text.set_text(style.shortened(label, 32))
    which = "closest" if trace.approximate else "most probable"
    axes.set_title(f"{style.shortened(panels.titled(name, variable))}, in the {which} draw")
    axes.set_ylabel("Share" if shares else variable.attrs.get("units", ""))
    axes.margins(x=0)
    style.date_axes(axes)
    if trace.synthetic or trace.approximate:
        figure.suptitle(" ")
    return figure
