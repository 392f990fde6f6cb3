"""Plots of what the parameters' draws say. ArviZ draws them."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from calib.display import style
from calib.display.by_arviz import painter
from calib.results.trace import Trace

MOST_PANELS = 60
MANY = 6  # A parameter with more strata than this gets one panel, or shows its worst two.
_PAIRS, _MOST_POINTS = 9, 4000


def labels(trace: Trace, element: str) -> tuple[str, str]:
    """What a parameter means, and its name with its unit."""
    name, bracket, stratum = element.partition("[")
    meaning, unit = trace.meaning(name)
    return (
        f"{meaning}{': ' * bool(bracket)}{stratum[:-1]}" if meaning else element
    ), element + f" ({unit})" * bool(unit)


def families(trace: Trace) -> dict[str, list[str]]:
    """Each fitted parameter's strata."""
    found: dict[str, list[str]] = {}
    for element in trace.draws(derived=False):
        found.setdefault(element.partition("[")[0], []).append(element)
    return found


def divergences(trace: Trace) -> np.ndarray | None:
    """By chain and draw, if there are any."""
    statistics = trace.groups["sample_stats"]
    is_there = "diverging" in statistics and statistics["diverging"].any()
    return statistics["diverging"].values.astype(bool) if is_there else None


def _groups(trace: Trace, names: Sequence[str] | None) -> list[list[str]]:
    wanted = families(trace) if names is None else [names] if isinstance(names, str) else names
    return [style.choose("parameter", [name], trace.draws()) for name in wanted]


@style.styled
def prior_and_posterior(trace: Trace, names: Sequence[str] | None) -> Figure:
    posterior, prior = trace.draws(), trace.draws("prior")
    groups = [
        part
        for group in _groups(trace, names)
        for part in ([group] if len(group) > MANY else [[element] for element in group])
    ]
    groups = groups[:MOST_PANELS] if names is None else groups
    single, long = [g[0] for g in groups if len(g) == 1], [g for g in groups if len(g) > 1]
    columns = max(1, min(4, len(single)))
    rows = -(-len(single) // columns)
    figure = style.Picture(
        figsize=(style.WIDTH, 2 * (rows + len(long)) + 0.4), layout="constrained"
    )
    places = figure.add_gridspec(rows + len(long), columns)
    grid = [figure.add_subplot(places[divmod(i, columns)]) for i in range(len(single))]
    _densities(grid, *([draws[name].ravel() for name in single] for draws in (posterior, prior)))
    for axes, name in zip(grid, single, strict=True):
        meaning, exact = labels(trace, name)
        axes.set_title(style.wrapped(meaning, 128 // columns), size=9)
        axes.set_xlabel(style.shortened(exact, 34) if exact != meaning else "", color="#555")
    for i, elements in enumerate(long):
        axes = figure.add_subplot(places[rows + i, :])
        _intervals(axes, elements, posterior, prior)
        meaning, exact = labels(trace, elements[0].partition("[")[0])
        axes.set_title(style.shortened(f"{meaning}: medians and 95% intervals", 110), size=9)
        axes.set_ylabel(style.shortened(exact, 26), color="#555")
    keys = {"Prior": style.GREY, "Posterior": style.BLUE}
    style.shared_legend(figure, {k: Patch(color=c, alpha=0.6, lw=0) for k, c in keys.items()})
    return figure


def _view(after: np.ndarray, before: np.ndarray) -> tuple[float, float, float]:
    """As much of the prior as fits without squeezing the posterior into a line, and a margin."""
    (low, high), (least, most) = (
        np.quantile(draws[np.isfinite(draws)], [0.002, 0.998])
        if np.isfinite(draws).any()
        else (0, 0)
        for draws in (after, before)
    )
    margin = (high - low) or abs(high) or 1
    return min(low, max(least, low - margin)), max(high, min(most, high + margin)), margin


def _densities(grid: list[Axes], after: list[np.ndarray], before: list[np.ndarray]) -> None:
    """Of the draws near the view, since a prior's long tail would smooth away all that is in it."""
    views = list(map(_view, after, before))
    for columns, colour in ((before, style.GREY), (after, style.BLUE)):
        near = [
            np.where((draws >= low - margin) & (draws <= high + margin), draws, np.nan)
            for draws, (low, high, margin) in zip(columns, views, strict=True)
        ]
        distinct = [np.unique(draws[np.isfinite(draws)]) for draws in near]
        smooth = [
            i
            for i, own in enumerate(distinct)
            if own.size >= min(30, np.unique(columns[i]).size) > 1
        ]
        if smooth:
            table = np.transpose([near[i] for i in smooth])
            painter().density([grid[i] for i in smooth], table, colour)
        for i, (axes, (low, high, margin)) in enumerate(zip(grid, views, strict=True)):
            share = np.isfinite(near[i]).mean()
            if i in smooth:
                axes.lines[-1].set_ydata(share * np.asarray(axes.lines[-1].get_ydata()))
            elif distinct[i].size == 1 and share == 1:
                axes.plot(distinct[i], 0, "o", color=colour, clip_on=False)
            else:
                height = share / (high - low + 2 * margin)
                axes.plot([low, high], [height, height], color=colour, lw=1)
            axes.fill_between(*axes.lines[-1].get_data(), color=colour, alpha=0.5, lw=0)
    for axes, (low, high, margin) in zip(grid, views, strict=True):
        tallest = max(np.asarray(line.get_ydata()).max() for line in axes.lines)
        span = (low, high) if high > low else (low - margin, high + margin)
        axes.set(xlim=span, ylim=(0, 1.1 * tallest or 1), yticks=[])
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(4))


def _intervals(
    axes: Axes, elements: list[str], after: dict[str, np.ndarray], before: dict[str, np.ndarray]
) -> None:
    """Side by side, so that a random walk's steps read as time does."""
    places = np.arange(len(elements))
    low, _, high = np.transpose([np.quantile(before[e], [0.025, 0.5, 0.975]) for e in elements])
    edges = np.arange(len(elements) + 1) - 0.5
    axes.stairs(high, edges, baseline=low, fill=True, color=style.GREY, alpha=0.35, lw=0)
    low, median, high = np.transpose([np.quantile(after[e], [0.025, 0.5, 0.975]) for e in elements])
    axes.vlines(places, low, high, color=style.BLUE, lw=2)
    axes.plot(places, median, "o", color=style.BLUE, ms=3.5)
    ticks = places[:: len(places) // 9 + 1]
    axes.set_xticks(ticks, [style.shortened(elements[i].partition("[")[2][:-1], 14) for i in ticks])
    axes.margins(x=0.01)


def forest_panels(panels: dict[str, dict[str, np.ndarray]]) -> Figure:
    """By each panel's title, the draws of each of its rows."""
    columns, sizes = min(3, len(panels)), [len(rows) for rows in panels.values()]
    heights = [0.2 * max(sizes[i : i + columns]) + 0.1 for i in range(0, len(sizes), columns)]
    figure = style.Picture(
        figsize=(style.WIDTH, sum(heights) + 0.65 * len(heights) + 0.4), layout="constrained"
    )
    places = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for i, (title, rows) in enumerate(panels.items()):
        axes = figure.add_subplot(places[divmod(i, columns)])
        ticks = painter().forest(axes, [draws.ravel() for draws in rows.values()])
        gap = ticks[0] - ticks[1] if len(ticks) > 1 else 1
        style.relabel(axes, style.shortened(title, 40))
        axes.set_yticks(ticks, [style.shortened(label, 18) for label in rows])
        axes.set_ylim(ticks[-1] - 0.6 * gap, ticks[0] + 0.6 * gap)
        axes.tick_params(left=False)
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    figure.supxlabel(
        f"Medians, with middle halves and 95% {painter().INTERVAL} intervals", size=8, color="#555"
    )
    return figure


@style.styled
def forest(trace: Trace, names: Sequence[str] | None) -> Figure:
    """By default, without the steps of random walks."""
    draws, groups = trace.draws(), _groups(trace, names)
    if names is None:
        own = [group for group in groups if not trace.is_step(pd.Index(group[:1]))[0]]
        groups = (own or groups)[:MOST_PANELS]
    panels: dict[str, dict[str, np.ndarray]] = {}
    for element in itertools.chain(*groups):
        name, _, stratum = element.partition("[")
        panels.setdefault(labels(trace, name)[1], {})[stratum[:-1]] = draws[element]
    return forest_panels(panels)


def most_correlated(trace: Trace, count: int = _PAIRS) -> list[tuple[str, str]]:
    """Pairs by rank correlation. Each two parameters give one pair, of their closest strata."""
    table = pd.DataFrame(
        {name: draws.ravel() for name, draws in trace.draws(derived=False).items()}
    )
    strength = np.triu(table.rank().corr().abs().fillna(0).to_numpy() + 1e-9, 1)
    rows, columns = np.unravel_index(np.argsort(-strength, axis=None), strength.shape)
    strata = families(trace)
    found: dict[tuple[str, ...], tuple[str, str]] = {}
    for row, column in zip(rows, columns, strict=True):
        if strength[row, column] == 0 or len(found) == count:
            break
        a, b = table.columns[[row, column]]
        keys = [
            e if len(strata[e.partition("[")[0]]) <= MANY else e.partition("[")[0] for e in (a, b)
        ]
        found.setdefault(tuple(keys), (a, b))
    return list(found.values())


@style.styled
def pairs(trace: Trace, names: Sequence[str] | None, count: int = _PAIRS) -> Figure:
    draws, diverged = trace.draws(), divergences(trace)
    if names is None:
        chosen = most_correlated(trace, count) or [(name, name) for name in draws][:1]
    else:
        listed = style.choose("parameter", names, draws)
        chosen = list(itertools.combinations(listed, 2))[:MOST_PANELS] or [(listed[0], listed[0])]
    figure, grid = style.panels(len(chosen), 3, 2.8 if len(chosen) > 1 else 5)
    for axes, pair in zip(grid, chosen, strict=True):
        points = np.column_stack([draws[name].ravel() for name in pair])
        varies = np.isfinite(points).all() and np.ptp(points, axis=0).all()
        correlation = pd.DataFrame(points).rank().corr().to_numpy()[0, 1] if varies else 0
        shown = np.arange(len(points)) % (len(points) // _MOST_POINTS + 1) == 0
        shown |= False if diverged is None else diverged.ravel()
        marked = None if diverged is None else diverged.ravel()[shown][None]
        # ArviZ's grid would make a thin ridge look broad.
        is_smooth = varies and len(points) >= 50 and abs(correlation) < 0.98
        painter().pair(axes, points[shown][None], marked, bool(is_smooth))
        style.relabel(axes, f"Rank correlation {correlation:.2f}")
        for axis, name in zip((axes.xaxis, axes.yaxis), pair, strict=True):
            meaning, exact = labels(trace, name)
            lines = dict.fromkeys([style.shortened(meaning, 40), style.shortened(exact, 40)])
            axis.set_label_text("\n".join(lines), size=8)
            axis.set_major_locator(MaxNLocator(4))
    if diverged is not None:
        style.shared_legend(figure, {"Diverged": Line2D([], [], color=style.RED, marker="x", lw=0)})
    return figure
