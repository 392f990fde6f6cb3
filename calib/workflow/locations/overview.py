"""One page for the fits of all locations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from calib.display.summary import Section, Summary
from calib.display.tables import number
from calib.results import headlines
from calib.results.trace import Trace
from calib.workflow.locations.forecasts import by_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SERIES, _MOST_HEADLINES, _MOST_PANELS = 4, 4, 120


class SeriesFit(NamedTuple):
    """``bands`` are the 2.5%, 50% and 97.5% quantiles of the predictions."""

    name: str
    dates: np.ndarray
    data: np.ndarray
    bands: np.ndarray


class Brief(NamedTuple):
    """What the page shows of one fit. It is small, so that all of them fit in memory."""

    verdict: str
    parameters: pd.DataFrame
    headlines: pd.DataFrame
    series: list[SeriesFit]
    warnings: list[str]
    notes: list[str]


def brief(trace: Trace) -> Brief:
    from calib.display.style import spread
    from calib.report.panels import of_targets

    series = []
    for one in of_targets(trace, None)[:_MOST_SERIES]:
        bands = spread(one.model if one.predicted is None else one.predicted, 0.025, 0.5, 0.975)
        series.append(SeriesFit(one.name, one.dates, one.data, bands))
    said = (trace.record[key] for key in ("warnings", "notes"))
    return Brief(trace.verdict(), trace.summary, headlines.table(trace), series, *said)


@dataclass
class Overview:
    briefs: Mapping[str, Brief]
    verdict: str
    title: str
    synthetic: bool
    names: Mapping[str, str]
    failures: Mapping[str, str]
    unconverged: Sequence[str]

    def stacked(self, part: str) -> pd.DataFrame:
        tables = {code: getattr(one, part) for code, one in self.briefs.items()}
        return pd.concat(tables or {"": pd.DataFrame()}, names=["location"])

    def statuses(self) -> pd.DataFrame:
        rows = []
        for code, name in self.names.items():
            if code in self.failures:
                rows.append((code, name, "failed", self.failures[code], ""))
            else:
                status = "not converged" if code in self.unconverged else "converged"
                own = self.briefs[code]
                rows.append((code, name, status, own.verdict, " ".join(own.warnings)))
        return pd.DataFrame(rows, columns=["location", "name", "status", "verdict", "warnings"])

    def label(self, code: str) -> str:
        return self.names[code] + " (NOT CONVERGED)" * (code in self.unconverged)


def against_data(overview: Overview, locations: Sequence[str] | None) -> "Figure":
    from calib.display import style

    @style.styled
    def drawn(overview: Overview) -> "Figure":
        codes = style.choose("location", locations, overview.briefs)
        shown = [(code, one) for code in codes for one in overview.briefs[code].series]
        figure, grid = style.multiples(len(shown), _MOST_PANELS)
        for axes, (code, one) in zip(grid, shown, strict=False):
            low, median, high = one.bands
            look = {"color": style.BLUE, "alpha": 0.25, "lw": 0, "label": "Predictions, 95%"}
            axes.fill_between(one.dates, low, high, **look)  # type: ignore[arg-type]
            axes.plot(one.dates, median, color=style.BLUE, lw=1, label="Predictions, median")
            axes.plot(one.dates, one.data, "o", color=style.INK, ms=1.8, label="Data")
            which = f": {one.name}" * (len(shown) > len(codes))
            style.small_panel(axes, overview.label(code) + which)
        style.shared_legend(figure)
        return figure

    return drawn(overview)


def _figures(overview: Overview) -> pd.DataFrame:
    """The headlines that most locations have."""
    table = overview.stacked("headlines")
    common = table.index.get_level_values(1).value_counts(sort=False).nlargest(_MOST_HEADLINES)
    texts = pd.Series(
        [
            f"{number(median)} ({number(low)} to {number(high)})"
            for median, low, high in table[["q50", "q2.5", "q97.5"]].to_numpy()
        ],
        table.index,
    )
    wide = texts.unstack(fill_value="").reindex(list(overview.briefs))[common.index]
    ends = table["last_day"].groupby(level=0).max().dt.strftime("%Y-%m-%d").fillna("")
    wide = wide.assign(**{"up to": ends}).rename(index=overview.label)
    return wide.rename_axis(index="location", columns=None)


def summary_of(overview: Overview, *, with_plots: bool = False) -> Summary:
    names, briefs, sections = overview.names, overview.briefs, []
    if any(len(one.headlines) for one in briefs.values()):
        hint = "Medians and 95% intervals. For one location's full report, run calib report on "
        hint += "its folder under locations/."
        sections.append(Section("Headline figures", table=_figures(overview), hint=hint))
    if with_plots and briefs:
        sections.insert(0, Section("Fit to the data", figure=against_data(overview, None)))
    own = by_text({code: one.warnings for code, one in briefs.items()}, names)
    notes = by_text({code: one.notes for code, one in briefs.items()}, names)
    everywhere = {
        text
        for one in list(briefs.values())[:1]
        for text in (*one.warnings, *one.notes)
        if text in (*own, *notes)
    }
    local = [text for text in own if text not in everywhere]
    if with_plots:
        remarks = [text for text in notes if text not in everywhere]
        sections += [Section("Warnings about some locations", local)] * bool(local)
        sections += [Section("Notes about some locations", remarks, folded=True)] * bool(remarks)
    warnings = [f"{names[code]} has no fit. {why}" for code, why in overview.failures.items()]
    warnings += [f"{names[code]}: {briefs[code].verdict}" for code in overview.unconverged]
    warnings += [text for text in own if text in everywhere]
    warned = sum(bool(set(one.warnings) - everywhere) for one in briefs.values())
    warnings += [
        f"{warned} of the fits have warnings of their own, which the report and locations.csv list."
    ] * bool(warned)
    is_sound = not (overview.failures or overview.unconverged)
    shared = [text for text in notes if text in everywhere]
    return Summary(overview.title, sections, overview.verdict, is_sound, warnings, shared)
