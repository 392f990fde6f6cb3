"""A comparison of candidates: what ``compare`` returns."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from calib.display.summary import Section, Summary
from calib.display.tables import intervals
from calib.errors import DataError, ModelError, listing, unknown, warn
from calib.fit import Fit, open_run, trace_of
from calib.results.loo import NOT_INDEPENDENT
from calib.support.files import label_synthetic, write_table, write_text, writing_to
from calib.workflow.backtest.backtest import Backtest, open_backtest, ranked
from calib.workflow.compare.answers import answers, headline_table
from calib.workflow.compare.candidates import Candidates
from calib.workflow.compare.estimates import FILES, EstimateComparison, open_estimate
from calib.workflow.estimate.estimate import STORED, Estimate, record_of_estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """Candidates' likelihood contributions, predictive scores and parameters."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates

    def __repr__(self) -> str:
        return f"<{self._candidates.title}. {self.verdict}>"

    def _repr_html_(self) -> str:
        return summary_of(self).cell()

    @property
    def verdict(self) -> str:
        """Which candidate is ahead, by what measure, and which cannot be told apart from it."""
        return self._candidates.verdict()

    @property
    def warnings(self) -> list[str]:
        """Why a score may not be valid."""
        return self._candidates.warnings()

    def summary(self) -> pd.DataFrame:
        """By run and target: quantiles of the log-likelihood, and leave-one-out scores.

        With a stochastic candidate there are no such scores, and each has an ``mc_error``.
        """
        return self._candidates.table.copy()

    def parameters(self) -> pd.DataFrame:
        """By parameter and run: the median and the 95% interval."""
        return self._candidates.parameters()

    def gains(self, against: str | None = None) -> pd.DataFrame:
        """Each run's mean log-likelihood minus one run's (by default the best), by date."""
        return self._candidates.gains(self._reference(against))

    def _reference(self, name: str | None) -> str:
        if name is not None and name not in self._candidates.runs:
            raise ModelError(unknown("run", name, self._candidates.runs))
        return self._candidates.best if name is None else name

    def plot_contributions(self) -> "Figure":
        """The posterior distributions of the total log-likelihood and of each target's part."""
        from calib.workflow.compare import plots

        return plots.contributions(self._candidates)

    def plot_scores(self) -> "Figure":
        """Each candidate's leave-one-out score less the best one's, with its standard error."""
        from calib.workflow.compare import plots

        if self._candidates.filtered:
            raise DataError(NOT_INDEPENDENT)
        return plots.scores(self._candidates)

    def plot_gains(self, against: str | None = None) -> "Figure":
        """The running sum of `gains`: where in time one candidate gains on another."""
        from calib.workflow.compare import plots

        return plots.gains(self._candidates, self._reference(against))

    def plot_parameters(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Each candidate's median and 95% interval, for these parameters or else the first few."""
        from calib.workflow.compare import plots

        return plots.parameters(self._candidates, parameters)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``comparison.csv`` and ``report.html``."""

        folder = Path(folder)
        with writing_to(folder, FILES, overwrite):
            write_table(self.summary().reset_index(), folder / FILES[0])
            write_text(summary_of(self, with_plots=True).page(), folder / FILES[1])
            label_synthetic(folder, self._candidates.synthetic)
        return folder


@overload
def compare(fits: Mapping[str, Backtest]) -> Backtest: ...
@overload
def compare(fits: Mapping[str, Estimate]) -> EstimateComparison: ...
@overload
def compare(fits: Mapping[str, Fit | str | PathLike[str]]) -> Comparison: ...
def compare(fits: Mapping[str, Any]) -> Comparison | Backtest | EstimateComparison:
    """Compare fits, or run folders, by name. All must have been fitted to the same data.

    Given back-tests or their folders instead, rank those by their forecasts. Given
    maximum-likelihood estimates or their folders, rank those by AIC.
    """
    if not isinstance(fits, Mapping):
        raise ModelError("Name the fits to compare, as in compare({'one': fit, 'other': folder}).")
    opened = {str(name): _opened(given) for name, given in fits.items()}
    backtests = {name: one for name, one in opened.items() if isinstance(one, Backtest)}
    runs = {name: trace_of(one) for name, one in opened.items() if isinstance(one, Fit)}
    estimates = {name: one for name, one in opened.items() if isinstance(one, dict)}
    kinds: dict[str, dict[str, Any]] = {
        "a back-test": backtests,
        "a fit": runs,
        "a maximum-likelihood estimate": estimates,
    }
    if len(held := [(listing(own), kind) for kind, own in kinds.items() if own]) > 1:
        raise DataError(f"{' holds '.join(held[0])} and {' '.join(held[1])}. Compare one kind.")
    comparison = (
        ranked(backtests)
        if backtests
        else EstimateComparison(estimates)
        if estimates
        else Comparison(Candidates(runs))
    )
    warn(comparison.warnings)
    return comparison


def _opened(given: Any) -> Fit | Backtest | dict[str, Any]:
    if isinstance(given, Fit | Backtest):
        return given
    if isinstance(given, Estimate):
        return record_of_estimate(given)
    if Path(given, STORED).exists():
        return open_estimate(Path(given))
    return open_backtest(Path(given)) if Path(given, "backtest.json").exists() else open_run(given)


def summary_of(comparison: Comparison, *, with_plots: bool = False) -> Summary:
    candidates, best = comparison._candidates, comparison._candidates.best
    contributions = Section(
        "Log-likelihood, median (95% interval)",
        table=intervals(candidates.table, "run", "target", 2),
        hint="The posterior distribution of each target's contribution, as weighted in each fit. "
        "Higher is a closer fit.",
    )
    scores = Section(
        "Leave-one-out" + ("" if candidates.loo_is_valid else " (not valid here)"),
        table=_scores(candidates),
        hint="Expected log predictive density, by Pareto-smoothed importance sampling. Higher is "
        f"better. Differences are from {best}.",
    )
    if candidates.filtered:
        errors = candidates.table["mc_error"].unstack(sort=False).map("{:.2f}".format)
        scores = Section("Monte Carlo error of the log-likelihood", [NOT_INDEPENDENT], errors)
        contributions.hint += (
            " Each observation is predicted one step ahead, from the earlier ones. A stochastic "
            "model's interval includes its filter's noise."
        )
    sections = [contributions, scores]
    picture = None
    if with_plots:
        from calib.workflow.compare import plots

        contributions.figure = comparison.plot_contributions()
        if not candidates.why_not_ranked:
            scores.figure = None if candidates.filtered else comparison.plot_scores()
            picture = plots.contributions(candidates, at_a_glance=True)
        scores.folded = not candidates.loo_is_valid
        figures = Section("Headline figures", table=headline_table(candidates))
        figures.hint = "Medians and 95% intervals. Where they agree, the choice matters little."
        gains = Section("Where in time", figure=comparison.plot_gains(), folded=True)
        gains.hint = (
            f"The mean log-likelihood less that of {best}, added up date by date. Where a line "
            "rises, that candidate gains."
        )
        table = intervals(candidates.parameters(), "parameter", "run")
        parameters = Section("Parameters", (), table, comparison.plot_parameters(), folded=True)
        parameters.hint = "The table has medians and central 95% intervals."
        said = [
            line
            for name, trace in candidates.runs.items()
            for line in (
                f"{name}: {trace.title}. {trace.verdict()}",
                *(f"Warning for {name}: {text}" for text in trace.record["warnings"]),
            )
        ]
        runs = Section("Runs, and their warnings", said, folded=True)
        sections = [figures, contributions, scores, gains, parameters, runs]
    warned = [name for name, trace in candidates.runs.items() if trace.record["warnings"]]
    return Summary(
        candidates.title,
        sections,
        comparison.verdict,
        bool(candidates.table["converged"].all()),
        comparison.warnings,
        candidates.data.notes(),
        answers(candidates),
        [f"The fits of {listing(warned)} have warnings of their own."] * bool(warned),
        picture,
    )


def _scores(candidates: Candidates) -> pd.DataFrame:
    totals = candidates.table.xs(candidates.total, level="target")
    labels = {
        "elpd_loo": "elpd",
        "elpd_se": "SE",
        "elpd_diff": "difference",
        "elpd_diff_se": "its SE",
    }
    labels["max_pareto_k"] = "largest Pareto k"
    return totals[list(labels)].map("{:.2f}".format).rename(columns=labels)
