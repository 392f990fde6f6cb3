"""A study: a model, its priors and its targets."""

import platform
import secrets
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import calib
from calib.engine.solver import Solver
from calib.errors import CalibWarning, ModelError
from calib.fit import Fit
from calib.inference.calibration import Plan, calibrate
from calib.inference.problem import Problem
from calib.inference.pymc_model import to_pymc
from calib.inference.samplers import NUTS, DEMetropolisZ, as_sampler
from calib.inference.simulation import Result, Simulator, as_dataset, simulate
from calib.inference.terms import Likelihood
from calib.model.model import Model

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
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"A Study takes a calib.Model first, not a {type(model).__name__}.")
        self.model, self.name, self.synthetic = model, name, synthetic
        self.notes = [notes] if isinstance(notes, str) else list(notes)
        self.priors = dict(priors or {})
        self.targets = [targets] if isinstance(targets, Likelihood) else list(targets)
        self.solver = solver or Solver()
        self.variant: str | None = None
        self.options: dict[str, Any] = {}
        self._input_hashes: dict[str, str] = {}
        self._built_from: list[Any] = []
        if self._problem.terms or priors is not None:
            self._problem.priors.require_complete()

    def __repr__(self) -> str:
        variant = f" ({self.variant})" if self.variant else ""
        return (
            f"<Study {self.name}{variant}: {self.model.n_states:,} states, "
            f"{len(self._problem.priors.names)} fitted parameters, {len(self.targets)} targets>"
        )

    @property
    def _problem(self) -> Problem:
        """Built again if the model, priors, targets or solver have changed, as in a notebook."""
        flows = self.model._flows
        parts = [self.solver, *self.priors, *self.priors.values(), *self.targets]
        parts += [*flows.stores.values(), *flows.transfers, *self.model._outputs.values()]
        if list(map(id, parts)) != list(map(id, self._built_from)):
            self._checked = Problem(self.model, self.priors, self.targets, self.solver)
            self._built_from = parts
            self._compiled: Simulator | None = None
        return self._checked

    def _simulator(self) -> Simulator:
        problem = self._problem
        self._compiled = self._compiled or Simulator(problem)
        return self._compiled

    @property
    def _attributes(self) -> dict[str, str]:
        """What travels with arrays of results."""
        attributes = {"data": "synthetic"} if self.synthetic else {}
        return attributes | ({"notes": " ".join(self.notes)} if self.notes else {})

    def _run(self, params: Mapping[str, Any] | None) -> Result:
        return simulate(self._problem, self._simulator(), {} if params is None else params)

    def simulate(self, params: Mapping[str, Any] | None = None) -> xr.Dataset:
        """The outputs by date and strata. ``params`` may also override fixed values."""
        outputs = as_dataset(self._problem, self._run(params).outputs)
        return outputs.assign_attrs(self._attributes)

    def log_likelihood(self, params: Mapping[str, Any] | None = None) -> dict[str, float]:
        """Each target's contribution, as weighted in a fit."""
        pairs = zip(self._problem.terms, self._run(params).pointwise, strict=True)
        return {term.name: float(term.weighted(pointwise).sum()) for term, pointwise in pairs}

    def errors(self, params: Mapping[str, Any] | None = None) -> dict[str, float]:
        """The mean squared log error of each ``LogError`` target."""
        pairs = zip(self._problem.terms, self._run(params).modelled, strict=True)
        found = {
            t.name: t.target.error(t.observed, **t.arguments(modelled)) for t, modelled in pairs
        }
        return {name: error for name, error in found.items() if error is not None}

    def predict(
        self, params: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> dict[str, xr.DataArray]:
        """One draw of each target's observations from its likelihood: simulated data."""
        rng, drawn = np.random.default_rng(seed), {}
        for term, modelled in zip(self._problem.terms, self._run(params).modelled, strict=True):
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
        return to_pymc(self._problem)

    def fit(
        self,
        sampler: str | NUTS | DEMetropolisZ = "nuts",
        *,
        seed: int | None = None,
        chains: int = 4,
        draws: int | None = None,
        cores: int | None = None,
        max_draws: int = 10_000,
        max_minutes: float = 60,
        progress: bool = True,
    ) -> Fit:
        """Sample the posterior. A fit that has not converged is returned with a warning.

        Parameters
        ----------
        seed
            The same seed gives the same draws on any number of cores. By default one is chosen,
            and recorded.
        draws
            In each chain. By default, sampling goes on until R-hat is at most 1.01 and bulk and
            tail ESS are at least 400, or until ``max_draws`` a chain or ``max_minutes`` is spent.
        cores
            Processes to use. By default, one for each chain, as far as the machine allows.
        """
        seed = secrets.randbelow(2**31) if seed is None else seed
        plan = Plan(as_sampler(sampler), seed, chains, draws, max_draws, max_minutes)
        run = calibrate(self._problem, self._simulator, plan, cores, progress)
        versions = {"calib": calib.__version__, "python": platform.python_version()}
        identity = {"study": self.name, "variant": self.variant, "options": self.options}
        run.record = identity | {"synthetic": self.synthetic} | run.record
        for dataset in (*run.groups.values(), run.outputs):
            dataset.attrs |= self._attributes
        run.record["input_hashes"] |= self._input_hashes
        run.record["notes"] = self.notes + run.record["notes"]
        run.record["versions"] = versions | {package: version(package) for package in _PACKAGES}
        fit = Fit(run)
        if not fit.converged:
            warnings.warn(fit.verdict, CalibWarning, stacklevel=2)
        for message in run.record["warnings"]:
            warnings.warn(message, CalibWarning, stacklevel=2)
        return fit
