"""A fit: what ``Study.fit`` returns and ``open_run`` reads."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from calib.compat import inference_data
from calib.errors import CalibWarning, DataError
from calib.inference.run import Run
from calib.inference.run_folder import (
    CHECKPOINT,
    FILES,
    forget_checkpoint,
    read_run,
    write_draws,
    write_record,
)
from calib.io.writing import alone_in, check_folder, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from calib.forecast import Forecast
    from calib.inference.blueprint import Blueprint
    from calib.study import Study

_MOST_ROWS = 20


class Fit:
    """Posterior draws with their diagnostics, outputs and plots."""

    def __init__(self, run: Run, blueprint: "Blueprint | None" = None) -> None:
        self._run = run
        self._blueprint = blueprint  # Only if the run cannot hold it as data.

    def __repr__(self) -> str:
        return f"<Fit of {self._run.title}. {self.verdict}>"

    def _repr_html_(self) -> str:
        from calib.report.summary import Section, Summary
        from calib.report.tables import parameter_table

        run, record = self._run, self._run.record
        table = parameter_table(run)
        shown = table[~run.is_step(table.index)].head(_MOST_ROWS)
        more = [f"{len(shown)} of {len(table)}; see summary()."] * (len(shown) < len(table))
        sections = [Section("Parameters", more, shown)]
        return Summary(
            run.title, sections, self.verdict, self.converged, record["warnings"], record["notes"]
        ).cell()

    @cached_property
    def idata(self) -> Any:
        """For ArviZ: a ``DataTree``, or an ``InferenceData`` under ArviZ 0.x.

        Its ``log_likelihood`` is pointwise and unweighted.
        """
        return inference_data(self._run.groups)

    @property
    def outputs(self) -> xr.Dataset:
        """The model's outputs by ``sample``, date and strata, for up to 1,000 of the draws."""
        return self._run.outputs

    @property
    def converged(self) -> bool:
        return bool(self._run.record["converged"])

    @property
    def verdict(self) -> str:
        """Whether the fit converged, in plain words; if not, why and what to try."""
        return self._run.verdict()

    @property
    def info(self) -> dict[str, Any]:
        """The settings, warnings, versions and timings that ``run.json`` holds."""
        return copy.deepcopy(self._run.record)

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, SD, quantiles, ESS and R-hat."""
        return self._run.summary.copy()

    def contributions(self) -> pd.DataFrame:
        """Quantiles of each target's log-likelihood, as weighted in the fit."""
        return self._run.contributions()

    def sensitivity(self) -> pd.DataFrame:
        """How far each parameter moves if the priors, or the likelihood, count a little more.

        From 0.05 up, it is sensitive. A flat prior has no effect here, whatever its bounds do.
        """
        from calib.analysis.sensitivity import power_scaling

        table = power_scaling(self._run)
        if table is None:
            raise DataError(
                "That takes 100 or more draws by NUTS or DEMetropolisZ, with the priors' "
                "densities, which this run lacks. Fit it again."
            )
        return table

    def methods(self, form: str = "markdown") -> str:
        """What was run, in words and formulas, as "markdown" or "latex"."""
        from calib.report.methods import written
        from calib.report.page import prior_draws

        self._described()
        return written(self._run.title, self._run.record, prior_draws(self._run), form)

    def _described(self) -> dict[str, Any]:
        if "methods" not in self._run.record:
            raise DataError(
                "This run does not describe its model. Fit it again, or use the study's own "
                "methods() and model.plot_flows()."
            )
        return self._run.record["methods"]

    def forecast(
        self,
        until: Any,
        scenarios: Mapping[str, Any] | Sequence[str] | None = None,
        *,
        draws: int | None = None,
        seed: int | None = None,
        study: "Study | None" = None,
        cores: int | None = None,
        scheduler: Any = None,
    ) -> "Forecast":
        """Run the draws on to the date ``until``: as they are, and under each scenario.

        Random walks go on with new steps, and inputs that have ended keep their last value.

        Parameters
        ----------
        scenarios
            By name, a `Change` or a list of them. Or a list of texts, as ``calib forecast`` takes
            them: ``"closure: r0 * 0.7 from 2021-01-04"``, or the name of one of the study's.
        draws
            By default, all whose outputs the fit has kept.
        seed
            For the new steps and the noise of observation. By default, the fit's.
        study
            The study that was fitted, for a run that does not hold its model.
        """
        from calib.analysis.projection import project
        from calib.analysis.retracing import require_same_study
        from calib.analysis.scenarios import as_scenarios
        from calib.forecast import Forecast
        from calib.inference.blueprint import Blueprint
        from calib.inference.plan import chosen_seed

        run, blueprint = self._run, self._blueprint
        if study is not None:
            study = study._plan(run.record["sampler"]["name"], 0)[0]
            require_same_study(run, study._problem, study._simulator())
            blueprint = Blueprint.of(study._problem)
        elif blueprint is None:
            if run.model is None:
                obstacle = run.record.get("model_not_stored")
                reason = f", which has {obstacle}" if obstacle else ""
                raise DataError(
                    f"This run does not hold its model{reason}. "
                    "Give the study that was fitted, with --study (study= in Python)."
                )
            blueprint = Blueprint.from_data(run.model)
        seed = chosen_seed(run.record["seed"] if seed is None else seed)
        given = as_scenarios(scenarios, run.record.get("scenarios", {}))
        where = {"cores": cores, "scheduler": scheduler}
        found = project(run, blueprint, until, given, draws=draws, seed=seed, **where)
        for message in found.warnings:
            warnings.warn(message, CalibWarning, stacklevel=2)
        return Forecast(found)

    def plot_data(self) -> "Figure":
        """The observations, and the known inputs over time."""
        from calib.report import series

        return series.data(self._run)

    def plot_fit(self, targets: Sequence[str] | None = None, *, log: bool = False) -> "Figure":
        """The data, with the model's expectation and the range of its predictions."""
        from calib.report import series

        return series.against_data(self._run, targets, log)

    def plot_outputs(self, outputs: Sequence[str] | None = None) -> "Figure":
        """Outputs with their 50% and 95% bands, and any data; by default, those without strata."""
        from calib.report import series

        return series.outputs(self._run, outputs)

    def plot_samples(self, outputs: Sequence[str] | None = None, count: int = 30) -> "Figure":
        """Single runs, whose shapes the bands hide."""
        from calib.report import series

        return series.samples(self._run, outputs, count)

    def plot_stacked(
        self, output: str, by: Sequence[str] | None = None, *, shares: bool = False
    ) -> "Figure":
        """An output in layers, in the most probable draw. The first of ``by`` sets the colour."""
        from calib.report import series

        return series.stacked(self._run, output, by, shares)

    def plot_residuals(self, targets: Sequence[str] | None = None) -> "Figure":
        """Quantile residuals, which are standard normal and independent if the model is right."""
        from calib.report import series

        return series.residuals(self._run, targets)

    def plot_inputs(self, inputs: Sequence[str] | None = None) -> "Figure":
        """Matrices and functions of time, with intervals where they are fitted."""
        from calib.report import inputs as plots

        return plots.inputs(self._run, inputs)

    def plot_flows(self) -> "Figure":
        """A diagram of the compartments and the flows between them."""
        from calib.report import diagram

        return diagram.flows(self._described())

    def plot_prior_posterior(self, parameters: Sequence[str] | None = None) -> "Figure":
        from calib.report import parameters as plots

        return plots.prior_and_posterior(self._run, parameters)

    def plot_trace(self, parameters: Sequence[str] | None = None) -> "Figure":
        from calib.report import parameters as plots

        return plots.trace(self._run, parameters)

    def plot_rank(self, parameters: Sequence[str] | None = None) -> "Figure":
        from calib.report import parameters as plots

        return plots.rank(self._run, parameters)

    def plot_pairs(self, parameters: Sequence[str] | None = None) -> "Figure":
        """The density of each pair of parameters; by default, of the nine most correlated pairs."""
        from calib.report import parameters as plots

        return plots.pairs(self._run, parameters)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the run folder, with its report."""
        folder = Path(folder)
        with alone_in(folder):
            check_folder(folder, (*FILES, *CHECKPOINT), overwrite)
            forget_checkpoint(folder)  # It is another fit's.
            self._write(folder)
        return folder

    def _write(self, folder: Path) -> None:
        """The draws come first, and ``run.json`` last, so a folder that has it is whole."""
        write_draws(self._run, folder)
        for form, name in (("markdown", "methods.md"), ("latex", "methods.tex")):
            if "methods" in self._run.record:
                write_text(self.methods(form), folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        try:
            self.write_report(folder / "report.html")
        finally:  # A fault in a plot must not cost the run.
            write_record(self._run, folder)

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained page, replacing any file of that name."""
        from calib.report.page import render

        write_text(render(self._run), Path(path))


def open_run(folder: str | PathLike[str]) -> Fit:
    """The fit that was saved in a run folder."""
    return Fit(read_run(Path(folder)))
