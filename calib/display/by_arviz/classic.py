"""Plots by ArviZ 0.x. The module ``current`` describes each function."""

from collections.abc import Sequence
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.display import style

INTERVAL = "highest-density"
RANK_LABELS = ("Rank among all chains' draws", "Chain")
_HERE: Any = {"backend": "matplotlib", "show": False, "textsize": 8}


def _data(draws: np.ndarray, diverging: np.ndarray | None = None) -> Any:
    statistics = None if diverging is None else {"diverging": diverging}
    return az.from_dict({"x": draws}, sample_stats=statistics)


def trace(grid: Sequence[Axes], draws: np.ndarray, diverging: np.ndarray | None) -> None:
    spare = Figure().add_subplot()  # For the densities, which this plot always draws.
    for i, axes in enumerate(grid):
        az.plot_trace(
            _data(draws[..., i], diverging),
            compact=False,
            chain_prop={"color": style.chain_colours(len(draws))},
            trace_kwargs={"linewidth": 0.5, "alpha": 0.75},
            plot_kwargs={"textsize": 8},
            axes=np.array([[spare, axes]]),
            backend="matplotlib",
            show=False,
        )


def rank(grid: Sequence[Axes], draws: np.ndarray) -> None:
    look = {"colors": style.chain_colours(len(draws)), "ref_line_kwargs": {"linewidth": 0.6}}
    for i, axes in enumerate(grid):
        az.plot_rank(_data(draws[..., i]), **look, ax=axes, backend="matplotlib", show=False)


def ess(grid: Sequence[Axes], draws: np.ndarray, least: int) -> None:
    look = {"color": style.BLUE, "markersize": 3.5, "hline_kwargs": {"linewidth": 1}}
    for i, axes in enumerate(grid):
        az.plot_ess(_data(draws[..., i]), kind="quantile", min_ess=least, ax=axes, **look, **_HERE)


def density(grid: Sequence[Axes], draws: np.ndarray, colour: str) -> None:
    for axes, column in zip(grid, draws.T, strict=True):
        look = {"color": colour, "linewidth": 1}
        az.plot_kde(column[np.isfinite(column)], bw="silverman", plot_kwargs=look, ax=axes, **_HERE)


def pair(axes: Axes, draws: np.ndarray, diverging: np.ndarray | None, smooth: bool) -> None:
    az.plot_pair(
        _data(draws, diverging),
        kind=["scatter", "kde"] if smooth else "scatter",
        divergences=diverging is not None,
        scatter_kwargs={"color": style.BLUE, "s": 3, "alpha": 0.3, "marker": "o"},
        kde_kwargs={
            "hdi_probs": list(style.REGIONS),
            "contour_kwargs": {"colors": style.INK, "linewidths": 0.7},
            "contourf_kwargs": {"alpha": 0},
            "fill_last": True,  # Or ArviZ makes the fill opaque.
        },
        divergences_kwargs={"color": style.RED, "marker": "x", "markersize": 4},
        ax=axes,
        **_HERE,
    )


def forest(axes: Axes, rows: Sequence[np.ndarray]) -> list[float]:
    data = [_data(row[None]) for row in rows]
    look = {"colors": style.BLUE, "linewidth": 1.3, "markersize": 4, "legend": False}
    az.plot_forest(data, combined=True, hdi_prob=0.95, ax=axes, **look, **_HERE)
    return sorted(axes.get_yticks(), reverse=True)


def energy(axes: Axes, energies: np.ndarray) -> None:
    az.plot_energy(
        az.from_dict(sample_stats={"energy": energies}),
        fill_color=(style.BLUE, style.ORANGE),
        fill_alpha=(0.4, 0.4),
        bfmi=False,
        legend=False,
        ax=axes,
        **_HERE,
    )


def predictive(axes: Axes, observed: np.ndarray, predicted: np.ndarray) -> None:
    az.plot_ppc(
        az.from_dict(posterior_predictive={"x": predicted[None]}, observed_data={"x": observed}),
        kind="cumulative",
        mean=False,
        alpha=0.3,
        colors=[style.ORANGE, style.INK, style.INK],
        legend=False,
        ax=axes,
        **_HERE,
    )


def loo_pit(axes: Axes, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
    # This ArviZ would smooth counts over time. Breaking their ties at random is exact.
    rng, values = np.random.default_rng(0), np.column_stack([observed, predicted])
    if not (values % 1).any():
        values = values + rng.uniform(size=values.shape)
    given = {"y": values[:, 0], "y_hat": values[:, 1:], "log_weights": weights}
    look = {"ecdf": True, "hdi_prob": 0.95, "color": style.BLUE, "legend": False}
    az.plot_loo_pit(**given, **look, ax=axes, **_HERE)
    # It draws the even distribution less the found one, and ArviZ 1 the reverse.
    for line in axes.lines:
        line.set_ydata(-np.asarray(line.get_ydata()))
    for path in (path for band in axes.collections for path in band.get_paths()):
        path.vertices = np.multiply(path.vertices, [1, -1])
    axes.set_ylim(-axes.get_ylim()[1], -axes.get_ylim()[0])


def comparison(figure: Figure, differences: np.ndarray, errors: np.ndarray) -> list[float]:
    table = pd.DataFrame({"elpd_loo": differences, "se": errors, "scale": "log"})
    look = {"color_ic": style.BLUE, "marker_fc": style.BLUE}
    axes = figure.add_subplot()
    az.plot_compare(table, order_by_rank=False, title=False, plot_kwargs=look, ax=axes, **_HERE)
    return sorted(axes.get_yticks(), reverse=True)
