"""Plots by ArviZ 1. Where there is a ``grid`` of axes, the last axis of the draws runs over it."""

import warnings
from collections.abc import Sequence
from typing import Any

import arviz_plots as azp
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureManagerBase
from matplotlib.figure import Figure

from calib.display import style

INTERVAL = "central"
RANK_LABELS = ("Rank among all chains' draws, as a share", "Departure from even")
_BY_CHAIN = ("chain", "draw")
_NO_SUMMARY = dict.fromkeys(("credible_interval", "point_estimate", "point_estimate_text"), False)


def _data(values: np.ndarray, *dims: str) -> xr.Dataset:
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    return xr.Dataset({"x": (dims, values)}, coords)


def _tree(draws: np.ndarray, diverging: np.ndarray | None = None) -> xr.DataTree:
    groups = {"posterior": _data(draws, *_BY_CHAIN, "panel")}
    if diverging is not None:
        groups["sample_stats"] = _data(diverging, *_BY_CHAIN).rename(x="diverging")
    return xr.DataTree.from_dict(groups)


def _targets(figure: Any, plot: Any, coords: Any = None) -> xr.DataTree:
    return xr.DataTree(xr.Dataset({"figure": np.array(figure, object), "plot": plot}, coords))


def _on(grid: Sequence[Axes] | Axes, data: Any, **aesthetics: Any) -> Any:
    """A collection of plots on axes that exist, since ArviZ would make them with pyplot."""
    if isinstance(grid, Axes):
        targets = _targets(grid.figure, np.array(grid, object))
    else:
        plot = ("panel", np.array(grid, object))
        targets = _targets(grid[0].figure, plot, {"panel": np.arange(len(grid))})
    return azp.PlotCollection(data, targets, backend="matplotlib", **aesthetics)


def _by_chain(grid: Sequence[Axes], tree: xr.DataTree) -> Any:
    chains = tree["posterior"].sizes["chain"]
    aes = {"color": ["chain"], "overlay": ["chain"]}
    return _on(grid, tree["posterior"].dataset, aes=aes, color=style.chain_colours(chains))


def trace(grid: Sequence[Axes], draws: np.ndarray, diverging: np.ndarray | None) -> None:
    tree = _tree(draws, diverging)
    visuals = {"trace": {"width": 0.5, "alpha": 0.75}, "divergence": {"color": style.INK}}
    off = dict.fromkeys(("title", "xlabel", "ticklabels"), False)
    azp.plot_trace(tree, plot_collection=_by_chain(grid, tree), visuals=visuals | off)


def rank(grid: Sequence[Axes], draws: np.ndarray) -> None:
    tree = _tree(draws)
    off = dict.fromkeys(("title", "xlabel", "remove_axis"), False)
    visuals = off | {"ecdf_lines": {"width": 1}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Of ArviZ's own use of xarray.
        azp.plot_rank(tree, plot_collection=_by_chain(grid, tree), visuals=visuals)


def ess(grid: Sequence[Axes], draws: np.ndarray, least: int) -> None:
    tree = _tree(draws)
    plots = _on(grid, tree["posterior"].dataset)
    off = dict.fromkeys(("title", "xlabel", "ylabel"), False)
    visuals = off | {"ess": {"color": style.BLUE, "size": 12}}
    azp.plot_ess(tree, kind="quantile", min_ess=least, plot_collection=plots, visuals=visuals)


def density(grid: Sequence[Axes], draws: np.ndarray, colour: str) -> None:
    """One line on each. Draws that are not finite are left out."""
    data = _data(draws, "draw", "panel")
    azp.plot_dist(
        data,
        kind="kde",
        sample_dims=["draw"],
        plot_collection=_on(grid, data),
        stats={"dist": {"bw": "silverman", "grid_len": 256}},
        visuals=_NO_SUMMARY
        | {"dist": {"color": colour, "width": 1}, "title": False, "remove_axis": False},
    )


def pair(axes: Axes, draws: np.ndarray, diverging: np.ndarray | None, smooth: bool) -> None:
    """Two parameters; if ``smooth``, with the regions that hold `style.REGIONS` of the draws."""
    data = xr.Dataset({"x": ("draw", draws[..., 0].ravel()), "y": ("draw", draws[..., 1].ravel())})
    groups = {"posterior": data}
    if diverging is not None:
        groups["sample_stats"] = xr.Dataset({"diverging": ("draw", diverging.ravel())})
    matrix = azp.PlotMatrix(data, ["__variable__"], backend="none")
    matrix.backend = "matplotlib"
    matrix.viz["plot"].values[:] = axes  # Only one of its four cells is drawn.
    visuals = {
        "scatter": {"color": style.BLUE, "size": 3, "alpha": 0.3},
        "contour": smooth and {"color": style.INK, "linewidths": 0.7},
        "divergence": {"color": style.RED, "marker": "x", "size": 16, "alpha": 1},
        "label": False,
        "remove_axis": False,
    }
    azp.plot_pair(
        xr.DataTree.from_dict(groups),
        sample_dims=["draw"],
        levels=list(style.REGIONS),
        marginal=False,
        plot_matrix=matrix,
        visuals=visuals,
    )


def forest(axes: Axes, rows: Sequence[np.ndarray]) -> list[float]:
    """Medians, with 50% and 95% intervals, from the top down. Returns the rows' heights."""
    data = xr.Dataset({f"x{i}": (f"draw{i}", row) for i, row in enumerate(rows)})
    heights = [-float(i) for i in range(len(rows))]
    look = {"color": style.BLUE}
    azp.plot_forest(
        data,
        sample_dims=list(data.dims),
        combined=True,
        point_estimate="median",
        ci_kind="eti",
        ci_probs=(0.5, 0.95),
        labels=[],
        plot_collection=_on(axes, data, aes={"y": ["__variable__"]}, y=heights),
        visuals={
            "twig": look | {"width": 1},
            "trunk": look | {"width": 3},
            "point_estimate": look | {"size": 16, "zorder": 3},
            "ticklabels": False,
            "remove_axis": False,
        },
    )
    return heights


def energy(axes: Axes, energies: np.ndarray) -> None:
    """The energies in blue, and their changes in orange."""
    tree = xr.DataTree.from_dict({"sample_stats": _data(energies, *_BY_CHAIN).rename(x="energy")})
    kinds = xr.Dataset({"Energy": ("energy", [0, 0])}, {"energy": ["marginal", "transition"]})
    plots = _on(axes, kinds, aes={"color": ["energy"]}, color=[style.BLUE, style.ORANGE])
    off = dict.fromkeys(("title", "legend", "remove_axis"), False)
    azp.plot_energy(tree, kind="kde", show_bfmi=False, plot_collection=plots, visuals=off)


def predictive(axes: Axes, observed: np.ndarray, predicted: np.ndarray) -> None:
    """The distribution of the data, and that of each row of ``predicted``."""
    groups = {
        "posterior_predictive": _data(predicted[None], *_BY_CHAIN, "observation"),
        "observed_data": _data(observed, "observation"),
    }
    samples = _data(predicted, "sample", "observation")
    azp.plot_ppc_dist(
        xr.DataTree.from_dict(groups),
        kind="ecdf",
        num_samples=len(predicted),
        plot_collection=_on(axes, samples, aes={"overlay_ppc": ["sample"]}),
        visuals={
            "predictive_dist": {"color": style.ORANGE, "width": 0.7},
            "observed_dist": {"color": style.INK, "width": 1.3},
            "title": False,
            "remove_axis": False,
        },
    )


def loo_pit(axes: Axes, observed: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> None:
    """``predicted`` and the logarithms of their ``weights`` are by observation and draw."""
    values = array_stats.loo_pit(predicted, observed, weights, chain_axis=None, pareto_pit=True)
    data = _data(values, "observation")
    visuals = {
        "ecdf_lines": {"color": style.BLUE},
        "suspicious_points": {"color": style.RED, "size": 8},
        "title": False,
        "xlabel": False,
    }
    azp.plot_ecdf_pit(
        xr.DataTree.from_dict({"pit": data}),
        group="pit",
        sample_dims=["observation"],
        plot_collection=_on(axes, data),
        visuals=visuals,
    )


def comparison(figure: Figure, differences: np.ndarray, errors: np.ndarray) -> list[float]:
    """Adds the figure's axes, with the candidates from the top down. Returns their heights."""
    table = pd.DataFrame({"elpd_diff": differences, "dse": errors})
    # This plot makes its axes with pyplot, which opens no window for a figure that has a manager.
    manager = FigureManagerBase(figure.canvas, -id(figure))
    pyplot.figure(figure)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Ignoring specified arguments")
            look = {"color": style.BLUE}
            visuals = {"title": False, "error_bar": look, "point_estimate": look}
            ours = {"num": manager.num, "clear": True}
            azp.plot_compare(table, backend="matplotlib", visuals=visuals, figure_kwargs=ours)
    finally:
        pyplot.close(figure)
        figure.canvas.manager = None
    return list(map(float, range(len(table), 0, -1)))
