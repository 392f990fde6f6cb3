"""Plots that compare candidates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import gaussian_kde

from calib.display import style
from calib.report.parameters import MOST_PANELS
from calib.workflow.compare.candidates import Candidates


def _looks(candidates: Candidates) -> dict[str, dict[str, Any]]:
    return {
        name: style.line_look(i) | {"label": style.entry(name)}
        for i, name in enumerate(candidates.runs)
    }


@style.styled
def contributions(candidates: Candidates) -> Figure:
    columns = [candidates.total, *candidates.targets]
    figure, grid = style.panels(len(columns), 3 if len(columns) == 3 else 2, 2.5)
    for axes, column in zip(grid, columns, strict=True):
        draws = {name: table[column].to_numpy() for name, table in candidates.draws.items()}
        for name, look in _looks(candidates).items():
            values = draws[name][:: len(draws[name]) // 4000 + 1]
            if np.ptp(values) == 0:
                axes.axvline(values[0], **look)
                continue
            # Reflected at the greatest draw, since a log-likelihood piles up against its maximum.
            points = np.linspace(np.quantile(values, 0.004), values.max(), 200)
            kernel = gaussian_kde(values)
            density = kernel(points) + kernel(2 * values.max() - points)
            axes.plot([*points, points[-1]], [*density, 0], **look)
            axes.fill_between(points, density, color=look["color"], alpha=0.12, lw=0)
        axes.set(title=style.shortened(column), xlabel="Log-likelihood", yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
    style.shared_legend(figure)
    return figure


@style.styled
def gains(candidates: Candidates, against: str) -> Figure:
    table = candidates.gains(against)
    figure, grid = style.panels(len(candidates.targets), 2, 2.5)
    for axes, target in zip(grid, candidates.targets, strict=True):
        running = table.loc[target].cumsum()
        for name, look in _looks(candidates).items():
            axes.plot(
                running.index, running[name], marker="o" if len(running) <= 25 else "", ms=4, **look
            )
        axes.set(
            title=style.shortened(target), ylabel=style.shortened(f"Running gain on {against}", 32)
        )
        style.date_axes(axes)
    style.shared_legend(figure)
    return figure


@style.styled
def parameters(candidates: Candidates, names: Sequence[str] | None) -> Figure:
    table, looks = candidates.parameters(), _looks(candidates)
    known = list(table.index.unique("parameter"))
    chosen = style.choose("parameter", known[:MOST_PANELS] if names is None else names, known)
    figure, grid = style.panels(len(chosen), 4, 0.75 + 0.14 * len(looks))
    for axes, parameter in zip(grid, chosen, strict=True):
        for name, (low, median, high) in table.loc[parameter].iterrows():
            row, colour = list(looks).index(name), looks[name]["color"]
            axes.plot([low, high], [row, row], color=colour, lw=2, label=style.entry(name))
            axes.plot(median, row, "o", color=colour, ms=5)
        axes.set(title=style.shortened(parameter, 30), yticks=[], ylim=(len(looks) - 0.4, -0.6))
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    style.shared_legend(figure)
    return figure
