"""Plots of a model's inputs: matrices and functions of time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.display import style
from calib.errors import ModelError
from calib.results.trace import Trace, by_element, evenly

_MOST_PANELS, _MOST_NAMED = 24, 6


@style.styled
def inputs(trace: Trace, names: Sequence[str] | None) -> Figure:
    known = [str(name) for name in trace.inputs.data_vars]
    if not known:
        raise ModelError("This run holds no matrix or function of time. See plot_outputs().")
    chosen = style.choose("input", known[:_MOST_PANELS] if names is None else names, known)
    chosen.sort(key=lambda name: "date" in trace.inputs[name].dims)
    figure, grid = style.panels(len(chosen), 2 if len(chosen) in (2, 4) else 3, 2.7)
    for axes, name in zip(grid, chosen, strict=True):
        (over_time if "date" in trace.inputs[name].dims else _matrix)(
            axes, name, trace.inputs[name]
        )
    return figure


def over_time(axes: Axes, name: str, variable: xr.DataArray) -> None:
    """Each stratum's median, with its 95% interval where it is fitted."""
    lines = by_element(variable.to_dataset(name=""), "quantile", "date")
    dates, colours = variable["date"].values, style.ordered_colours(len(lines))
    named = evenly(len(lines), _MOST_NAMED)
    drawn = []
    for colour, (low, median, high) in zip(colours, lines.values(), strict=True):
        axes.fill_between(dates, low, high, color=colour, alpha=0.25, lw=0)
        drawn += axes.plot(dates, median, color=colour, lw=1.2)
    if len(lines) > 1:
        labels = [style.entry(list(lines)[i][1:-1]) for i in named]
        axes.legend([drawn[i] for i in named], labels, fontsize=7)
    fitted = "" if (variable[0] == variable[-1]).all() else ", median and 95%"
    axes.set_title(style.shortened(name, 28) + fitted)
    style.date_axes(axes, most=5)


def _matrix(axes: Axes, name: str, variable: xr.DataArray) -> None:
    median = variable.isel(quantile=1)
    columns = next(
        (str(dim) for dim in median.dims if str(dim).endswith("'")), str(median.dims[-1])
    )
    rows = columns.removesuffix("'")
    others = [dim for dim in median.dims if dim not in (rows, columns)]
    image = axes.imshow(
        median.mean(others).transpose(rows, columns), origin="lower", cmap="cividis"
    )
    labels = [style.shortened(str(label), 10) for label in median[rows].values]
    ticks = np.arange(len(labels))[:: len(labels) // 9 + 1]
    axes.set_xticks(ticks, [labels[i] for i in ticks], rotation=90 * (max(map(len, labels)) > 3))
    axes.set_yticks(ticks, [labels[i] for i in ticks])
    title = style.shortened(name, 28) + (", mean of strata" if others else "")
    axes.set(title=title, ylabel=f"{rows} (row)", xlabel=f"{rows} (column)")
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
