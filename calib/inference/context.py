"""What a sampler works with: the compiled density, workers, random generators and the journal."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from calib.inference.checkpoint.checkpoint import Checkpoint, identity
from calib.inference.checkpoint.journal import Journal
from calib.inference.config import Config
from calib.ode.options import Control
from calib.ode.steppers import METHODS
from calib.parallel.executor import Broadcast, Executor
from calib.parallel.progress import Progress
from calib.posterior import solver_error
from calib.posterior.density import Density, DensityOptions
from calib.posterior.problem import Problem
from calib.results.checks import Concern, note_concerns
from calib.results.postprocess import collect
from calib.results.record import record_of
from calib.results.trace import Trace

_PRIOR_DRAWS = 1000
_FIRST_SOFTNESS = 0.3


class Context:
    def __init__(
        self,
        problem: Problem,
        config: Config,
        executor: Executor,
        progress: Progress,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.problem, self.config, self.checkpoint = problem, config, checkpoint
        self.executor, self.progress = executor, progress
        self.began = time.monotonic()
        self.timings: dict[str, float] = {}
        self.record = record_of(problem)
        self.journal = Journal()
        self.is_cheap = problem.is_cheap  # A detached problem no longer knows.
        self.prepared: Any = None  # The sampler's own.
        if config.why_sampler:
            progress.note(config.why_sampler)
        if checkpoint:
            self.identity = identity(self.record, problem, config.sampler)
            checkpoint.require_same(self.identity)
            if checkpoint.is_outdated:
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

    def open_journal(self, thinning: int = 1) -> int:
        """Returns the thinning to use, which for a resumed fit is the earlier one."""
        checkpoint, density = self.checkpoint, self.density.value
        if checkpoint:
            thinning = checkpoint.earlier["thinning"] if checkpoint.earlier else thinning
            found = density.terms(
                density.unconstrain(self.prior_draws[:1])[0], self.settings.control
            )
            # Stored probes have no Jacobian for these.
            drawn = self.problem.priors.unflatten(self.prior_draws[0])
            shares = [drawn[name] for name in self.problem.priors.logit_normals]
            log_prior = found.log_prior - sum(np.log(x * (1 - x)).sum() for x in shares)
            probe = np.array([log_prior, *(terms.sum() for terms in found.pointwise)])
            checkpoint.require_same(self.identity, probe)
            self.journal = checkpoint.journal(self.config, self.identity, probe, thinning)
        return thinning

    def use(self, control: Control) -> None:
        self.settings = self.settings._replace(control=control)

    def choose_tolerance(self, points: np.ndarray, *, relative: bool = False) -> None:
        """The loosest that is accurate at these points, unless the user has chosen."""
        if self.problem.chooses_tolerance:
            loosest = self.problem.control(solver_error.TOLERANCES[0])
            self.use(solver_error.tighten(self.density, points, loosest, self.executor, relative))

    def solver_error(self, points: np.ndarray, *, relative: bool = False) -> float:
        return solver_error.error(
            self.density, points, self.settings.control, self.executor, relative
        )

    def detached(self) -> "Context":
        """Light enough to send to a worker, where it needs an executor and a progress bar."""
        light = copy(self)
        light.problem, light.config = self.problem.detached(), replace(self.config, scheduler=None)
        vars(light).update(executor=None, progress=None)
        return light

    def conclude(
        self,
        columns: Mapping[str, np.ndarray],
        problems: list[str],
        warnings: list[str],
        sampler: Mapping[str, Any],
        solver: Mapping[str, Any],
        *,
        noiseless: bool,
    ) -> Trace:
        """The trace of a sampler's `Samples`. If ``noiseless``, error terms add no noise."""
        problem, config, control = self.problem, self.config, self.settings.control
        errors = [term.name for term in problem.terms if noiseless and term.is_error]
        with self.timed("outputs", "Computing outputs"):
            parts = (self.prior_draws, self.record, self.executor, self.for_results, errors)
            trace = collect(problem, self.density, control, columns, *parts)
        self.timings["total"] = time.monotonic() - self.began
        is_solved = problem.system.rates and not problem.system.chance
        settings = {
            "method": METHODS[control.method].name if is_solved else None,
            "tolerance": None if problem.system.chance else control.tolerance or None,
            "steps_per_day": problem.solver.steps_per_day,
        }
        where: dict[str, Any] = {"cores": self.executor.cores, "dask": config.scheduler is not None}
        where |= {"why": config.why_sampler} if config.why_sampler else {}
        kind = "study" if noiseless else "sampler"  # An exact sampler's grave faults are problems.
        note_concerns(trace.record, (Concern(text, kind) for text in warnings))
        trace.record.update(
            seed=config.seed,
            sampler={"name": config.sampler.name, **sampler, **where},
            solver={**settings, **solver},
            recalled=self.journal.recalled,
            converged=not problems,
            problems=problems,
            timings={name: round(seconds, 2) for name, seconds in self.timings.items()},
        )
        return trace
