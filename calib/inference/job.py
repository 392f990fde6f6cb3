"""What every way of fitting shares: workers, progress, timings, compiling and the record."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from calib.engine import methods
from calib.engine.jumps import explained
from calib.engine.solver import Control
from calib.errors import ModelError
from calib.inference import accuracy
from calib.inference.approximate import ABC
from calib.inference.checkpoint import identity
from calib.inference.density import Density, Settings
from calib.inference.description import record_of
from calib.inference.executor import Executor, Shared
from calib.inference.journal import Journal
from calib.inference.plan import Plan
from calib.inference.problem import Problem
from calib.inference.progress import Progress
from calib.inference.results import Compiled, collect
from calib.inference.run import Run
from calib.inference.simulation import Simulator
from calib.inference.starts import Starts, find_starts

_PRIOR_DRAWS = 1000
_FIRST_SOFTNESS = 0.3


def require_fittable(problem: Problem, plan: Plan) -> None:
    problem.priors.require_complete()
    if not problem.priors.free:
        raise ModelError("There is nothing to fit: every parameter is fixed. Give one a prior.")
    if not problem.terms:
        raise ModelError("There is nothing to fit to. Give the study a target.")
    if problem.system.is_stochastic and not isinstance(plan.sampler, ABC):
        raise ModelError(
            f"The sampler {plan.sampler.name!r} needs a likelihood, and a stochastic simulator has "
            "none that can be computed. Use the sampler 'abc' or 'abc-smc'."
        )


class Job:
    """``simulator`` returns the problem's `Simulator`, which a study keeps between fits."""

    def __init__(
        self,
        problem: Problem,
        simulator: Callable[[], Simulator],
        sources: Mapping[str, str],
        plan: Plan,
        executor: Executor,
        progress: Progress,
    ) -> None:
        self.problem, self.simulator, self.plan = problem, simulator, plan
        self.executor, self.progress = executor, progress
        self.began = time.monotonic()
        self.timings: dict[str, float] = {}
        self.record = record_of(problem, sources)
        self.journal = Journal()
        if plan.checkpoint:
            self.identity = identity(self.record, problem, plan.sampler)
            plan.checkpoint.require_same(self.identity)
            if plan.checkpoint.is_outdated:
                note = "The checkpoint came from an earlier calib, so the fit was run again."
                self.record["notes"].append(note)
                progress.note(note)
        generators = np.random.default_rng(plan.seed).spawn(4)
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
            self.density = Shared(density)
            softness = np.full(density.n_bounds, _FIRST_SOFTNESS)
            self.settings = Settings(problem.control(accuracy.SEARCH_TOLERANCE), softness)
            fitted = problem.priors.distributions
            reasons = problem.without_gradient() if with_gradient else {}
            self.jumps = {name: reason for name, reason in reasons.items() if name in fitted}
            # One evaluation here fills the cache, so that workers need not compile.
            middle = density.unconstrain(np.median(self.prior_draws, axis=0, keepdims=True))[0]
            for gradient in {False, not density.no_gradient}:
                density(middle, self.settings, gradient)

    def open_journal(self, thinning: int = 1) -> None:
        """Once compiled, if the fit has a checkpoint."""
        checkpoint, density = self.plan.checkpoint, self.density.value
        if checkpoint:
            found = density.terms(
                density.unconstrain(self.prior_draws[:1])[0], self.settings.control
            )
            probe = np.array([found.log_prior, *(terms.sum() for terms in found.pointwise)])
            checkpoint.require_same(self.identity, probe)
            self.journal = checkpoint.journal(self.plan, self.identity, probe, thinning)

    def find_starts(self) -> Starts:
        """Also chooses the solver's tolerance, at those points."""
        problem, density, executor = self.problem, self.density, self.executor
        if self.plan.sampler.uses_gradient and density.value.no_gradient:
            raise ModelError(
                f"NUTS needs a gradient, but there is none ({density.value.no_gradient}). "
                "Use the sampler 'demetropolisz'."
            )
        if self.plan.sampler.uses_gradient and self.jumps:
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
                self.plan.chains,
                executor,
                self.for_starts,
            )
            if problem.chooses_tolerance:
                loosest = problem.control(accuracy.TOLERANCES[0])
                self.use(accuracy.tighten(density, starts.points, loosest, executor))
        return starts

    def use(self, control: Control) -> None:
        self.settings = self.settings._replace(control=control)

    def collect(self, columns: Mapping[str, np.ndarray], noiseless: Sequence[str] = ()) -> Run:
        with self.timed("outputs", "Computing outputs"):
            parts = (self.problem, self.density, Shared(self.simulator()), self.settings.control)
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
            "method": methods.NAMES[control.order] if self.problem.system.rates else None,
            "tolerance": control.tolerance or None,
            "steps_per_day": self.problem.solver.steps_per_day,
        }
        where = {"cores": self.executor.cores, "dask": self.plan.scheduler is not None}
        self.record.update(
            seed=self.plan.seed,
            sampler={"name": self.plan.sampler.name} | sampler | where,
            solver=settings | solver,
            recalled=self.journal.recalled,
            converged=not problems,
            problems=problems,
            timings={name: round(seconds, 2) for name, seconds in self.timings.items()},
        )
