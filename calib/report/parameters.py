"""Plots of the parameters' draws."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage, stats

from calib.display import style
from calib.results.trace import Trace
from calib.support.compat import density

MOST_PANELS = 60
_MANY = 6  # A parameter with more strata than this gets one panel, or shows its worst two.
_PAIRS, _GRID = 9, 64


def labels(trace: Trace, element: str) -> tuple[str, str]:
    """What a parameter means, and its name with its unit."""
    name, bracket, stratum = element.partition("[")
    about = trace.record.get("methods", {}).get("parameters", {}).get(name, {})
    meaning = trace.record["parameters"].get(name) or (
        trace.outputs[name].attrs.get("description") if name in trace.outputs else ""
    )
    unit = f" ({about['unit']})" if about.get("unit") else ""
    return (
        f"{meaning}{': ' * bool(bracket)}{stratum[:-1]}" if meaning else element
    ), element + unit


def _families(trace: Trace) -> dict[str, list[str]]:
    families: dict[str, list[str]] = {}
    for element in trace.draws(derived=False):
        families.setdefault(element.partition("[")[0], []).append(element)
    return families


def _chosen(trace: Trace, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """By default, a long parameter stands for itself by the two strata that mix worst."""
    draws = trace.draws()
    if names is None:
        worst = trace.summary["ess_bulk"].fillna(0)
        shown = [
            elements if len(elements) <= _MANY else worst[elements].nsmallest(2).index
            for elements in _families(trace).values()
        ]
        names = list(itertools.chain(*shown))[:MOST_PANELS]
    return {name: draws[name] for name in style.choose("parameter", names, draws)}


@style.styled
def prior_and_posterior(trace: Trace, names: Sequence[str] | None) -> Figure:
    posterior, prior = trace.draws(), trace.draws("prior")
    groups: list[list[str]] = []
    for name in _families(trace) if names is None else [names] if isinstance(names, str) else names:
        elements = style.choose("parameter", [name], posterior)
        groups += [elements] if len(elements) > _MANY else [[element] for element in elements]
    groups = groups[:MOST_PANELS] if names is None else groups
    single, long = ([g for g in groups if (len(g) == 1) == wanted] for wanted in (True, False))
    columns = max(1, min(4, len(single)))
    rows = -(-len(single) // columns)
    figure = style.Picture(
        figsize=(style.WIDTH, 2 * (rows + len(long)) + 0.4), layout="constrained"
    )
    grid = figure.add_gridspec(rows + len(long), columns)
    for i, (name,) in enumerate(single):
        axes = figure.add_subplot(grid[i // columns, i % columns])
        _densities(axes, posterior[name].ravel(), prior[name].ravel())
        meaning, exact = labels(trace, name)
        axes.set_title(style.wrapped(meaning, 128 // columns), size=9)
        axes.set_xlabel(style.shortened(exact, 34) if exact != meaning else "", color="#555")
    for i, elements in enumerate(long):
        axes = figure.add_subplot(grid[rows + i, :])
        _intervals(axes, elements, posterior, prior)
        meaning, exact = labels(trace, elements[0].partition("[")[0])
        axes.set_title(style.shortened(f"{meaning}: medians and 95% intervals", 110), size=9)
        axes.set_ylabel(style.shortened(exact, 26), color="#555")
    style.shared_legend(figure)
    return figure


def _densities(axes: Axes, after: np.ndarray, before: np.ndarray) -> None:
    after, before = after[np.isfinite(after)], before[np.isfinite(before)]
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    if not (after.size and before.size and np.ptp(after)):
        axes.plot(after[:1], np.zeros(after[:1].size), "o", color=style.BLUE)
        return
    low, high = np.quantile(after, [0.002, 0.998])
    least, most = np.quantile(before, [0.002, 0.998])
    # As much of the prior as fits without squeezing the posterior into a line.
    margin = (high - low) or 1
    span = (min(low, max(least, low - margin)), max(high, min(most, high + margin)))
    tallest = 0.0
    for draws, colour, label in ((before, style.GREY, "Prior"), (after, style.BLUE, "Posterior")):
        seen = draws[(draws >= span[0] - margin) & (draws <= span[1] + margin)]
        if np.unique(seen).size >= min(30, np.unique(draws).size) > 1:
            grid, heights = density(seen)
            heights = heights * seen.size / draws.size
        else:
            grid, heights = (
                np.array(span),
                np.full(2, seen.size / draws.size / (np.ptp(span) + 2 * margin)),
            )
        axes.fill_between(grid, heights, color=colour, alpha=0.6, lw=0, label=label)
        tallest = max(tallest, heights.max())
    axes.set(xlim=span, ylim=(0, 1.1 * tallest))


def _intervals(
    axes: Axes, elements: list[str], after: dict[str, np.ndarray], before: dict[str, np.ndarray]
) -> None:
    places = np.arange(len(elements))
    low, _, high = np.transpose([np.quantile(before[e], [0.025, 0.5, 0.975]) for e in elements])
    axes.bar(places, high - low, 1, low, color=style.GREY, alpha=0.35, lw=0)
    low, median, high = np.transpose([np.quantile(after[e], [0.025, 0.5, 0.975]) for e in elements])
    axes.vlines(places, low, high, color=style.BLUE, lw=2)
    axes.plot(places, median, "o", color=style.BLUE, ms=3.5)
    ticks = places[:: len(places) // 9 + 1]
    axes.set_xticks(ticks, [style.shortened(elements[i].partition("[")[2][:-1], 14) for i in ticks])
    axes.margins(x=0.01)


def _by_chain(
    trace: Trace, names: Sequence[str] | None
) -> tuple[Figure, list[tuple[Axes, np.ndarray]]]:
    chosen = _chosen(trace, names)
    figure, grid = style.panels(len(chosen), 2 if len(chosen) <= 4 else 3, 1.5)
    for axes, name in zip(grid, chosen, strict=True):
        axes.set_title(style.shortened(labels(trace, name)[1], 40), size=9)
        axes.margins(x=0)
    return figure, list(zip(grid, chosen.values(), strict=True))


def _chain_look(i: int) -> dict[str, Any]:
    return {
        "color": style.COLOURS[i % len(style.COLOURS)],
        "label": f"Chain {i % len(style.COLOURS)}",
    }


@style.styled
def traces(trace: Trace, names: Sequence[str] | None) -> Figure:
    figure, panels = _by_chain(trace, names)
    for axes, draws in panels:
        shown = np.arange(draws.shape[1])[:: draws.shape[1] // 500 + 1]
        for i, chain in enumerate(draws):
            axes.plot(shown, chain[shown], lw=0.5, alpha=0.75, **_chain_look(i))
    figure.supxlabel("Draw", fontsize=9)
    style.shared_legend(figure)
    return figure


@style.styled
def rank(trace: Trace, names: Sequence[str] | None) -> Figure:
    """Each chain's share of the pooled draws' ranks. Chains that agree are all flat."""
    figure, panels = _by_chain(trace, names)
    for axes, draws in panels:
        ranks = (stats.rankdata(draws).reshape(draws.shape) - 0.5) / draws.size
        for i, chain in enumerate(ranks):
            heights, edges = np.histogram(chain, 10, (0, 1), density=True)
            axes.stairs(heights, edges, baseline=None, lw=1.2, **_chain_look(i))
        axes.axhline(1, color=style.GREY, lw=0.8, zorder=0)
        axes.set_ylim(0, max(2, axes.get_ylim()[1]))
    figure.supxlabel("Rank among all chains' draws", fontsize=9)
    style.shared_legend(figure)
    return figure


def most_correlated(trace: Trace) -> list[tuple[str, str]]:
    """Pairs by rank correlation. Each two parameters give one pair, of their closest strata."""
    table = pd.DataFrame(
        {name: draws.ravel() for name, draws in trace.draws(derived=False).items()}
    )
    strength = np.triu(table.rank().corr().abs().fillna(0).to_numpy() + 1e-9, 1)
    rows, columns = np.unravel_index(np.argsort(-strength, axis=None), strength.shape)
    families = _families(trace)
    found: dict[tuple[str, ...], tuple[str, str]] = {}
    for a, b in zip(table.columns[rows], table.columns[columns], strict=True):
        if (
            strength[table.columns.get_loc(a), table.columns.get_loc(b)] == 0
            or len(found) == _PAIRS
        ):
            break
        keys = [
            e if len(families[e.partition("[")[0]]) <= _MANY else e.partition("[")[0]
            for e in (a, b)
        ]
        found.setdefault(tuple(keys), (a, b))
    return list(found.values())


@style.styled
def pairs(trace: Trace, names: Sequence[str] | None) -> Figure:
    draws = trace.draws()
    if names is None:
        chosen = most_correlated(trace) or [(name, name) for name in draws][:1]
    else:
        listed = style.choose("parameter", names, draws)
        chosen = list(itertools.combinations(listed, 2))[:MOST_PANELS] or [(listed[0], listed[0])]
    statistics = trace.groups["sample_stats"]
    diverged = statistics["diverging"].values.ravel() if "diverging" in statistics else None
    figure, grid = style.panels(len(chosen), 3, 2.8 if len(chosen) > 1 else 5)
    for axes, pair in zip(grid, chosen, strict=True):
        x, y = (draws[name].ravel() for name in pair)
        _joint_density(axes, x, y)
        if diverged is not None and diverged.any():
            axes.plot(x[diverged], y[diverged], "x", color=style.RED, ms=4, label="Diverged")
        for axis, name in zip((axes.xaxis, axes.yaxis), pair, strict=True):
            meaning, exact = labels(trace, name)
            lines = dict.fromkeys([style.shortened(meaning, 40), style.shortened(exact, 40)])
            axis.set_label_text("\n".join(lines), size=8)
            axis.set_major_locator(MaxNLocator(4))
        correlation = (
            pd.Series(x).rank().corr(pd.Series(y).rank()) if np.ptp(x) and np.ptp(y) else 0
        )
        axes.set_title(f"Rank correlation {correlation:.2f}", size=9)
    style.shared_legend(figure)
    return figure


def _joint_density(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draws, under the regions that hold 50, 80 and 95% of them."""
    step = x.size // 2000 + 1
    axes.plot(x[::step], y[::step], ".", color=style.BLUE, ms=2, alpha=0.3, mew=0, zorder=0)
    points = np.array([x, y])
    if x.size < 50 or not np.isfinite(points).all() or not np.ptp(points, axis=1).all():
        return
    # Smoothed where the cloud is round, so that a thin ridge stays thin.
    centre, covariance = points.mean(axis=1, keepdims=True), np.cov(points)
    root = np.linalg.cholesky(covariance + 1e-9 * np.diag(covariance.diagonal()))
    round_ = np.linalg.solve(root, points - centre)
    limits = np.quantile(round_, [0.001, 0.999], axis=1).T + np.array([-0.8, 0.8])
    counts, *edges = np.histogram2d(round_[0], round_[1], _GRID, limits.tolist())
    smooth = ndimage.gaussian_filter(
        counts, 0.8 * x.size ** (-1 / 6) * _GRID / np.ptp(limits, axis=1)
    )
    ordered = np.sort(smooth, axis=None)
    levels = np.unique(np.interp([0.05, 0.2, 0.5, 1], np.cumsum(ordered) / ordered.sum(), ordered))
    middles = np.array(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"))
    grid = np.tensordot(root, middles, 1) + centre[..., None]
    view = axes.get_xlim(), axes.get_ylim()
    if levels.size == 4:
        axes.contourf(*grid, smooth, levels, colors=["#b9d8ea", "#69abd2", style.BLUE], alpha=0.9)
    axes.set(xlim=view[0], ylim=view[1])
