"""The plot of a back-test."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from calib.display import style
from calib.forecasting.plots import history
from calib.forecasting.quantiles import SERIES
from calib.support.periods import are_uneven, lengths, middles
from calib.workflow.backtest.scoring import SHOWN


class Scored(NamedTuple):
    """A back-test's scores, and all of its targets' observations."""

    scores: pd.DataFrame
    observed: pd.DataFrame
    synthetic: bool
    names: Mapping[str, str]


@style.styled
def backtest(scored: Scored) -> Figure:
    groups = list(scored.scores.groupby([*SERIES, "run"], sort=False))[:24]
    observed = scored.observed.groupby(SERIES)
    is_alone = scored.scores["run"].nunique() == 1
    figure, grid = style.panels(len(groups), 1 if len(groups) < 3 else 2, 3.2)
    for axes, ((code, target, stratum, run), rows) in zip(grid, groups, strict=True):
        data = observed.get_group((code, target, stratum))
        days = lengths(data["date"], data["last_day"])
        is_per_day = data["adds"].iloc[0] and are_uneven(days)
        per = pd.Series(days if is_per_day else 1, data["date"])
        middle = pd.Series(middles(data["date"], data["last_day"]), data["date"])
        series = pd.Series(data["observed"].to_numpy() / per.to_numpy(), middle)
        rows = rows.assign(
            **{key: rows[key] / rows["date"].map(per) for key in SHOWN},
            date=rows["date"].map(middle),
        )
        for cutoff, own in rows.groupby("cutoff"):
            for low, high, alpha, label in (
                ("q2.5", "q97.5", 0.2, "95%"),
                ("q25", "q75", 0.4, "50%"),
            ):
                axes.fill_between(
                    own["date"],
                    own[low],
                    own[high],
                    color=style.BLUE,
                    alpha=alpha,
                    lw=0,
                    label=f"Forecast, {label}",
                )
            axes.plot(
                own["date"],
                own["q50"],
                ".-",
                color=style.BLUE,
                lw=1.2,
                ms=2,
                label="Forecast, median",
            )
            axes.axvline(cutoff, color=style.GREY, lw=0.8, label="Cut-off")
        axes.set_ylabel("A day, over each period" if is_per_day else "")
        series = series[rows["cutoff"].min() - history(int(np.median(days))) : rows["date"].max()]
        axes.plot(series.index, series, "o", color=style.INK, ms=2.2, label="Data")
        top = 2.5 * max(series.max(), rows["q50"].max())
        cut = 0 < top < axes.get_ylim()[1]
        axes.set_ylim((0, top) if cut else axes.get_ylim())
        place = scored.names.get(code, code)
        title = place if place and is_alone else ", ".join(filter(None, (place, run)))
        axes.set_title(
            style.shortened(f"{title}: {target}" + f"[{stratum}]" * bool(stratum))
            + " (bands cut off)" * bool(cut)
        )
        style.date_axes(axes)
    style.shared_legend(figure)
    return figure
