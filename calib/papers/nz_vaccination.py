"""Tables 1 and 2 and Figures 2 to 4 of Nguyen et al. 2021, computed from the bundled study."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import brentq

from calib.allocation.allocation import Allocation, allocate
from calib.allocation.strategies import Unreachable
from calib.data import nz_vaccination as tables
from calib.display import style
from calib.errors import CalibWarning, ModelError, unknown
from calib.loading import load
from calib.study import Study
from calib.support.files import replacing, write_table, write_text

FILES = (
    "table1.csv",
    "table2.csv",
    "figure2.png",
    "figure3.png",
    "figure4.png",
    "curves.csv",
    "notes.txt",
)

_OPTIONS = ("matrix", "matrix_file")
_STRATEGIES = {"min_reff": "Least Reff", "high_risk": "High risk first"}
# For each figure of curves: the values of R0, and the uptakes.
_CURVES = {2: ((4.5, 6), (80, 85, 90, 95, 100)), 4: ((2, 2.5, 3, 3.5), (60, 70, 80, 90))}
_POINTS = 3  # The curves are straight to within the width of their lines.
_ABSTRACT = {"total_hospitalisations": 11_400, "total_deaths": 1_030}


def write(folder: Path, options: Mapping[str, Any]) -> None:
    for key in options:
        if key not in _OPTIONS:
            raise ModelError(f"For the paper's tables: {unknown('option', key, _OPTIONS)}")
    study = load("nz_vaccination", **options)
    matrix = study.options["matrix"]
    table1 = list(_rows(study, tables.TABLE_1))
    for variant in ("dual", "dual_reversed"):
        table1.append(_row(load("nz_vaccination", variant, **options), (90, 80), "high_risk", 80))
    table2 = list(_rows(load("nz_vaccination", min_age=12, **options), tables.TABLE_2))
    curves = pd.DataFrame(
        {"figure": figure, "R0": R0, "uptake": uptake, "strategy": strategy} | point
        for figure, (values, uptakes) in _CURVES.items()
        for R0 in values
        for uptake in uptakes
        for strategy in _STRATEGIES
        for point in _curve(study, strategy, R0, uptake)
    )
    figures = {number: _curves(curves[curves.figure == number], matrix) for number in _CURVES}
    figures[3] = _allocations(study, matrix)
    for name, table in (("table1", table1), ("table2", table2), ("curves", curves)):
        write_table(pd.DataFrame(table).assign(matrix=matrix), folder / f"{name}.csv")
    for number, figure in figures.items():
        with replacing(folder / f"figure{number}.png") as draft:
            figure.savefig(draft, format="png", dpi=150)
    notes = _notes(study, options)
    write_text("\n\n".join(notes) + "\n", folder / "notes.txt")
    if matrix != "prem2020":
        warnings.warn(
            f"These numbers use another contact matrix than the paper's, and differ from its "
            f"own. Read {folder / 'notes.txt'} before quoting them.",
            CalibWarning,
            stacklevel=2,
        )


def _vaccine(disease: float, infection: float) -> dict[str, float]:
    return {"ve_disease": disease, "ve_infection": infection}


def _row(
    study: Study, vaccine: tuple[int, int], strategy: str, uptake: float | None
) -> dict[str, Any]:
    found = allocate(study, strategy, uptake=uptake, params=_vaccine(*vaccine))
    scenario = {"uptake": round(found.uptake, 1), "strategy": strategy, "variant": study.variant}
    return _vaccine(*vaccine) | scenario | found.outcomes | {"reff": found.reff}


def _rows(
    study: Study, scenarios: Mapping[tuple[int, int], Sequence[int]]
) -> Iterator[dict[str, Any]]:
    for vaccine, uptakes in scenarios.items():
        yield _row(study, vaccine, "all", None)
        for uptake in uptakes:
            for strategy in (*_STRATEGIES, "hybrid"):
                with suppress(Unreachable):  # The hybrid exists only beyond herd immunity.
                    yield _row(study, vaccine, strategy, uptake)


def _curve(study: Study, strategy: str, R0: float, uptake: float) -> Iterator[dict[str, float]]:
    """The least effectiveness against infection, from where it equals that against disease."""

    def ask(params: dict[str, float], **question: Any) -> Allocation:
        return allocate(study, strategy, uptake=uptake, params=params | {"R0": R0}, **question)

    def excess(both: float) -> float:
        return ask(_vaccine(both, both)).reff - 1

    if excess(100) >= 0:
        return
    corner = brentq(excess, 10, 100, xtol=1e-3)
    yield _vaccine(corner, corner)
    for disease in np.linspace(corner, 100, _POINTS)[1:]:
        infection = ask({"ve_disease": disease}, solve_for=("ve_infection", 0, disease)).solved
        assert infection is not None
        yield _vaccine(disease, infection)


@style.styled
def _curves(curves: pd.DataFrame, matrix: str) -> Figure:
    values, uptakes = _CURVES[curves.figure.iloc[0]]
    figure, panels = style.panels(len(values), 2, 4.4)
    least = 10 * (curves.ve_infection.min() // 10)
    for letter, R0, axes in zip("ABCD", values, panels, strict=False):
        axes.fill([least, 100, least], [least, 100, 100], color="#f2f2f2")
        axes.plot([least, 100], [least, 100], color=style.INK, linewidth=1)
        missing = []
        for strategy, dashes in zip(_STRATEGIES, ("-", "--"), strict=True):
            axes.plot([], [], dashes, color=style.INK, label=_STRATEGIES[strategy])
            chosen = curves[(curves.R0 == R0) & (curves.strategy == strategy)]
            if absent := [f"{uptake}%" for uptake in uptakes if uptake not in set(chosen.uptake)]:
                missing.append(f"{_STRATEGIES[strategy]}: {', '.join(absent)}")
            for uptake, colour in zip(uptakes, style.COLOURS, strict=False):
                line = chosen[chosen.uptake == uptake]
                label = f"Uptake {uptake}%" if dashes == "-" else None
                axes.plot(line.ve_disease, line.ve_infection, dashes, color=colour, label=label)
        if missing:
            text = "\n".join(["No vaccine is enough at these uptakes", *missing])
            axes.text(0.03, 0.97, text, transform=axes.transAxes, va="top")
        axes.set(xlim=(least, 100), ylim=(least, 100), title=f"{letter}. R0 = {R0:g}")
        axes.set_xlabel("Effectiveness against disease, %")
        axes.set_ylabel("Least effectiveness against infection, %")
    handles = sorted(zip(*panels[0].get_legend_handles_labels(), strict=True), key=_uptakes_last)
    figure.legend(*zip(*handles, strict=True), loc="outside lower center", ncols=len(handles))
    cap = ", with at most 90% of any age vaccinated" * (max(values) < 4)
    figure.suptitle(f"The vaccine that herd immunity takes{cap} ({matrix})")
    return figure


def _uptakes_last(entry: tuple[Any, str]) -> bool:
    return entry[1].startswith("Uptake")


@style.styled
def _allocations(study: Study, matrix: str) -> Figure:
    figure, panels = style.panels(2, 2, 3.8)
    questions: dict[str, Any] = {
        "A. At an uptake of 80%": {"uptake": 80},
        "B. At the herd-immunity threshold": {"threshold": True},
    }
    places = np.arange(len(tables.AGES))
    for axes, (title, question) in zip(panels, questions.items(), strict=True):
        for offset, (strategy, name), colour in zip(
            (-0.2, 0.2), _STRATEGIES.items(), style.COLOURS, strict=False
        ):
            found = allocate(study, strategy, params=_vaccine(95, 90), **question)
            label = f"{name}: uptake {found.uptake:.1f}%, Reff {found.reff:.3f}"
            axes.bar(places + offset, 100 * found.coverage, 0.4, color=colour, label=label)
        axes.set_xticks(places, tables.AGES)
        axes.set_yticks(range(0, 101, 20))
        axes.set(title=title, xlabel="Age", ylabel="Vaccinated, %", ylim=(0, 120))
        axes.legend(loc="upper left")
    figure.suptitle(f"Coverage by age, with a 95/90 vaccine and R0 = 4.5 ({matrix})")
    return figure


def _notes(study: Study, options: Mapping[str, Any]) -> list[str]:
    found = allocate(study, "high_risk", uptake=90, params=_vaccine(90, 80))
    ours, theirs = ([source[name] for name in _ABSTRACT] for source in (found.outcomes, _ABSTRACT))
    abstract = (
        f"The abstract's scenario (90/80, uptake 90%, high_risk) has {theirs[0]:,} admissions and "
        f"{theirs[1]:,} deaths in the paper, and {ours[0]:,.0f} and {ours[1]:,.0f} here, with "
        f"Reff = {found.reff:.2f}."
    )
    if study.options["matrix"] == "prem2021":
        abstract += " The gap is due to the contact matrix: the paper's edition gives Reff = 1.15."
    return [
        "The tables and figures were computed by calib, not copied from the paper.",
        *load("nz_vaccination", "dual", **options).notes,
        abstract,
        "The paper's thresholds in Figure 3B are 78.2% (least Reff) and about 90.5% (high risk).",
        "The uptakes drawn in Figures 2 and 4 are calib's choice. At the greatest, the strategies "
        "coincide. curves.csv holds the points.",
        "The tables are for R0 = 4.5, 10 imports a day and 730 days; Table 2 excludes children "
        "under 12. Peak active cases include imports. In the dual rows the other vaccine is 70/60.",
    ]
