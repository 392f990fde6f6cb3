"""A fit: what ``Study.fit`` returns and ``open_run`` reads."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from calib.errors import DataError, warn
from calib.results.schema import for_arviz
from calib.results.store import (
    CHECKPOINT,
    FILES,
    read_trace,
)
from calib.results.trace import Trace
from calib.support.compat import inference_data
from calib.support.files import alone_in, check_folder, write_text
from calib.support.stamps import for_users

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from calib.definition import StudyDefinition
    from calib.forecasting.forecast import Forecast

_MOST_ROWS = 20


class Fit:
    """Posterior draws with their diagnostics, outputs and plots."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace

    def __repr__(self) -> str:
        return f"<Fit of {self._trace.title}. {self.verdict}>"

    def _repr_html_(self) -> str:
        from calib.display.summary import Section
        from calib.report.summary import main_parameters, opening

        shown, others = main_parameters(self._trace, _MOST_ROWS)
        more = [f"{len(shown)} of {len(shown) + others}; see summary()."] * (others > 0)
        return opening(self._trace, [Section("Parameters", more, shown)]).cell()

    @cached_property
    def idata(self) -> Any:
        """For ArviZ: a ``DataTree``, or an ``InferenceData`` under ArviZ 0.x.

        Its ``log_likelihood`` is pointwise and unweighted. A stochastic model's terms are not
        independent, so they are in ``one_step_ahead``, where leave-one-out does not find them.
        """
        return inference_data(for_arviz(self._trace))

    @property
    def outputs(self) -> xr.Dataset:
        """The model's outputs by ``sample``, date and strata, for up to 1,000 of the draws."""
        return for_users(self._trace.outputs)

    @property
    def converged(self) -> bool:
        """Whether the fit met every criterion of convergence. If not, `verdict` says why."""
        return bool(self._trace.record["converged"])

    @property
    def verdict(self) -> str:
        """Whether the fit converged, in plain words; if not, why and what to try."""
        return self._trace.verdict()

    @property
    def info(self) -> dict[str, Any]:
        """The settings, warnings, versions and timings that ``run.json`` holds."""
        return copy.deepcopy(self._trace.record)

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, SD, quantiles, ESS and R-hat."""
        return self._trace.summary.copy()

    def headlines(self) -> pd.DataFrame:
        """The figures that open the report: their quantiles, the days that they cover, and the
        quantiles of a peak's date."""
        from calib.results.headlines import table

        return table(self._trace)

    def contributions(self) -> pd.DataFrame:
        """Quantiles of each target's log-likelihood, as weighted in the fit."""
        return self._trace.contributions()

    def sensitivity(self) -> pd.DataFrame:
        """Power-scaling: how far each parameter moves if priors or likelihood get more weight.

        From 0.05 up, it is sensitive. A flat prior has no effect here, whatever its bounds do.
        """
        from calib.results.sensitivity import power_scaling

        table = power_scaling(self._trace)
        if table is None:
            raise DataError(
                "Prior sensitivity needs 100 or more draws by NUTS or DEMetropolisZ, with the "
                "priors' densities, which this run lacks. Fit it again."
            )
        return table

    def methods(self, form: str = "markdown") -> str:
        """What was run, in words and formulas, as "markdown" or "latex"."""
        from calib.report.page import methods_text

        return methods_text(self._trace, form)

    def forecast(
        self,
        until: Any,
        scenarios: Mapping[str, Any] | Sequence[str] | None = None,
        *,
        draws: int | None = None,
        seed: int | None = None,
        study: "StudyDefinition | None" = None,
        cores: int | None = None,
        scheduler: Any = None,
    ) -> "Forecast":
        """Forecast to the date ``until``, for the baseline and for each scenario.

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
        from calib.definition import chosen_sampler, problem_to_fit
        from calib.forecasting.forecast import Forecast
        from calib.forecasting.projection import project

        problem, name = None, self._trace.record["sampler"]["name"]
        if study is not None:
            problem = problem_to_fit(study, chosen_sampler(study, name))
        found = project(
            self._trace,
            until,
            scenarios,
            draws=draws,
            seed=seed,
            problem=problem,
            cores=cores,
            scheduler=scheduler,
        )
        warn(found.warnings)
        return Forecast(found)

    def plot_data(self) -> "Figure":
        """The observations, and the known inputs over time."""
        from calib.report import series

        return series.data(self._trace)

    def plot_fit(self, targets: Sequence[str] | None = None, *, log: bool = False) -> "Figure":
        """The data, with the model's expectation and the range of its predictions."""
        from calib.report import series

        return series.against_data(self._trace, targets, log)

    def plot_outputs(self, outputs: Sequence[str] | None = None) -> "Figure":
        """Outputs with their 50% and 95% bands, and any data; by default, those without strata."""
        from calib.report import series

        return series.outputs(self._trace, outputs)

    def plot_samples(self, outputs: Sequence[str] | None = None, count: int = 30) -> "Figure":
        """The outputs of single draws, which show shapes that the bands hide."""
        from calib.report import series

        return series.samples(self._trace, outputs, count)

    def plot_stacked(
        self, output: str, by: Sequence[str] | None = None, *, shares: bool = False
    ) -> "Figure":
        """An output stacked by stratum, for the most probable draw. ``by[0]`` sets the colour."""
        from calib.report import series

        return series.stacked(self._trace, output, by, shares)

    def plot_residuals(self, targets: Sequence[str] | None = None) -> "Figure":
        """Quantile residuals, which are standard normal and independent if the model is right."""
        from calib.report import series

        return series.residuals(self._trace, targets)

    def plot_inputs(self, inputs: Sequence[str] | None = None) -> "Figure":
        """Matrices and functions of time, with intervals where they are fitted."""
        from calib.report import inputs as plots

        return plots.inputs(self._trace, inputs)

    def plot_flows(self) -> "Figure":
        """A diagram of the compartments and the flows between them."""
        from calib.display import diagram
        from calib.report.page import described

        return diagram.flows(described(self._trace))

    def plot_prior_posterior(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Each parameter's prior and posterior, which shows how much the data changed it."""
        from calib.report import parameters as plots

        return plots.prior_and_posterior(self._trace, parameters)

    def plot_forest(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Medians and intervals, with a panel for each parameter and a row for each stratum."""
        from calib.report import parameters as plots

        return plots.forest(self._trace, parameters)

    def plot_pairs(self, parameters: Sequence[str] | None = None) -> "Figure":
        """The draws of each pair of parameters; by default, of the nine most correlated pairs."""
        from calib.report import parameters as plots

        return plots.pairs(self._trace, parameters)

    def plot_trace(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Each chain's draws in order. Chains that have converged overlap, and do not drift."""
        from calib.report import diagnostics

        return diagnostics.traces(self._trace, parameters)

    def plot_rank(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Each chain's ranks among all the draws. For chains that agree, these are even."""
        from calib.report import diagnostics

        return diagnostics.rank(self._trace, parameters)

    def plot_ess(self, parameters: Sequence[str] | None = None) -> "Figure":
        """The effective sample size at each quantile. Intervals need enough in the tails."""
        from calib.report import diagnostics

        return diagnostics.ess(self._trace, parameters)

    def plot_energy(self) -> "Figure":
        """NUTS's energies, and their changes. If the changes are far narrower, it misses tails."""
        from calib.report import diagnostics

        return diagnostics.energy(self._trace)

    def plot_predictive(self, targets: Sequence[str] | None = None) -> "Figure":
        """The distribution of each target's data, among those of simulated data."""
        from calib.report import diagnostics

        return diagnostics.predictive(self._trace, targets)

    def plot_loo_pit(self, targets: Sequence[str] | None = None) -> "Figure":
        """Where each observation ranks among predictions made without it. This should be even."""
        from calib.report import diagnostics

        return diagnostics.loo_pit(self._trace, targets)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the run folder, with its report."""
        from calib.report.page import write_run_folder

        folder = Path(folder)
        with alone_in(folder):
            check_folder(folder, (*FILES, *CHECKPOINT), overwrite)
            write_run_folder(self._trace, folder, own_checkpoint=False)
        return folder

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained page, replacing any file of that name."""
        from calib.report.page import render

        write_text(render(self._trace), Path(path))


def trace_of(fit: Fit) -> Trace:
    return fit._trace


def open_run(folder: str | PathLike[str]) -> Fit:
    """The fit that was saved in a run folder."""
    return Fit(read_trace(Path(folder)))
