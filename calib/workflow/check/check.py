"""A look at a study before fitting it: what ``Study.check`` returns."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calib.display.methods import covered
from calib.display.summary import Section, Summary
from calib.display.tables import number
from calib.posterior.solver_error import AT_DRAWS
from calib.support.files import write_text, writing_to
from calib.workflow.check.preview import Preview

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("check.html",)
_LEAST_COVERED, _MOST_FAILED, _MOST_ROWS = 0.5, 0.2, 20


class Check:
    """The data as read, the priors' predictions, the starting points and the expected time."""

    def __init__(self, preview: Preview) -> None:
        self._preview, self._trace, self._files = preview, preview.trace, preview.files

    def __repr__(self) -> str:
        return "\n\n".join([summary_of(self).text(), *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        return summary_of(self, with_plots=True).cell()

    @property
    def seconds(self) -> tuple[float, float]:
        """A rough range for the time that the fit will take here."""
        return self._preview.seconds

    @property
    def warnings(self) -> list[str]:
        """What to look into before fitting."""
        preview, record = self._preview, self._trace.record
        found = list(record["warnings"])
        for name, (_, above, below) in self._placings().items():
            if above + below > _LEAST_COVERED:
                found.append(
                    f"The data of {name!r} lie mostly {'above' if above > below else 'below'} what "
                    "the priors predict. Check the population, the units and the priors."
                )
        if preview.failed > _MOST_FAILED:
            found.append(
                f"The solver fails at {preview.failed:.0%} of draws from the priors. Narrow them."
            )
        if preview.other_modes:
            found.append(
                "The posterior seems to have a second mode, and chains seldom move between modes."
            )
        if record["solver"].get("log_likelihood_error", 0) > AT_DRAWS:
            found.append(
                "The solver is not accurate enough. Remove its tolerance or steps, so that calib "
                "chooses them."
            )
        return found

    def plot(self, *, log: bool = True) -> "Figure":
        """The data against the priors' predictions."""
        from calib.report.series import against_data

        return against_data(self._trace, None, log)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``check.html``."""
        folder = Path(folder)
        with writing_to(folder, FILES, overwrite):
            write_text(summary_of(self, with_plots=True).page(), folder / FILES[0])
        return folder

    def _placings(self) -> dict[str, tuple[float, float, float]]:
        """The shares of each target's data inside, above and below the priors' 95% band."""
        found = {}
        for name, about in self._trace.record["targets"].items():
            predicted, data = (
                self._trace.predictions(name),
                self._trace.groups["observed_data"][name].values,
            )
            predicted = predicted[~np.isnan(predicted).any(axis=1)]
            if len(predicted) and not about["constraint"]:
                low, high = np.quantile(predicted, [0.025, 0.975], axis=0)
                above, below = float(np.mean(data > high)), float(np.mean(data < low))
                found[name] = (1 - above - below, above, below)
        return found

    def _data(self) -> list[str]:
        lines, record = [], self._trace.record
        for name, about in record["targets"].items():
            more = record["methods"]["targets"][name]
            data = self._trace.groups["observed_data"][name].values
            each = "at a moment" if more.get("moments") else f"over {covered(record, name)}"
            dates = " to ".join(more["dates"])
            read = self._files.get(name, f"{data.size:,} values from {dates}, each {each}")
            least, most, total = map(number, (data.min(), data.max(), data.sum()))
            if not about["constraint"]:
                lines.append(f"{name} ({about['family']}): {read}")
                lines.append(f"  From {least} to {most}, and {total} in all.")
        return lines

    def _starts(self) -> list[Section]:
        starts, solver = self._preview.starts, self._trace.record["solver"]
        if starts is None:
            return []
        table = (
            starts[~self._trace.is_step(starts.index)]
            .head(_MOST_ROWS)
            .map(number)
            .add_prefix("chain ")
        )
        more = [f"{len(table)} of {len(starts)} parameters."] * (len(table) < len(starts))
        if "particles" in solver:
            needed = f"A filter needs about {solver['particles']:,} particles at those points."
            return [Section("Starting points", [*more, needed], table)]
        steps = f"tolerance {solver['tolerance']:g}" if solver["tolerance"] else "fixed steps"
        error = f"its error in the log-likelihood is at most {solver['log_likelihood_error']:.2g}"
        return [
            Section("Starting points", more, table),
            Section("Solver accuracy", [f"{solver['method']}, {steps}: {error}."]),
        ]


def summary_of(check: Check, *, with_plots: bool = False) -> Summary:
    from calib.report.series import data

    trace, sampler = check._trace, check._trace.record["sampler"]
    columns = ["inside 95% band", "above", "below"]
    count, failed = trace.groups["posterior"].sizes["draw"], check._preview.failed
    low, high = (f"{s:.0f} s" if s < 100 else f"{s / 60:.0f} minutes" for s in check.seconds)
    cores = f"{sampler['cores']} core{'s' * (sampler['cores'] > 1)}"
    sections = [
        Section("Data as read", check._data(), figure=data(trace) if with_plots else None),
        Section(
            "Prior predictive",
            [f"{count} draws from the priors, of which {failed:.0%} could not be solved."],
            pd.DataFrame.from_dict(check._placings(), "index", columns=columns).map(
                "{:.0%}".format
            ),
            check.plot() if with_plots else None,
            "The band should contain the data, and few values that you know to be impossible.",
        ),
        *check._starts(),
        Section(
            "Expected run time", [f"Roughly {low} to {high}, by {sampler['name']} on {cores}."]
        ),
    ]
    warnings = check.warnings
    verdict = "Look into the warnings before fitting." if warnings else "Ready to fit."
    return Summary(
        f"Check of {trace.title}",
        sections,
        verdict,
        not warnings,
        warnings,
        trace.record["notes"],
    )
