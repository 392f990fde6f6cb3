"""What every way of fitting shares: workers, progress, timings, compiling and the record."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from calib.errors import ModelError
from calib.inference.abc.sampler import ABC
from calib.inference.checkpoint.checkpoint import identity
from calib.inference.checkpoint.journal import Journal
from calib.inference.config import Config
from calib.inference.optimise.starts import Starts, find_starts
from calib.ode.jumps import explained
from calib.ode.options import Control
from calib.ode.steppers import runge_kutta
from calib.parallel.executor import Broadcast, Executor
from calib.parallel.progress import Progress
from calib.posterior import solver_error
from calib.posterior.density import Density, DensityOptions
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem
from calib.results.metadata import record_of
from calib.results.postprocess import Compiled, collect
from calib.results.trace import Trace

_PRIOR_DRAWS = 1000
_FIRST_SOFTNESS = 0.3


def require_fittable(problem: Problem, config: Config) -> None:
    problem.priors.require_complete()
    if not problem.priors.free:
        raise ModelError("There is nothing to fit: every parameter is fixed. Give one a prior.")
    if not problem.terms:
        raise ModelError("There is nothing to fit to. Give the study a target.")
    if problem.system.is_stochastic and not isinstance(config.sampler, ABC):
        raise ModelError(
            f"The sampler {config.sampler.name!r} needs a likelihood, and a stochastic simulator has "
            "none that can be computed. Use the sampler 'abc' or 'abc-smc'."
        )


class Context:
    """``forward_model`` returns the problem's `ForwardModel`, which a study keeps between fits."""

    def __init__(
        self,
        problem: Problem,
        forward_model: Callable[[], ForwardModel],
        sources: Mapping[str, str],
        config: Config,
        executor: Executor,
        progress: Progress,
    ) -> None:
        self.problem, self.forward_model, self.config = problem, forward_model, config
        self.executor, self.progress = executor, progress
        self.began = time.monotonic()
        self.timings: dict[str, float] = {}
        self.record = record_of(problem, sources)
        self.journal = Journal()
        if config.checkpoint:
            self.identity = identity(self.record, problem, config.sampler)
            config.checkpoint.require_same(self.identity)
            if config.checkpoint.is_outdated:
                note = "The checkpoint came from an earlier calib, so the fit was run again."
                self.record["notes"].append(note)
                progress.note(note)
        generators = np.random.default_rng(config.seed).spawn(4)
        self.for_prior, self.for_starts, self.for_draws, self.for_results = generators

    @contextmanager
    def timed(self, name: str, label: str | None = None) -> Iterator[None]:
        if label:
            self.progress.stage(label)
        start = time.monotonic()
        yield
        self.timings[name] = self.timings.get(name, 0) + time.monotonic() - start

    def compile(self, with_gradient: bool, open_data: bool = False) -> None:
        problem = self.problem
        with self.timed("compile", "Compiling"):
            self.prior_draws = problem.priors.draw(_PRIOR_DRAWS, self.for_prior)
            density = Density(problem, with_gradient, open_data)
            self.density = Broadcast(density)
            softness = np.full(density.n_bounds, _FIRST_SOFTNESS)
            self.settings = DensityOptions(problem.control(solver_error.SEARCH_TOLERANCE), softness)
            fitted = problem.priors.distributions
            reasons = problem.without_gradient() if with_gradient else {}
            self.jumps = {name: reason for name, reason in reasons.items() if name in fitted}
            # One evaluation here fills the cache, so that workers need not compile.
            middle = density.unconstrain(np.median(self.prior_draws, axis=0, keepdims=True))[0]
            for gradient in {False, not density.no_gradient}:
                density(middle, self.settings, gradient)

    def open_journal(self, thinning: int = 1) -> None:
        """Once compiled, if the fit has a checkpoint."""
        checkpoint, density = self.config.checkpoint, self.density.value
        if checkpoint:
            found = density.terms(
                density.unconstrain(self.prior_draws[:1])[0], self.settings.control
            )
            probe = np.array([found.log_prior, *(terms.sum() for terms in found.pointwise)])
            checkpoint.require_same(self.identity, probe)
            self.journal = checkpoint.journal(self.config, self.identity, probe, thinning)

    def find_starts(self) -> Starts:
        """Also chooses the solver's tolerance, at those points."""
        problem, density, executor = self.problem, self.density, self.executor
        if self.config.sampler.uses_gradient and density.value.no_gradient:
            raise ModelError(
                f"NUTS needs a gradient, but there is none ({density.value.no_gradient}). "
                "Use the sampler 'demetropolisz'."
            )
        if self.config.sampler.uses_gradient and self.jumps:
            self.record["warnings"].append(
                f"{explained(self.jumps)} NUTS still aims at the exact posterior, since it tests "
                "each move by the density, but it may mix badly."
            )
        with self.timed("starts", "Finding starting points"):
            starts = find_starts(
                problem,
                density,
                self.prior_draws,
                self.settings,
                self.config.chains,
                executor,
                self.for_starts,
            )
            if problem.chooses_tolerance:
                loosest = problem.control(solver_error.TOLERANCES[0])
                self.use(solver_error.tighten(density, starts.points, loosest, executor))
        return starts

    def use(self, control: Control) -> None:
        self.settings = self.settings._replace(control=control)

    def collect(self, columns: Mapping[str, np.ndarray], noiseless: Sequence[str] = ()) -> Trace:
        with self.timed("outputs", "Computing outputs"):
            parts = (
                self.problem,
                self.density,
                Broadcast(self.forward_model()),
                self.settings.control,
            )
            return collect(
                Compiled(*parts),
                columns,
                self.prior_draws,
                self.record,
                self.executor,
                self.for_results,
                noiseless,
            )

    def conclude(
        self, sampler: dict[str, Any], solver: dict[str, Any], problems: list[str]
    ) -> None:
        control = self.settings.control
        self.timings["total"] = time.monotonic() - self.began
        settings = {
            "method": runge_kutta.NAMES[control.order] if self.problem.system.rates else None,
            "tolerance": control.tolerance or None,
            "steps_per_day": self.problem.solver.steps_per_day,
        }
        where = {"cores": self.executor.cores, "dask": self.config.scheduler is not None}
        self.record.update(
            seed=self.config.seed,
            sampler={"name": self.config.sampler.name} | sampler | where,
            solver=settings | solver,
            recalled=self.journal.recalled,
            converged=not problems,
            problems=problems,
            timings={name: round(seconds, 2) for name, seconds in self.timings.items()},
        )
