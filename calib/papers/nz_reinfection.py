"""Tables 2 and S5 and Figure 2 of Vattiato et al. 2022, computed from the bundled study."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from calib.data import nz_reinfection as facts
from calib.display import style
from calib.errors import CalibWarning, ModelError, unknown
from calib.loading import Setting, load
from calib.models.nz_ba5.inputs import smoothed, surveillance
from calib.support.files import label_synthetic, replacing, write_table, write_text

FILES = ("table2.csv", "table_s5.csv", "figure2.png", "notes.txt")

_OPTIONS = {
    "runs": Setting(20, int, ()),
    "seed": Setting(1, int, ()),
    "cores": Setting(None, int, ()),
    "inputs": Setting("real", str, ("real", "synthetic")),
}
_PERCENTAGES = ("case_ascertainment_pct", "reinfections_pct")
_LINES = {
    "A": (style.GREEN, "-"),
    "B": (style.INK, "-"),
    "C.1": (style.ORANGE, "-"),
    "C.2": (style.ORANGE, "--"),
}
_PANELS = {"cases": "daily cases", "occupancy": "beds occupied", "deaths": "deaths so far"}
_LAST_DATA = "2022-05-12"
_CAVEATS = (
    "The paper's slow and fast rows of Table 2 disagree with its own Table S5, whose infections "
    "should equal those of the fast rows but are 2 to 6% higher. Judge calib by the baseline rows "
    "and Table S5.",
    "The public dose file has 7% fewer third doses than the authors' extract, and 20% fewer at 75 "
    "and over. That raises admissions and deaths by a few percent.",
    "reinfections_pct is the true share of cases that were infected before. The paper's figures "
    "are up to three points higher, probably because it weights each day's share among infections "
    "by that day's cases.",
    "Figure 2 shows no data for beds and deaths: the public series count only those attributed to "
    "Covid-19, and the model counts everyone with a positive test.",
)


class Ensembles(NamedTuple):
    by_scenario: dict[tuple[str, str], xr.Dataset]
    synthetic: bool


def write(folder: Path, options: Mapping[str, Any]) -> None:
    for key in options:
        if key not in _OPTIONS:
            raise ModelError(f"For the paper's tables: {unknown('option', key, _OPTIONS)}")
    chosen = {
        key: setting.read(f"value of {key}", options.get(key, setting.default))
        for key, setting in _OPTIONS.items()
    }
    inputs, by_scenario = chosen.pop("inputs"), {}
    for waning, variant in facts.TABLE_2 | facts.TABLE_S5:
        study = load("nz_reinfection", variant, waning=waning, inputs=inputs)
        by_scenario[waning, variant] = _reduced(study.simulate(**chosen))
    ensembles = Ensembles(by_scenario, study.synthetic)
    figure = _figure(ensembles)
    for name, printed in (("table2", facts.TABLE_2), ("table_s5", facts.TABLE_S5)):
        rows = [_row(*scenario, by_scenario[scenario], row) for scenario, row in printed.items()]
        write_table(pd.DataFrame(rows).assign(inputs=inputs), folder / f"{name}.csv")
    with replacing(folder / "figure2.png") as draft:
        figure.savefig(draft, format="png", dpi=150)
    about = (
        f"Computed by calib as medians of {chosen['runs']} runs from seed {chosen['seed']}, over "
        "the 365 days from 5 January 2022. Columns that end in _paper are as the paper printed "
        "them. Bands hold 95% of the runs; they show chance alone, not doubt about the parameters."
    )
    write_text("\n\n".join([about, *study.notes, *_CAVEATS]) + "\n", folder / "notes.txt")
    label_synthetic(folder, study.synthetic)
    doubt = "are SYNTHETIC" if study.synthetic else "differ from the paper's in known ways"
    warnings.warn(
        f"These numbers {doubt}. Read {folder / 'notes.txt'} before quoting them.",
        CalibWarning,
        stacklevel=2,
    )


def _reduced(runs: xr.Dataset) -> xr.Dataset:
    again = runs["cases_by_immunity"].sel(immunity=list(facts.PREVIOUSLY_INFECTED)).sum("immunity")
    return runs[[*facts.TOTALS, "occupancy"]].assign(reinfected=again).astype(float)


def _row(waning: str, variant: str, runs: xr.Dataset, printed: tuple[int, ...]) -> dict[str, Any]:
    totals = runs.sum("date").to_dataframe()
    totals[_PERCENTAGES[0]] = 100 * totals["cases"] / totals["infections"]
    totals[_PERCENTAGES[1]] = 100 * totals["reinfected"] / totals["cases"]
    row: dict[str, Any] = {"waning": waning, "scenario": variant}
    for name, theirs in zip((*facts.TOTALS, *_PERCENTAGES), printed, strict=False):
        ours = float(totals[name].median())
        row |= {name: round(ours, 1 if name in _PERCENTAGES else None), f"{name}_paper": theirs}
        if name in facts.TOTALS:
            row[f"{name}_difference_pct"] = round(100 * (ours / theirs - 1), 1)
    return row


@style.styled
def _figure(ensembles: Ensembles) -> Figure:
    figure, panels = style.panels(9, 3, 2.6)
    cells = [(waning, name) for waning in ("baseline", "slow", "fast") for name in _PANELS]
    for place, (axes, (waning, name)) in enumerate(zip(panels, cells, strict=True)):
        for variant, (colour, dashes) in _LINES.items():
            runs = ensembles.by_scenario[waning, variant][name]
            values = np.cumsum(runs.values, axis=1) if name == "deaths" else runs.values
            low, median, high = style.spread(values, 0.025, 0.5, 0.975)
            axes.fill_between(runs["date"], low, high, color=colour, alpha=0.15, lw=0)
            axes.plot(runs["date"], median, dashes, color=colour, lw=1.2, label=variant)
        if name == "cases" and not ensembles.synthetic:
            cases = smoothed(surveillance("07-Jul-2022")).loc[:_LAST_DATA, "cases"]
            label = "Reported, 7-day mean"
            axes.plot(cases[::2], "o", ms=2.5, mfc="none", mew=0.6, color=style.BLUE, label=label)
        axes.set_title(f"({'abcdefghi'[place]}) {waning.capitalize()} waning: {_PANELS[name]}")
        if place >= len(_PANELS):
            axes.sharey(panels[place % len(_PANELS)])
        style.date_axes(axes)
    for axes in panels[: len(_PANELS)]:
        axes.autoscale(axis="y")
        axes.set_ylim(bottom=0)
    style.shared_legend(figure)
    return figure
