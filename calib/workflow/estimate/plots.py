"""Plots of an estimate: the fit, and the profiles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from calib.display import style
from calib.errors import ModelError
from calib.report import panels, parameters
from calib.results.trace import Trace
from calib.workflow.estimate.profile import CUTOFF


@style.styled
def fitted(trace: Trace, names: Sequence[str] | None, width: float = style.WIDTH) -> Figure:
    chosen = panels.of_targets(trace, names)[: None if width == style.WIDTH else 2]
    figure, grid = style.panels(len(chosen), 2 if width == style.WIDTH else 1, 2.7, width)
    for axes, panel in zip(grid, chosen, strict=True):
        assert panel.predicted is not None
        low, high = style.spread(panel.predicted, 0.025, 0.975)
        noise = {"color": style.ORANGE, "label": "Noise at the estimate, 95%"}
        if panel.is_sparse:
            axes.vlines(panel.dates, low, high, alpha=0.45, lw=6, **noise)  # type: ignore[arg-type]
        else:
            axes.fill_between(panel.dates, low, high, alpha=0.3, lw=0, **noise)  # type: ignore[arg-type]
        axes.plot(
            panel.dates,
            panel.model[0],
            "_" if panel.is_sparse else "-",
            color=style.BLUE,
            ms=10,
            label="Model",
        )
        axes.plot(panel.dates, panel.data, "o", color=style.INK, ms=2.5, label="Data")
        axes.set(title=style.shortened(panel.title), ylabel=style.wrapped(panel.unit, 30))
        style.date_axes(axes)
    style.shared_legend(figure)
    return figure


@style.styled
def profiles(trace: Trace, points: pd.DataFrame, names: Sequence[str] | None) -> Figure:
    if points.empty:
        raise ModelError(
            "This estimate has no profile. Ask for some, as in estimate(profile='all')."
        )
    chosen = style.choose("profile", names, points["parameter"].unique())[:24]
    figure, grid = style.panels(len(chosen), 3, 2.5)
    for axes, name in zip(grid, chosen, strict=True):
        own = points[points["parameter"] == name]
        # Towards a bound the points go on for many decades, in which nothing changes.
        drop = own["drop"].to_numpy()
        moving = np.flatnonzero(np.abs(np.diff(drop)) > 2e-3)
        own = own.iloc[max(moving[0] - 2, 0) : moving[-1] + 4] if moving.size else own
        axes.axhline(-CUTOFF, color=style.ORANGE, lw=1, label="95% limit")
        axes.plot(own["value"], -own["drop"], ".-", color=style.BLUE, lw=1.2, ms=4, label="Profile")
        if own["value"].min() > 0 and own["value"].max() > 30 * own["value"].min():
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        title, label = parameters.labels(trace, name)
        axes.set(
            title=style.shortened(title, 38), xlabel=style.shortened(label, 38), ylim=(-3.2, 0.2)
        )
    grid[0].set_ylabel("Log-likelihood, less the greatest")
    style.shared_legend(figure)
    return figure
