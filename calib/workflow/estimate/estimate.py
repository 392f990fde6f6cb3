"""A maximum-likelihood estimate: what ``Study.estimate`` returns."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from calib.display.summary import Answer, Section, Summary
from calib.display.tables import estimate, number
from calib.errors import counted
from calib.results.trace import by_element
from calib.support.files import label_synthetic, write_json, write_table, write_text, writing_to
from calib.support.stamps import for_users, written
from calib.workflow.estimate.estimation import Estimation
from calib.workflow.estimate.identifiability import NOT_IDENTIFIED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, STORED = 1, "estimate.json"
FILES = (
    *("estimate.csv", "loglik.json", "optima.csv", "profiles.csv", "outputs.csv", "methods.md"),
    *(STORED, "report.html"),
)
_MOST_ANSWERS, _MOST_OPTIMA = 4, 10


class Estimate:
    """The values that fit the data best, with profile intervals, other optima and AIC."""

    def __init__(self, estimation: Estimation) -> None:
        self._estimation, self._trace = estimation, estimation.trace

    def __repr__(self) -> str:
        return f"<Estimate of {self._trace.title}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return summary_of(self).cell()

    @property
    def values(self) -> dict[str, Any]:
        """Each fitted parameter, as `Study.simulate` takes them."""
        best = self._trace.groups["posterior"].isel(chain=0, draw=0, drop=True)
        return {
            n: best[n] if best[n].ndim else best[n].item() for n in self._trace.record["parameters"]
        }

    @property
    def outputs(self) -> xr.Dataset:
        """The model's outputs at the estimate, by date and strata."""
        return for_users(self._trace.outputs.isel(sample=0, drop=True))

    @property
    def log_likelihood(self) -> float:
        """The greatest that was found: the sum of the `contributions`."""
        return float(self.contributions().sum())

    @property
    def aic(self) -> float:
        """Twice the number of estimated parameters, less twice the log-likelihood."""
        return 2 * (self._trace.record["sampler"]["estimated"] - self.log_likelihood)

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a top. If not, `verdict` says why."""
        return bool(self._trace.record["converged"])

    @property
    def verdict(self) -> str:
        """The log-likelihood and AIC, and how many starts agree."""
        record, about = self._trace.record, self._trace.record["sampler"]
        if not self.converged:
            return " ".join(["NOT CONVERGED: do not use this estimate.", *record["problems"]])
        return (
            f"The log-likelihood is {self.log_likelihood:,.2f} and AIC is {self.aic:,.2f}, with "
            f"{counted(about['estimated'], 'parameter')}. {about['reached']} of "
            f"{counted(about['starts'], 'start')} reached this optimum."
        )

    @property
    def warnings(self) -> list[str]:
        """What the data cannot identify, estimates on a bound, rival optima and misfit."""
        return list(self._trace.record["warnings"])

    def summary(self) -> pd.DataFrame:
        """Each ``estimate``; its 95% profile interval, if asked for; and any doubt as
        ``status``."""
        return self._estimation.table.copy()

    def contributions(self) -> pd.Series:
        """Each target's log-likelihood, as weighted in the study."""
        return (
            self._trace.contribution_draws().iloc[0].rename("log_likelihood").rename_axis("target")
        )

    def optima(self) -> pd.DataFrame:
        """Each distinct optimum, best first: its log-likelihood, starts and parameters."""
        return self._estimation.optima.copy()

    def profiles(self) -> pd.DataFrame:
        """At each ``value`` of a ``parameter``, the ``drop`` from the greatest log-likelihood."""
        return self._estimation.profiles.copy()

    def methods(self, form: str = "markdown") -> str:
        """What was run, in words and formulas, as "markdown" or "latex"."""
        from calib.display import methods

        return methods.written(self._trace.title, self._trace.record, {}, form)

    def plot_fit(self, targets: Sequence[str] | None = None) -> "Figure":
        """The data, with the model at the estimate and the noise that its likelihood expects."""
        from calib.workflow.estimate import plots

        return plots.fitted(self._trace, targets)

    def plot_profiles(self, parameters: Sequence[str] | None = None) -> "Figure":
        """The profiles that were asked for, and those of weakly identified parameters."""
        from calib.workflow.estimate import plots

        return plots.profiles(self._trace, self._estimation.profiles, parameters)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``estimate.csv``, ``loglik.json``, the other tables and a report."""
        folder, outputs = Path(folder), self._trace.outputs.isel(sample=0, drop=True)
        dated = by_element(outputs[[n for n, v in outputs.items() if "date" in v.dims]], "date")
        with writing_to(folder, FILES, overwrite):
            write_table(self.summary().drop(columns="status").reset_index(), folder / FILES[0])
            write_json(self.contributions().to_dict(), folder / "loglik.json")
            write_table(self.optima(), folder / "optima.csv")
            write_table(self.profiles(), folder / "profiles.csv")
            table = pd.DataFrame({"date": outputs["date"].values, **dated})
            write_table(for_users(table), folder / "outputs.csv")
            write_text(self.methods(), folder / "methods.md")
            write_json({"format": FORMAT, **record_of_estimate(self)}, folder / STORED)
            label_synthetic(folder, self._trace.synthetic)
            write_text(summary_of(self, with_plots=True).page(), folder / "report.html")
        return folder


def record_of_estimate(found: Estimate) -> dict[str, Any]:
    """All that a comparison reads, as plain data. A number that is not finite is text."""
    trace, observed = found._trace, found._trace.groups["observed_data"]
    return trace.record | {
        "contributions": found.contributions().to_dict(),
        "estimates": {key: column.map(str).to_dict() for key, column in found.summary().items()},
        "observed": {
            name: [list(map(written, values[f"{name}_date"].values)), values.values.tolist()]
            for name, values in observed.items()
        },
    }


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that are empty."""
    numbers = table[["estimate", "lower", "upper"]].map(number).where(table.notna(), "")
    text = numbers.assign(status=table["status"])
    return text.loc[:, (text != "").any()]


def _answers(found: Estimate) -> list[Answer]:
    from calib.report.answers import marked, subject

    table, answers = found.summary(), []
    table = table[table["status"] != NOT_IDENTIFIED].sort_values(
        "lower", key=pd.isna, kind="stable"
    )
    for name, row in table.head(_MOST_ANSWERS).iterrows():
        what, unit = subject(found._trace, str(name))
        ends = row[["lower", "estimate", "upper"]].astype(float)
        value, interval = estimate(ends.fillna(row["estimate"]), unit)
        after = f"{interval}." if ends.notna().all() else "(no interval was asked for)."
        answers.append(
            Answer(
                f"{what} is estimated at",
                value,
                after + f" It is {row['status']}." * bool(row["status"]),
            )
        )
    return marked(answers, found._trace)


def summary_of(found: Estimate, *, with_plots: bool = False) -> Summary:
    trace, tops = found._trace, found.optima()
    hint = "Intervals are 95% profile intervals. The priors give only each parameter's range."
    sections = [
        Section("Estimates", table=shown(found.summary()), hint=hint),
        Section("Log-likelihood", table=found.contributions().map("{:,.2f}".format).to_frame()),
    ]
    if len(tops) > 1:
        table = tops.head(_MOST_OPTIMA).iloc[:, :10].map(number)
        more = [f"The best {len(table)} of {len(tops)}."] * (len(table) < len(tops))
        sections.append(Section("Optima", more, table))
    summary = Summary(
        f"Estimate of {trace.title}",
        sections,
        found.verdict,
        found.converged,
        found.warnings,
        trace.record["notes"],
        _answers(found),
    )
    if with_plots:
        from calib.display.style import NARROW
        from calib.workflow.estimate import plots

        summary.picture = plots.fitted(trace, None, NARROW)
        if len(found.profiles()):
            sections.insert(1, Section("Profiles", figure=found.plot_profiles()))
        hint = "The band shows noise alone. It leaves out the uncertainty of the parameters."
        sections.append(Section("Fit", figure=found.plot_fit(), hint=hint, folded=True))
    return summary
