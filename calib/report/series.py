"""Plots against time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.inference.run import Run, by_element
from calib.report import style

_FEW = 25  # With no more observations than this, each gets bars of its own instead of bands.


def _bands(axes: Axes, dates: np.ndarray, draws: np.ndarray) -> None:
    low, lower, median, upper, high = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
    axes.fill_between(dates, low, high, color=style.BLUE, alpha=0.25, lw=0, label="Model, 95%")
    axes.fill_between(dates, lower, upper, color=style.BLUE, alpha=0.45, lw=0, label="Model, 50%")
    axes.plot(dates, median, color=style.BLUE, lw=1.2, label="Model, median")


@style.styled
def outputs(run: Run, names: Sequence[str] | None) -> Figure:
    dated = {str(name): v for name, v in run.outputs.data_vars.items() if "date" in v.dims}
    elements = by_element(run.outputs[list(dated)], "sample", "date")
    plain = [name for name, variable in dated.items() if variable.ndim == 2] or list(elements)
    chosen = style.choose("output", plain[:24] if names is None else names, elements)
    figure, grid = style.panels(len(chosen), 2, 2.3)
    for axes, name in zip(grid, chosen, strict=True):
        _bands(axes, run.outputs["date"].values, elements[name])
        description = dated[name.partition("[")[0]].attrs.get("description")
        axes.set_title(style.shortened(f"{name}: {description}" if description else name))
        style.date_axes(axes)
    style.shared_legend(figure)
    return figure


def _groups(run: Run) -> dict[str, tuple[str, np.ndarray]]:
    """For each panel, its target and the positions of its observations."""
    groups = {}
    for name, target in run.record["targets"].items():
        keys = run.strata(name)
        for key in [] if target["constraint"] else pd.unique(keys):
            groups[f"{name}[{key}]" if key else name] = (name, np.flatnonzero(keys == key))
    return groups


@style.styled
def against_data(run: Run, names: Sequence[str] | None) -> Figure:
    groups = _groups(run)
    chosen = style.choose("target", list(groups)[:40] if names is None else names, groups)
    figure, grid = style.panels(len(chosen), 2, 2.9)
    for axes, label in zip(grid, chosen, strict=True):
        _target(axes, run, label, *groups[label])
    style.shared_legend(figure)
    return figure


def _target(axes: Axes, run: Run, label: str, name: str, rows: np.ndarray) -> None:
    known, observed = run.groups["constant_data"], run.groups["observed_data"][name]
    days = known[f"{name}_days"].values[rows]
    half_day = np.timedelta64(12, "h")
    dates = known[f"{name}_first_day"].values[rows] + (days - 1) * half_day
    per = known[f"{name}_tested"].values[rows] if f"{name}_tested" in known else 1
    predicted = run.groups["posterior_predictive"][name].values.reshape(-1, observed.size)
    with np.errstate(invalid="ignore", divide="ignore"):
        data, expected = observed.values[rows] / per, run.expected[name].values[:, rows] / per
        low, high = np.quantile(predicted[:, rows] / per, [0.025, 0.975], axis=0)
    repeated = pd.Series(dates).groupby(dates)
    if len(rows) <= _FEW or repeated.size().max() > 1:
        place = (repeated.cumcount() + 0.5) / repeated.transform("size") - 0.5
        dates = dates + (place.to_numpy() * 14 * 3600).astype("timedelta64[s]")
        least, median, most = np.quantile(expected, [0.025, 0.5, 0.975], axis=0)
        axes.vlines(
            dates, low, high, color=style.ORANGE, alpha=0.45, lw=8, label="Predictions, 95%"
        )
        axes.vlines(dates, least, most, color=style.BLUE, alpha=0.5, lw=3, label="Model, 95%")
        axes.plot(dates, median, "_", color=style.BLUE, ms=8, label="Model, median")
        if np.ptp(dates) < np.timedelta64(4, "D"):
            axes.set_xlim(dates.min() - 4 * half_day, dates.max() + 4 * half_day)
    else:
        axes.fill_between(
            dates, low, high, color=style.ORANGE, alpha=0.3, lw=0, label="Predictions, 95%"
        )
        _bands(axes, dates, expected)
    axes.plot(dates, data, "o", color=style.INK, ms=4 if len(rows) <= _FEW else 1.8, label="Data")
    axes.set_title(style.shortened(label))
    if np.ndim(per):
        axes.set_ylabel("Share positive")
    elif days.max() > 1:
        axes.set_ylabel(f"Over {days[0]} days" if np.ptp(days) == 0 else "Over each period")
    style.date_axes(axes)
