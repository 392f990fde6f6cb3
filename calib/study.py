"""A study: a model, its priors and its targets."""

import platform
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import calib
from calib.errors import CalibWarning, ModelError, unknown
from calib.fit import Fit
from calib.inference.abc.sampler import ABC
from calib.inference.config import AnySampler, Config, as_sampler, chosen_seed
from calib.inference.resume import fit_into
from calib.inference.runner import calibrate
from calib.model.model import Model
from calib.model.symbols.scope import days_ahead
from calib.model.system.serialise_graph import NotStorable
from calib.ode.options import Solver
from calib.posterior.forward_model import ForwardModel, SolveResult, as_dataset, simulate
from calib.posterior.priors import is_distribution, numbers_in
from calib.posterior.problem import Problem
from calib.posterior.pymc_model import to_pymc
from calib.posterior.terms import Likelihood
from calib.results.metadata import record_of
from calib.results.saved_model import SavedModel
from calib.results.stochastic_runs import ensemble
from calib.results.trace import Trace
from calib.support.fingerprint import fingerprint
from calib.workflow.backtest.backtest import Backtest, run_backtest
from calib.workflow.check.check import Check
from calib.workflow.check.preview import preview
from calib.workflow.sbc.validation import Validation, validate

_PACKAGES = ("pymc", "pytensor", "arviz", "numpy", "scipy", "pandas", "xarray", "numba", "llvmlite")


class Study:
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
        What `fit` uses unless it is told: by default NUTS, or ABC-SMC for a stochastic model.
    scenarios
        By name, changes written as for ``calib forecast --scenario``. Its runs then know them.
    with_likelihood
        For a study written for ABC, a function that returns the study which NUTS and
        DEMetropolisZ are to fit in its place.
    """

    def __init__(
        self,
        model: Model,
        priors: Mapping[str, Any] | None = None,
        targets: Sequence[Likelihood] = (),
        *,
        name: str = "study",
        notes: Sequence[str] = (),
        synthetic: bool = False,
        solver: Solver | None = None,
        sources: Mapping[str, str] | None = None,
        defaults: Mapping[str, Any] | None = None,
        stop_at_data: bool = False,
        sampler: str | AnySampler | None = None,
        scenarios: Mapping[str, str] | None = None,
        with_likelihood: "Callable[[], Study] | None" = None,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"A Study takes a calib.Model first, not a {type(model).__name__}.")
        self.model, self.name, self.synthetic = model, name, synthetic
        self.notes = [notes] if isinstance(notes, str) else list(notes)
        self.priors = dict(priors or {})
        self.targets = [targets] if isinstance(targets, Likelihood) else list(targets)
        self.solver = solver or Solver()
        self.sampler = None if sampler is None else as_sampler(sampler)
        self.scenarios = dict(scenarios or {})
        self._with_likelihood = with_likelihood
        self.stop_at_data = stop_at_data
        self._end: pd.Timestamp | None = None
        self.variant: str | None = None
        self.options: dict[str, Any] = {}
        self._warnings: list[str] = []
        self._input_hashes: dict[str, str] = {}
        self._built_from = ""
        if self._problem.terms or priors is not None:
            self._problem.priors.require_complete()
        self.sources, self.defaults = dict(sources or {}), dict(defaults or {})
        known = self._problem.priors.parameters
        for kind, names in (("source", self.sources), ("default", self.defaults)):
            for name in names:
                if name not in known:
                    raise ModelError(
                        f"A {kind} is for no parameter. {unknown('parameter', name, known)}"
                    )
        self._problem.priors.values(self.defaults)  # A bad one is refused where it was written.
        self._as_written = self._built_from, self._kept

    def __repr__(self) -> str:
        variant = f" ({self.variant})" if self.variant else ""
        return (
            f"<Study {self.name}{variant}: {self.model.n_states:,} states, "
            f"{len(self._problem.priors.names)} fitted parameters, {len(self.targets)} targets>"
        )

    def _content(self) -> tuple[str, list[Any]]:
        """A fingerprint of all that can be edited, and the objects that it knows by identity.

        Those cannot change but for the arrays in a prior, and must be kept so that no other object
        takes their place in memory.
        """
        flows = self.model._flows
        kept = [flows, *flows.stores.values(), *flows.transfers, *self.model._outputs.values()]
        targets = [t for t in self.targets if isinstance(t, Likelihood)]
        kept += [*self.targets, *(target.output for target in targets)]
        kept += filter(is_distribution, self.priors.values())
        priors = {n: numbers_in(p) if is_distribution(p) else p for n, p in self.priors.items()}
        roles = [own and sorted(s.name for s in own) for own in (flows.infected, flows.susceptible)]
        settings = [repr(self.solver), roles, [target._settings() for target in targets]]
        return fingerprint(str(list(map(id, kept))), priors, settings), kept

    @property
    def _problem(self) -> Problem:
        """Built again if the model, priors, targets or solver have changed, as in a notebook."""
        content, kept = self._content()
        if content != self._built_from:
            self._checked = Problem(self.model, self.priors, self.targets, self.solver, self._end)
            self._built_from, self._kept = content, kept
            self._compiled: ForwardModel | None = None
        return self._checked

    def _simulator(self) -> ForwardModel:
        problem = self._problem
        self._compiled = self._compiled or ForwardModel(problem)
        return self._compiled

    @property
    def _attributes(self) -> dict[str, str]:
        """What travels with arrays of results."""
        attributes = {"data": "synthetic"} if self.synthetic else {}
        return attributes | ({"notes": " ".join(self.notes)} if self.notes else {})

    def _repr_html_(self) -> str:
        from calib.model.notebook import study_cell

        return study_cell(self._title, self._record())

    @property
    def _title(self) -> str:
        return (
            "SYNTHETIC: " * self.synthetic + self.name + f" ({self.variant})" * bool(self.variant)
        )

    def _record(self) -> dict[str, Any]:
        record = record_of(self._problem, self.sources)
        return record | {"notes": self.notes + record["notes"]}

    def methods(self, form: str = "markdown") -> str:
        """The model, priors and targets in words and formulas, as "markdown" or "latex"."""
        from calib.display.methods import written

        return written(self._title, self._record(), {}, form)

    def _given(self, params: Mapping[str, Any] | None) -> dict[str, Any]:
        """A parameter that has been fixed keeps that value, whatever its default."""
        fixed = self._problem.priors.fixed
        defaults = {name: value for name, value in self.defaults.items() if name not in fixed}
        return defaults | dict({} if params is None else params)

    def _solve(self, params: Mapping[str, Any] | None, seed: int | None = None) -> SolveResult:
        return simulate(self._problem, self._simulator(), self._given(params), chosen_seed(seed))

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
            outputs = ensemble(
                problem, self._simulator(), self._given(params), seed, runs, cores, scheduler
            )
        drawn = {"seed": seed} if problem.system.is_stochastic else {}
        return outputs.assign_attrs(self._attributes | drawn)

    def log_likelihood(
        self, params: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> dict[str, float]:
        """Each target's contribution, as weighted in a fit."""
        pairs = zip(self._problem.terms, self._solve(params, seed).pointwise, strict=True)
        return {term.name: float(term.weighted(pointwise).sum()) for term, pointwise in pairs}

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
            drawn[term.name] = xr.DataArray(values, coords, "date", term.name)
        return drawn

    def to_pymc(self) -> pm.Model:
        """A plain PyMC model, in which each target is an observed variable.

        A weighted or averaged target's log density carries its weight, and the deterministic
        ``<name>_unweighted`` holds its terms without. A solve that fails has a density of zero.
        """
        self._problem.priors.require_complete()
        if self._problem.system.is_stochastic:
            raise ModelError("A stochastic simulator has no density for PyMC. Fit it by 'abc-smc'.")
        for message in self._problem.warnings:
            warnings.warn(message, CalibWarning, stacklevel=2)
        return to_pymc(self._problem)

    def _sampler(self, sampler: Any) -> AnySampler:
        """The study's own sampler also answers to its name."""
        usual = self.sampler or as_sampler(
            "abc-smc" if self._problem.system.is_stochastic else "nuts"
        )
        chosen = usual if sampler is None else as_sampler(sampler)
        return usual if isinstance(sampler, str) and chosen.name == usual.name else chosen

    def _plan(self, sampler: Any, seed: int | None, **settings: Any) -> "tuple[Study, Config]":
        """The study that this sampler fits, and how."""
        chosen = self._sampler(sampler)
        if isinstance(chosen, ABC) and settings.get("draws") is not None:
            chosen = replace(chosen, draws=settings["draws"])
        study = self
        if self._with_likelihood and not isinstance(chosen, ABC):
            if self._content()[0] != self._as_written[0]:
                raise ModelError(
                    f"{chosen.name!r} fits another form of this study, which would lack your "
                    "edits. Load the form with a likelihood and edit that, or fit this one by ABC."
                )
            study = self._with_likelihood()
            study.name, study.variant = self.name, self.variant
            study.options = self.options | study.options
        if study.stop_at_data:
            study = study._to_the_last_observation()
        return study, Config(chosen, chosen_seed(seed), **settings)

    def _to_the_last_observation(self) -> "Study":
        problem, shorter = self._problem, copy(self)
        if problem.terms:
            ahead = days_ahead(problem.system.defined, problem.system.values)
            days = max(int(term.last_days.max()) for term in problem.terms) + 1 + ahead
            if days < problem.calendar.days:
                shorter._end, shorter._built_from = problem.calendar.dates[days - 1], ""
        return shorter

    def check(
        self,
        sampler: str | AnySampler | None = None,
        *,
        seed: int | None = None,
        chains: int = 4,
        draws: int | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> Check:
        """Look before fitting: the data, the priors' predictions, and the time it will take."""
        study, config = self._plan(
            sampler, seed, chains=chains, draws=draws, cores=cores, progress=progress
        )
        found = preview(study._problem, study._simulator, study.sources, config)
        study._identify(found.trace)
        return Check(found, {t.name: str(t.read) for t in study._problem.terms if t.read})

    def fit(
        self,
        sampler: str | AnySampler | None = None,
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
            "nuts", "demetropolisz", "abc" or "abc-smc", or one of their classes' objects.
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
        given = {key: value for key, value in settings.items() if value is not None}
        if out is not None:
            fit = fit_into(
                Path(out), self, sampler, seed, given, resume=resume, overwrite=overwrite
            )
        elif resume:
            raise ModelError("Say which fit to resume: give its run folder as out=.")
        else:
            study, config = self._plan(sampler, seed, **given)
            fit = study._fitted(study._problem, study._simulator, config)
        if not fit.converged:
            warnings.warn(fit.verdict, CalibWarning, stacklevel=2)
        for message in fit._trace.record["warnings"]:
            warnings.warn(message, CalibWarning, stacklevel=2)
        return fit

    def backtest(
        self,
        cutoffs: int | Sequence[Any] = 4,
        days: int = 28,
        *,
        sampler: str | AnySampler | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> Backtest:
        """Fit to the data up to each cut-off, forecast ``days`` on, and score the forecasts.

        ``cutoffs`` are the last days of data that each fit sees; or how many to spread over the
        second half of the data. Further keywords are those of `fit`, except for the folder's.
        """
        study, config = self._plan(sampler, seed, **settings)
        result = run_backtest(study, config, cutoffs, days)
        for message in result.warnings:
            warnings.warn(message, CalibWarning, stacklevel=2)
        return result

    def validate(
        self,
        replicates: int = 200,
        *,
        truth: "Study | None" = None,
        sampler: str | AnySampler | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> Validation:
        """Draw from the priors, simulate data and fit them, to see if the intervals hold the truth.

        ``truth`` is another study to simulate from, which shows what a wrong assumption would do.
        Further keywords are those of `fit`, except for the folder's.
        """
        study, config = self._plan(sampler, seed, **settings)
        source = study if truth is None else truth._plan(config.sampler, seed)[0]
        result = validate(study, source, config, replicates)
        for message in [result.verdict] * (not result.passed) + result.warnings:
            warnings.warn(message, CalibWarning, stacklevel=2)
        return result

    def _fitted(
        self, problem: Problem, simulator: Callable[[], ForwardModel], config: Config
    ) -> Fit:
        trace = calibrate(problem, simulator, self.sources, config)
        self._identify(trace)
        saved_model = SavedModel.of(problem)
        try:
            trace.model = saved_model.to_data()
        except NotStorable as obstacle:
            trace.record["model_not_stored"] = str(obstacle)
            return Fit(trace, saved_model)
        return Fit(trace)

    def _identify(self, trace: Trace) -> None:
        versions = {"calib": calib.__version__, "python": platform.python_version()}
        identity: dict[str, Any] = {
            "study": self.name,
            "variant": self.variant,
            "options": self.options,
        }
        identity |= {"synthetic": self.synthetic, "scenarios": self.scenarios}
        trace.record = identity | trace.record
        approximate = {"posterior": "approximate (ABC)"} if trace.approximate else {}
        for dataset in (*trace.groups.values(), trace.outputs):
            dataset.attrs |= self._attributes | approximate
        trace.record["input_hashes"] |= self._input_hashes
        trace.record["warnings"] = self._warnings + trace.record["warnings"]
        trace.record["notes"] = self.notes + trace.record["notes"]
        trace.record["versions"] = versions | {package: version(package) for package in _PACKAGES}
