"""Plots that show whether a fit can be trusted. ArviZ draws them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from calib.display import style
from calib.display.by_arviz import painter
from calib.errors import DataError
from calib.report import panels, parameters
from calib.results import loo
from calib.results.convergence import LEAST_ESS
from calib.results.trace import Trace, evenly
from calib.support.compat import energy_fraction

_FEWEST_DRAWS = 8  # In a chain, for ranks and effective sizes.
_FEWEST_FOR_LOO = (100, 5)  # Draws, and observations.
_PREDICTIONS = 40


def worst_mixing(trace: Trace, most: int = parameters.MOST_PANELS) -> list[str]:
    """In the study's order. A long parameter stands for itself by its two worst strata."""
    ess = trace.summary["ess_bulk"].fillna(0)
    shown = [
        elements if len(elements) <= parameters.MANY else ess[elements].nsmallest(2).index
        for elements in parameters.families(trace).values()
    ]
    names = list(itertools.chain(*shown))
    worst = ess[names].nsmallest(most).index
    return [name for name in names if name in worst]


def _by_chain(
    trace: Trace, names: Sequence[str] | None, plot: str, *more: Any
) -> tuple[Figure, list[Axes]]:
    draws = trace.draws()
    chosen = style.choose("parameter", worst_mixing(trace) if names is None else names, draws)
    figure, grid = style.panels(len(chosen), 2 if len(chosen) in (2, 4) else 3, 1.6)
    table = np.stack([draws[name] for name in chosen], axis=-1)
    if plot == "rank" and len(table) == 1:  # As for R-hat, its halves are set against each other.
        table = table[0, : table.shape[1] // 2 * 2].reshape(2, -1, len(chosen))
    is_drawn = np.isfinite(table).all(axis=(0, 1)) & (table != table[:1, :1]).any(axis=(0, 1))
    is_drawn &= table.shape[1] >= (2 if plot == "trace" else _FEWEST_DRAWS)
    if is_drawn.any():
        drawn = list(itertools.compress(grid, is_drawn))
        getattr(painter(), plot)(drawn, table[..., is_drawn], *more)
    for axes, name, has_plot in zip(grid, chosen, is_drawn, strict=True):
        style.relabel(axes, style.shortened(parameters.labels(trace, name)[1], 40))
        if not has_plot:
            style.instead(axes, "Too few distinct draws")
    return figure, grid


def _chains(trace: Trace) -> dict[str, Any]:
    colours = style.chain_colours(trace.groups["posterior"].sizes["chain"])[: len(style.COLOURS)]
    return {f"Chain {i}": Line2D([], [], color=colour) for i, colour in enumerate(colours)}


@style.styled
def traces(trace: Trace, names: Sequence[str] | None) -> Figure:
    diverged = parameters.divergences(trace)
    figure, grid = _by_chain(trace, names, "trace", diverged)
    for axes in grid:
        axes.margins(x=0)
        axes.locator_params(nbins=4)
    figure.supxlabel("Draw", fontsize=9)
    mark = {"Diverged": Line2D([], [], color=style.INK, marker="|", lw=0)}
    style.shared_legend(figure, _chains(trace) | ({} if diverged is None else mark))
    return figure


@style.styled
def rank(trace: Trace, names: Sequence[str] | None) -> Figure:
    figure, _ = _by_chain(trace, names, "rank")
    figure.supxlabel(painter().RANK_LABELS[0], fontsize=9)
    figure.supylabel(painter().RANK_LABELS[1], fontsize=9)
    keys = _chains(trace)
    if len(keys) == 1:
        halves = zip(("First half", "Second half"), style.COLOURS, strict=False)
        keys = {half: Line2D([], [], color=colour) for half, colour in halves}
    style.shared_legend(figure, keys)
    return figure


@style.styled
def ess(trace: Trace, names: Sequence[str] | None) -> Figure:
    _require_chains(trace, "The effective sample size")
    figure, grid = _by_chain(trace, names, "ess", LEAST_ESS)
    for axes in grid:
        axes.set_ylim(0, None)
    figure.supxlabel(f"Quantile of the parameter. The line marks {LEAST_ESS}.", fontsize=9)
    figure.supylabel("Effective draws", fontsize=9)
    return figure


def _require_chains(trace: Trace, what: str) -> None:
    if trace.approximate:
        raise DataError(
            f"{what} needs draws from the exact posterior, and these come from ABC. Fit the study "
            "with another sampler."
        )


def has_energy(trace: Trace) -> bool:
    statistics = trace.groups["sample_stats"]
    return "energy" in statistics and statistics.sizes["draw"] >= _FEWEST_DRAWS


@style.styled
def energy(trace: Trace) -> Figure:
    if not has_energy(trace):
        raise DataError(
            f"An energy plot needs {_FEWEST_DRAWS} or more draws a chain by NUTS, and this fit is "
            f"by {trace.record['sampler']['name']!r}. Use plot_trace() and plot_rank() instead."
        )
    energies = trace.groups["sample_stats"]["energy"].values
    figure, (axes,) = style.panels(1, 1, 2.2)
    painter().energy(axes, energies)
    lowest = energy_fraction(energies).min()
    style.relabel(axes, f"The lowest BFMI of any chain is {lowest:.2f}. It should be above 0.3.")
    axes.set(xlabel="Energy, about its mean", yticks=[], ylim=(0, None))
    axes.spines["left"].set_visible(False)
    keys = {"All draws": style.BLUE, "Change from draw to draw": style.ORANGE}
    style.shared_legend(figure, {k: Patch(color=c, alpha=0.5, lw=0) for k, c in keys.items()})
    return figure


@style.styled
def predictive(trace: Trace, names: Sequence[str] | None) -> Figure:
    chosen = panels.of_targets(trace, names)
    figure, grid = style.panels(len(chosen), 3 if len(chosen) == 3 else 2, 2.5)
    for axes, panel in zip(grid, chosen, strict=True):
        seen = np.isfinite(panel.data)
        draws = (panel.model if panel.predicted is None else panel.predicted)[:, seen]
        draws = draws[np.isfinite(draws).all(axis=1)]
        if is_drawn := seen.sum() > 1 and len(draws) > 1:
            painter().predictive(axes, panel.data[seen], draws[evenly(len(draws), _PREDICTIONS)])
        style.relabel(axes, style.shortened(panel.title, 40))
        axes.set(xlabel=style.shortened(panel.unit, 45), ylabel="Share at or below")
        axes.xaxis.set_major_locator(MaxNLocator(5))
        if not is_drawn:
            style.instead(axes, "Too few observations")
    keys = {"Data": style.INK, "Simulated data sets": style.ORANGE}
    style.shared_legend(figure, {key: Line2D([], [], color=c) for key, c in keys.items()})
    return figure


def _doubts(trace: Trace, name: str, scores: loo.Scores) -> Iterator[str]:
    yield from loo.objections(trace, name)
    if scores.unreliable:
        yield f"Pareto k is too high for {scores.unreliable}"


@style.styled
def loo_pit(trace: Trace, names: Sequence[str] | None) -> Figure:
    """A target's strata go together."""
    _require_chains(trace, "Leave-one-out")
    known = [name for name, about in trace.record["targets"].items() if not about["constraint"]]
    chosen = style.choose("target", names, known)
    figure, grid = style.panels(len(chosen), 3 if len(chosen) == 3 else 2, 2.5)
    for axes, name in zip(grid, chosen, strict=True):
        observed, predicted = trace.groups["observed_data"][name].values, trace.predictions(name)
        title = style.shortened(name, 40)
        if np.less(predicted.shape, _FEWEST_FOR_LOO).any() or not np.isfinite(predicted).all():
            style.relabel(axes, title)
            style.instead(axes, "Too few observations or predictions")
            continue
        scores = loo.scores(trace, name)
        painter().loo_pit(axes, observed, predicted.T, scores.log_weights)
        doubts = ", ".join(_doubts(trace, name, scores))
        style.relabel(axes, style.wrapped(title + f" (a rough guide: {doubts})" * bool(doubts), 45))
        axes.set(
            xlabel="Chance of a prediction below the observation", ylabel="Departure from even"
        )
    return figure
