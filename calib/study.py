"""A study: a model, its priors and its targets."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from calib.definition import (
    StudyDefinition,
    chosen_sampler,
    config_for,
    origin_of,
    problem_of,
    problem_to_fit,
    viewed,
    with_defaults,
)
from calib.errors import ModelError, warn
from calib.fit import Fit
from calib.inference.config import Config, SamplerSettings, configure
from calib.inference.mcmc.step_methods import NUTS
from calib.inference.resume import checkpointing, resumed_config
from calib.inference.runner import calibrate
from calib.model.symbols.calendar import as_date
from calib.posterior.forward_model import SolveResult, as_dataset, simulate
from calib.posterior.particle_filter import filter_table, filtered
from calib.posterior.problem import Metadata, Problem
from calib.posterior.pymc_model import to_pymc
from calib.results.record import record_of
from calib.results.stochastic_runs import simulate_runs
from calib.results.trace import Trace
from calib.support.seeds import chosen_seed
from calib.support.stamps import for_users
from calib.workflow.backtest.backtest import FILES as BACKTEST_FILES
from calib.workflow.backtest.backtest import Backtest
from calib.workflow.backtest.refitting import run_backtest
from calib.workflow.check.check import Check
from calib.workflow.check.preview import preview
from calib.workflow.estimate.estimate import Estimate
from calib.workflow.estimate.estimation import MaximumLikelihood, estimate
from calib.workflow.learning.batch import batch_in, earlier_settings
from calib.workflow.learning.stages import problem_with_lessons
from calib.workflow.locations.fits import FILES as LOCATION_FILES
from calib.workflow.locations.fits import LocationFits, chosen_codes, fit_locations, warnings_of
from calib.workflow.sbc.replicates import validate
from calib.workflow.sbc.validation import Validation

_EARLIER = "earlier"  # In a run folder, the fits that gave it priors.


class Study(StudyDefinition):
    """Checks that a model, priors and targets agree, and runs or fits them.

    Parameters
    ----------
    priors
        For each parameter, a PyMC distribution made with ``.dist(...)``, or a fixed value. A
        study that is only simulated may leave this out.
    targets
        Observations with their likelihoods, from ``calib.likelihoods``.
    notes
        What every reader of the results should know. They are shown with each fit.
    synthetic
        The data are simulated or invented. Every result is then labelled so.
    sources
        For any parameter, where its prior or value comes from. The methods cite them.
    defaults
        For any parameter with a prior, the value at which to simulate when none is given. Fits
        do not use them.
    stop_at_data
        Fits run the model only to the last day observed, and leave the rest to forecasts. This
        saves time if the model is slow and goes on long after its data.
    sampler
        What `fit` uses unless it is told: by default calib chooses, and says which.
    scenarios
        By name, changes written as for ``calib forecast --scenario``. Its runs then know them.
    with_likelihood
        For a study written for ABC, a function that returns the study which NUTS and
        DEMetropolisZ are to fit in its place.
    headlines
        The figures that open the report, such as ``"r0"``, ``"rt on 2021-01-04"``, ``"peak of
        infections"`` or ``"total of deaths from 2021-01-01 to 2021-03-31"``. By default calib
        chooses.
    """

    def __repr__(self) -> str:
        variant = f" ({self.variant})" if self.variant else ""
        return (
            f"<Study {self.name}{variant}: {self.model.n_states:,} states, "
            f"{len(self._problem.priors.names)} fitted parameters, {len(self.targets)} targets>"
        )

    def _repr_html_(self) -> str:
        from calib.model.notebook import study_cell

        return study_cell(*self._described())

    def _described(self) -> tuple[str, dict[str, Any]]:
        problem = problem_of(self)
        record = record_of(problem)
        return problem.metadata.title, record | {"notes": self.notes + record["notes"]}

    def methods(self, form: str = "markdown") -> str:
        """The model, priors and targets in words and formulas, as "markdown" or "latex"."""
        from calib.display.methods import written

        return written(*self._described(), {}, form)

    @property
    def locations(self) -> dict[str, str]:
        """The names of those in the study file's ``[locations]``, by code."""
        return dict(origin_of(self).locations)

    def at(self, location: str) -> "Study":
        """The study of one of its `locations`. A study with locations is first of their total."""
        other: Study = viewed(self, location=location)
        return other

    def as_of(self, date: Any) -> "Study":
        """The study file with its data as they were known on a day, and nothing dated later."""
        other: Study = viewed(self, as_of=as_date(date, "as_of"), season=None)
        return other

    def _solve(self, params: Mapping[str, Any] | None, seed: int | None = None) -> SolveResult:
        return simulate(self._problem, with_defaults(self, params), chosen_seed(seed))

    def simulate(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        runs: int | None = None,
        cores: int | None = None,
        scheduler: Any = None,
    ) -> xr.Dataset:
        """The outputs by date and strata. ``params`` may override fixed values and defaults.

        For a stochastic model, ``seed`` picks the run. With ``runs`` it picks that many, along the
        dimension ``run``; see `fit` for where they are computed.
        """
        problem, seed = self._problem, chosen_seed(seed)
        if runs is None:
            outputs = as_dataset(problem, self._solve(params, seed).outputs)
        else:
            outputs = simulate_runs(
                problem, with_defaults(self, params), seed, runs, cores, scheduler
            )
        drawn = {"seed": seed} if problem.system.is_stochastic else {}
        return for_users(outputs).assign_attrs(
            Metadata(synthetic=self.synthetic, notes=self.notes).attributes | drawn
        )

    def log_likelihood(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        particles: int | None = None,
    ) -> dict[str, float]:
        """Each target's contribution, as weighted in a fit.

        For a `stochastic` model, these add up to the estimate of a `particle_filter`.
        """
        problem = self._problem
        if particles is not None or (problem.system.chance and problem.terms):
            parts = filtered(problem, with_defaults(self, params), particles, chosen_seed(seed))
            return {term.name: float(np.nansum(pointwise)) for term, pointwise, _ in parts}
        pairs = zip(self._problem.terms, self._solve(params, seed).pointwise, strict=True)
        return {term.name: float(term.weighted(pointwise).sum()) for term, pointwise in pairs}

    def particle_filter(
        self,
        params: Mapping[str, Any] | None = None,
        *,
        particles: int | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """For a `stochastic` model, each observation's ``log_likelihood`` given those before it,
        and the ``effective_particles`` that it leaves, of 10,000 by default.

        The exponential of the sum is an unbiased estimate of the likelihood. Where no particle is
        left, the term is minus infinity, later ones are NaN, and a warning names the observation.
        """
        values = with_defaults(self, params)
        return filter_table(filtered(self._problem, values, particles, chosen_seed(seed)))

    def errors(
        self, params: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> dict[str, float]:
        """The mean squared log error of each ``LogError`` target."""
        pairs = zip(self._problem.terms, self._solve(params, seed).modelled, strict=True)
        found = {
            t.name: t.target.error(t.observed, **t.arguments(modelled)) for t, modelled in pairs
        }
        return {name: error for name, error in found.items() if error is not None}

    def predict(
        self, params: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> dict[str, xr.DataArray]:
        """One draw of each target's observations from its likelihood: simulated data."""
        rng, drawn = np.random.default_rng(seed), {}
        result = self._solve(params, int(rng.spawn(1)[0].integers(2**52)))
        for term, modelled in zip(self._problem.terms, result.modelled, strict=True):
            coords = {"date": term.dates, **{dim: ("date", v) for dim, v in term.strata.items()}}
            values = np.asarray(term.target.draw(rng, **term.arguments(modelled)), dtype=float)
            drawn[term.name] = for_users(xr.DataArray(values, coords, "date", term.name))
        return drawn

    def to_pymc(self) -> pm.Model:
        """A plain PyMC model, in which each target is an observed variable.

        A weighted or averaged target's log density carries its weight, and the deterministic
        ``<name>_unweighted`` holds its terms without, always for the study's own observations. A
        solve that fails has a density of zero. There are gradients, but no second derivatives.
        """
        self._problem.priors.require_complete()
        if self._problem.system.chance:
            raise ModelError("A stochastic model has no density for PyMC. Fit it by 'pmmh'.")
        if self._problem.system.has_simulator:
            raise ModelError("A stochastic simulator has no density for PyMC. Fit it by 'abc-smc'.")
        warn([*self._problem.warnings, *self._unlearnt()])
        return to_pymc(self._problem)

    def _unlearnt(self) -> list[str]:
        text = (
            "This uses the priors as written. A fit replaces some of them by what it learns from "
            "earlier seasons or from the total of all locations."
        )
        return [text] * origin_of(self).learns

    def _prepared(self, sampler: Any, seed: int | None, **settings: Any) -> tuple[Problem, Config]:
        warn(self._unlearnt())
        config = config_for(self, sampler, seed, **settings)
        return problem_to_fit(self, config.sampler), config

    def check(
        self,
        sampler: str | SamplerSettings | None = None,
        *,
        seed: int | None = None,
        chains: int = Config.chains,
        draws: int | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> Check:
        """Preview a fit: the data as read, the priors' predictions, and the time it will take."""
        settings = {"chains": chains, "draws": draws, "cores": cores, "progress": progress}
        return Check(preview(*self._prepared(sampler, seed, **settings)))

    def fit(
        self,
        sampler: str | SamplerSettings | None = None,
        *,
        seed: int | None = None,
        chains: int | None = None,
        draws: int | None = None,
        cores: int | None = None,
        max_draws: int | None = None,
        max_minutes: float | None = None,
        progress: bool = True,
        scheduler: Any = None,
        out: str | PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> Fit:
        """Sample the posterior. A fit that has not converged is returned with a warning.

        Parameters
        ----------
        sampler
            "nuts", "emulated-nuts", "pymc-nuts", "demetropolisz", "pmmh", "abc" or "abc-smc", or
            one of their classes' objects.
        seed
            The same seed gives the same draws on any number of cores. By default one is chosen,
            and recorded.
        chains
            4 by default.
        draws
            In each chain. By default, sampling goes on until R-hat is at most 1.01 and bulk and
            tail ESS are at least 400, or until ``max_draws`` a chain (10,000) or ``max_minutes``
            (60) is spent. For ABC, how many to try.
        cores
            Processes to use. By default, one for each chain, as far as the machine allows.
        scheduler
            The address of a Dask scheduler, or a Dask client, whose workers do the work instead.
        out
            A run folder. The fit checkpoints to it as it goes, and is saved there.
        resume
            Continue the fit in ``out``, with the draws that it would have had unbroken. Settings
            that are left out stay as they were. More ``draws`` extend a finished fit.
        """
        settings = {"chains": chains, "draws": draws, "cores": cores, "scheduler": scheduler}
        settings |= {"max_draws": max_draws, "max_minutes": max_minutes, "progress": progress}
        if out is not None:
            trace = self._fit_into(Path(out), resume, overwrite, sampler, seed, settings)
        elif resume:
            raise ModelError("Say which fit to resume: give its run folder as out=.")
        else:
            config = config_for(self, sampler, seed, **settings)
            trace = calibrate(problem_with_lessons(self, config), config)
        fit = Fit(trace)
        warn([fit.verdict] * (not fit.converged) + trace.record["warnings"])
        return fit

    def _fit_into(
        self,
        folder: Path,
        resume: bool,
        overwrite: bool,
        sampler: Any,
        seed: int | None,
        settings: dict[str, Any],
    ) -> Trace:
        from calib.report.page import write_run_folder

        with checkpointing(folder, resume, overwrite) as checkpoint:
            if checkpoint.earlier:
                is_same = sampler is None or str(sampler).lower() == checkpoint.earlier["sampler"]
                given = None if is_same else chosen_sampler(self, sampler)
                config = resumed_config(checkpoint, given, seed, settings)
            else:
                given_now = {"sampler": sampler, "seed": seed, **settings}
                stored = earlier_settings(folder / _EARLIER, given_now) if resume else {}
                config = config_for(self, **given_now | stored)
            problem = problem_with_lessons(self, config, folder / _EARLIER, resume)
            trace = calibrate(problem, config, checkpoint)
            write_run_folder(trace, folder, trace.record["sampler"]["cores"], config.scheduler)
        return trace

    def estimate(
        self,
        profile: str | Sequence[str] | None = None,
        *,
        starts: int | None = None,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        scheduler: Any = None,
    ) -> Estimate:
        """Maximum likelihood. The priors give only each parameter's range, and the starts.

        Parameters
        ----------
        profile
            The parameters, or outputs such as R0, that get 95% profile intervals; or "all".
        starts
            By default 24, or 12 if a solve is costly. For the other keywords, see `fit`.
        """
        config = configure(
            MaximumLikelihood(), seed, cores=cores, progress=progress, scheduler=scheduler
        )
        found = Estimate(estimate(problem_to_fit(self, NUTS()), config, profile, starts))
        warn([found.verdict] * (not found.converged) + found.warnings)
        return found

    def fit_locations(
        self,
        locations: Sequence[str] | None = None,
        *,
        sampler: str | SamplerSettings | None = None,
        seed: int | None = None,
        out: str | PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        **settings: Any,
    ) -> LocationFits:
        """Fit each of the `locations` with these codes, or all. A failure does not stop the rest.

        The keywords are those of `fit`. With ``resume``, a location is fitted again only if it
        has no fit in ``out``, or if anything that its fit depends on has changed.
        """
        codes, given = chosen_codes(self, locations), {"sampler": sampler, "seed": seed, **settings}
        with batch_in(out, LOCATION_FILES, self, given, resume, overwrite) as batch:
            fits = fit_locations(self, codes, batch)
        warn(warnings_of(fits))
        return fits

    def backtest(
        self,
        cutoffs: int | Sequence[Any] = 4,
        days: int | None = None,
        *,
        sampler: str | SamplerSettings | None = None,
        seed: int | None = None,
        locations: Sequence[str] | None = None,
        out: str | PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        **settings: Any,
    ) -> Backtest:
        """Fit to the data up to each cut-off, forecast ``days`` on, and score the forecasts.

        ``days`` is by default 28, or two periods if an observation covers more than that.
        ``cutoffs`` are the last days of data that each fit sees; or how many to spread over the
        second half of the data. If a study file's data have versions, a cut-off is the day on
        which the forecast is made. ``locations`` are codes, by default all that the study has.

        Further keywords are those of `fit`. In ``out`` each fit is kept as it ends, so that
        ``resume`` repeats none.
        """
        codes = chosen_codes(self, locations) if self.locations or locations is not None else []
        given = {"sampler": sampler, "seed": seed, **settings}
        with batch_in(out, BACKTEST_FILES, self, given, resume, overwrite) as batch:
            result = run_backtest(self, batch, cutoffs, days, codes)
            if batch.folder:
                result.save(batch.folder, overwrite=True)
        warn(result.warnings)
        return result

    def validate(
        self,
        replicates: int = 200,
        *,
        truth: "Study | None" = None,
        sampler: str | SamplerSettings | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> Validation:
        """Draw from the priors, simulate data and fit them, to see if the intervals hold the truth.

        ``truth`` is another study to simulate from, which shows what a wrong assumption would do.
        Further keywords are those of `fit`, except for the folder's.
        """
        problem, config = self._prepared(sampler, seed, **settings)
        source = (
            problem if truth is None or truth is self else problem_to_fit(truth, config.sampler)
        )
        result = validate(problem, source, config, replicates)
        warn([result.verdict] * (not result.passed) + result.warnings)
        return result
