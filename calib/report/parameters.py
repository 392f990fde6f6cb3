"""Plots of the parameters' draws."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calib.inference.run import Run
from calib.report import style

MOST_PANELS = 60
_MOST_PAIRED = 6
_MOST_POINTS = 2000


def _chosen(run: Run, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    draws = run.draws()
    default = list(run.draws(derived=False))[:MOST_PANELS]
    return {
        n: draws[n] for n in style.choose("parameter", default if names is None else names, draws)
    }


@style.styled
def prior_and_posterior(run: Run, names: Sequence[str] | None) -> Figure:
    posterior, prior = _chosen(run, names), run.draws("prior")
    figure, grid = style.panels(len(posterior), 4, 1.8)
    for axes, (name, draws) in zip(grid, posterior.items(), strict=True):
        low, high = np.quantile(draws, [0.001, 0.999])
        before = np.sort(prior[name][np.isfinite(prior[name])])
        least, most = np.quantile(before, [0.002, 0.998])
        # As much of the prior as fits without squeezing the posterior into a line.
        margin = (high - low) or 1
        span = (min(low, max(least, low - margin)), max(high, min(most, high + margin)))
        axes.hist(
            draws.ravel(),
            50,
            range=span,
            density=True,
            color=style.BLUE,
            alpha=0.75,
            label="Posterior",
        )
        # Bins of equal mass give the prior's density even where few of its draws are in view.
        edges = np.unique(np.quantile(before, np.linspace(0, 1, 17)))
        heights = np.histogram(before, edges, density=True)[0] if edges.size > 1 else edges[:0]
        axes.stairs(heights, edges, baseline=None, color=style.ORANGE, lw=2, label="Prior")
        tallest = np.histogram(draws, 50, span, density=True)[0].max()
        axes.set(xlim=span, ylim=(0, 1.3 * tallest), yticks=[], title=style.shortened(name, 30))
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    style.shared_legend(figure)
    return figure


@style.styled
def trace(run: Run, names: Sequence[str] | None) -> Figure:
    chosen = _chosen(run, names)
    figure, grid = style.panels(len(chosen), 2 if len(chosen) <= 8 else 3, 1.5)
    for axes, (name, draws) in zip(grid, chosen.items(), strict=True):
        shown = np.arange(draws.shape[1])[:: draws.shape[1] // 500 + 1]
        for i, chain in enumerate(draws):
            colour = style.COLOURS[i % len(style.COLOURS)]
            axes.plot(shown, chain[shown], color=colour, lw=0.5, alpha=0.75, label=f"Chain {i}")
        axes.set_title(style.shortened(name, 40))
        axes.margins(x=0)
    figure.supxlabel("Draw", fontsize=9)
    style.shared_legend(figure)
    return figure


def _most_correlated(table: pd.DataFrame) -> list[str]:
    strength = np.triu(table.corr("spearman").abs().fillna(0).to_numpy(), 1)
    pairs = np.column_stack(np.unravel_index(np.argsort(-strength, axis=None), strength.shape))
    return list(table.columns[np.sort(pd.unique(pairs.ravel())[:_MOST_PAIRED])])


@style.styled
def pairs(run: Run, names: Sequence[str] | None) -> Figure:
    table = pd.DataFrame({name: draws.ravel() for name, draws in _chosen(run, names).items()})
    if names is None:
        table = table[_most_correlated(table)]
    statistics = run.groups["sample_stats"]
    diverged = (
        table[statistics["diverging"].values.ravel()] if "diverging" in statistics else table[:0]
    )
    shown, count = table.iloc[:: len(table) // _MOST_POINTS + 1], table.shape[1]
    side = min(style.WIDTH, 1 + 1.8 * count)
    figure = style.Picture(figsize=(side, side), layout="constrained")
    grid = figure.subplots(count, count, sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        x, y = table.columns[column], table.columns[row]
        if column > row:
            axes.set_visible(False)
        elif column == row:
            axes.hist(table[x], 30, color=style.BLUE, alpha=0.75)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            axes.plot(shown[x], shown[y], ".", color=style.BLUE, ms=2.5, alpha=0.3, mew=0)
            if len(diverged):
                axes.plot(diverged[x], diverged[y], "x", color=style.RED, ms=4, label="Diverged")
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel(style.shortened(y, 24) if column == 0 else "")
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.set_xlabel(style.shortened(x, 24) if row == count - 1 else "")
    if len(diverged) and count > 1:
        style.shared_legend(figure)
    return figure
