"""A figure of protection over time."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_immunity(curves: Mapping[str, Mapping[str, xr.DataArray]]) -> "Figure":
    """Results of `ImmunityLadder.curve`, by the title of their panel and then by their label.

    A curve with draws is shown as its median and interquartile range.
    """
    from calib.display import style

    labels = dict.fromkeys(label for panel in curves.values() for label in panel)
    colours = dict(zip(labels, cycle(style.COLOURS), strict=False))

    @style.styled
    def draw(panels: Mapping[str, Mapping[str, xr.DataArray]]) -> "Figure":
        figure, all_axes = style.panels(len(panels), columns=2, height=2.8)
        for axes, (title, panel) in zip(all_axes, panels.items(), strict=True):
            for label, curve in panel.items():
                line = curve
                if "draw" in curve.dims:
                    low, line, high = curve.quantile([0.25, 0.5, 0.75], "draw")
                    axes.fill_between(curve.day, low, high, color=colours[label], alpha=0.2, lw=0)
                axes.plot(curve.day, line, color=colours[label], label=label)
            axes.set(title=title, ylim=(0, 1.02), ylabel="Protection")
            axes.set_xlabel("Days since the last dose or recovery")
            axes.margins(x=0)
        style.shared_legend(figure)
        return figure

    return draw(curves)
