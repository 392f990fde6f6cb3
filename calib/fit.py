"""A fit: what ``Study.fit`` returns and ``open_run`` reads."""

import copy
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from calib.compat import inference_data
from calib.inference.run import Run
from calib.inference.run_folder import FILES, read_run, write_run
from calib.io.writing import check_folder, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Posterior draws with their diagnostics, outputs and plots."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def __repr__(self) -> str:
        return f"<Fit of {self._run.title}. {self.verdict}>"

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

    def plot_fit(self, targets: Sequence[str] | None = None) -> "Figure":
        """The data, with the model's expectation and the range of its predictions."""
        from calib.report import series

        return series.against_data(self._run, targets)

    def plot_outputs(self, outputs: Sequence[str] | None = None) -> "Figure":
        """Outputs with their 50% and 95% bands; by default, those without strata."""
        from calib.report import series

        return series.outputs(self._run, outputs)

    def plot_prior_posterior(self, parameters: Sequence[str] | None = None) -> "Figure":
        from calib.report import parameters as plots

        return plots.prior_and_posterior(self._run, parameters)

    def plot_trace(self, parameters: Sequence[str] | None = None) -> "Figure":
        from calib.report import parameters as plots

        return plots.trace(self._run, parameters)

    def plot_pairs(self, parameters: Sequence[str] | None = None) -> "Figure":
        """Draws of each pair of parameters; by default, of the six most correlated."""
        from calib.report import parameters as plots

        return plots.pairs(self._run, parameters)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the run folder, with its report."""
        folder = Path(folder)
        check_folder(folder, FILES, overwrite)
        write_run(self._run, folder)
        self.write_report(folder / "report.html")
        return folder

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained page, replacing any file of that name."""
        from calib.report.page import render

        write_text(render(self._run), Path(path))


def open_run(folder: str | PathLike[str]) -> Fit:
    """The fit that was saved in a run folder."""
    return Fit(read_run(Path(folder)))
