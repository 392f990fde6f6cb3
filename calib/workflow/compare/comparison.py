"""A comparison of candidates: what ``compare`` returns."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from calib.errors import CalibWarning, DataError, ModelError, listing, unknown
from calib.fit import Fit, open_run
from calib.support.files import label_synthetic, write_table, write_text, writing_to
from calib.workflow.backtest.backtest import Backtest, open_backtest, ranked
from calib.workflow.compare.candidates import Candidates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("comparison.csv", "report.html")


class Comparison:
    """Candidates' likelihood contributions, predictive scores and parameters."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates

    def __repr__(self) -> str:
        return f"<{self._candidates.title}. {self.verdict}>"

    def _repr_html_(self) -> str:
        from calib.display.summary import Section, Summary
        from calib.report.tables import intervals, score_table

        candidates = self._candidates
        valid = "" if candidates.loo_is_valid else " (not valid here)"
        sections = [
            Section(
                "Log-likelihood, median (95% interval)",
                table=intervals(candidates.table, "run", "target", 2),
            ),
            Section(f"Leave-one-out{valid}", table=score_table(candidates)),
        ]
        sound = bool(candidates.table["converged"].all())
        return Summary(candidates.title, sections, self.verdict, sound, self.warnings).cell()

    @property
    def verdict(self) -> str:
        """Which candidate is ahead, by what measure, and which cannot be told apart from it."""
        return self._candidates.verdict()

    @property
    def warnings(self) -> list[str]:
        """Why a score may not be valid."""
        return self._candidates.warnings()

    def summary(self) -> pd.DataFrame:
        """By run and target: quantiles of the log-likelihood, and leave-one-out scores."""
        return self._candidates.table.copy()

    def parameters(self) -> pd.DataFrame:
        """By parameter and run: the median and the 95% interval."""
        return self._candidates.parameters()

    def gains(self, against: str | None = None) -> pd.DataFrame:
        """By target and date: each run's mean log-likelihood less one's, by default the best."""
        return self._candidates.gains(self._reference(against))

    def _reference(self, name: str | None) -> str:
        if name is not None and name not in self._candidates.runs:
            raise ModelError(unknown("run", name, self._candidates.runs))
        return self._candidates.best if name is None else name

    def plot_contributions(self) -> "Figure":
        """The posterior distributions of the total log-likelihood and of each target's part."""
        from calib.workflow.compare import plots

        return plots.contributions(self._candidates)

    def plot_gains(self, against: str | None = None) -> "Figure":
        """The running sum of `gains`: where in time one candidate gains on another."""
        from calib.workflow.compare import plots

        return plots.gains(self._candidates, self._reference(against))

    def plot_parameters(self, parameters: Sequence[str] | None = None) -> "Figure":
        from calib.workflow.compare import plots

        return plots.parameters(self._candidates, parameters)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write ``comparison.csv`` and ``report.html``."""
        from calib.report.page import render_comparison

        folder = Path(folder)
        with writing_to(folder, FILES, overwrite):
            write_table(self.summary().reset_index(), folder / FILES[0])
            write_text(render_comparison(self._candidates), folder / FILES[1])
            label_synthetic(folder, self._candidates.synthetic)
        return folder


@overload
def compare(fits: Mapping[str, Backtest]) -> Backtest: ...
@overload
def compare(fits: Mapping[str, Fit | str | PathLike[str]]) -> Comparison: ...
def compare(fits: Mapping[str, Any]) -> Comparison | Backtest:
    """Compare fits, or run folders, by name. All must have been fitted to the same data.

    Given back-tests or their folders instead, rank those by their forecasts.
    """
    if not isinstance(fits, Mapping):
        raise ModelError("Name the fits to compare, as in compare({'one': fit, 'other': folder}).")
    opened = {str(name): _opened(given) for name, given in fits.items()}
    backtests = {name: one for name, one in opened.items() if isinstance(one, Backtest)}
    runs = {name: one._trace for name, one in opened.items() if isinstance(one, Fit)}
    if backtests and runs:
        raise DataError(
            f"{listing(backtests)} holds a back-test and {listing(runs)} a fit. Compare one kind."
        )
    comparison = ranked(backtests) if backtests else Comparison(Candidates(runs))
    for message in comparison.warnings:
        warnings.warn(message, CalibWarning, stacklevel=2)
    return comparison


def _opened(given: Any) -> Fit | Backtest:
    if isinstance(given, Fit | Backtest):
        return given
    return open_backtest(Path(given)) if Path(given, "backtest.json").exists() else open_run(given)
