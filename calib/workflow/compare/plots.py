"""Plots that compare candidates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from calib.display import style
from calib.display.by_arviz import painter
from calib.errors import DataError
from calib.report.parameters import MOST_PANELS, forest_panels, labels
from calib.workflow.compare.candidates import Candidates


def _looks(candidates: Candidates) -> dict[str, dict[str, Any]]:
    return {
        name: style.line_look(i) | {"label": style.entry(name)}
        for i, name in enumerate(candidates.runs)
    }


@style.styled
def contributions(candidates: Candidates, *, at_a_glance: bool = False) -> Figure:
    columns = [candidates.total, *([] if at_a_glance else candidates.targets)]
    width = style.NARROW if at_a_glance else style.WIDTH
    figure, grid = style.panels(len(columns), 3 if len(columns) == 3 else 2, 2.5, width)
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
    known = list(candidates.parameters().index.unique("parameter"))
    chosen = style.choose("parameter", known[:MOST_PANELS] if names is None else names, known)
    draws = {name: trace.draws() for name, trace in candidates.runs.items()}
    panels = {}
    for element in chosen:
        rows = {name: own[element] for name, own in draws.items() if element in own}
        panels[labels(candidates.runs[next(iter(rows))], element)[1]] = rows
    return forest_panels(panels)


@style.styled
def scores(candidates: Candidates) -> Figure:
    totals = candidates.table.xs(candidates.total, level="target")
    if candidates.why_not_ranked:
        raise DataError(f"{candidates.why_not_ranked} So there are no scores to plot.")
    totals = totals.sort_values("elpd_diff", ascending=False)
    figure = style.Picture(figsize=(style.WIDTH, 1.2 + 0.35 * len(totals)), layout="constrained")
    columns = (totals[key].to_numpy(float) for key in ("elpd_diff", "elpd_diff_se"))
    ticks = painter().comparison(figure, *columns)
    (axes,), gap = figure.axes, ticks[0] - ticks[1]
    doubt = "" if candidates.loo_is_valid else ", which is NOT VALID for these data"
    style.relabel(axes, f"Leave-one-out{doubt}. Further right is better.")
    axes.set_yticks(ticks, [style.shortened(name, 28) for name in totals.index])
    axes.set_ylim(ticks[-1] - 0.6 * gap, ticks[0] + 0.6 * gap)
    against = style.shortened(candidates.best, 28)
    axes.set_xlabel(f"Difference in elpd from {against}, with one standard error")
    return figure
