"""A fit from start to finish."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

import numpy as np

from calib.engine import methods
from calib.engine.driver import Status
from calib.errors import ModelError
from calib.inference import accuracy, verdict
from calib.inference.density import Density, Settings
from calib.inference.diagnostics import LEAST_ESS, MOST_DIVERGING, MOST_FAILED, MOST_R_HAT
from calib.inference.executor import Executor, Shared
from calib.inference.problem import Problem
from calib.inference.progress import Progress
from calib.inference.results import collect
from calib.inference.run import Run
from calib.inference.samplers import NUTS, TARGET_ACCEPT, Sampler, require_count
from calib.inference.sampling import Ensemble, Sample
from calib.inference.simulation import Simulator
from calib.inference.starts import Starts, find_starts

_PRIOR_DRAWS = 1000
_FIRST_SOFTNESS = 0.3
_TARGET_ACCEPTS = {None: 0.96, 0.96: 0.99}  # What each is raised to if draws diverge.
_MOST_VALUES = 2e8  # Draws times values per draw.


@dataclass(frozen=True)
class Plan:
    sampler: Sampler
    seed: int
    chains: int
    draws: int | None
    max_draws: int
    max_minutes: float

    def __post_init__(self) -> None:
        require_count("seed", self.seed, 0)
        require_count("chains", self.chains, 1)
        require_count("draws", self.draws, 1)
        require_count("max_draws", self.max_draws, 10)
        if not self.max_minutes > 0:
            raise ModelError(f"max_minutes is {self.max_minutes}. Give a positive number.")


def calibrate(
    problem: Problem,
    simulator: Callable[[], Simulator],
    plan: Plan,
    cores: int | None,
    show_progress: bool,
) -> Run:
    """``simulator`` returns the problem's `Simulator`, which a study keeps between fits."""
    problem.priors.require_complete()
    if not problem.priors.free:
        raise ModelError("There is nothing to fit: every parameter is fixed. Give one a prior.")
    if not problem.terms:
        raise ModelError("There is nothing to fit to. Give the study a target.")
    per_draw = len(problem.priors.names) + 3 * sum(term.observed.size for term in problem.terms)
    room = int(_MOST_VALUES / (plan.chains * per_draw))
    if (plan.draws or 100) > room:
        raise ModelError(
            f"{plan.chains} chains of this study have room for {room:,} draws. Ask for fewer."
        )
    plan = replace(plan, max_draws=min(plan.max_draws, room))
    with Executor(cores, plan.chains) as executor, Progress(show_progress) as progress:
        return _Calibration(problem, plan, executor, progress).run(simulator)


class _Calibration:
    def __init__(
        self, problem: Problem, plan: Plan, executor: Executor, progress: Progress
    ) -> None:
        self.problem, self.plan, self.executor, self.progress = problem, plan, executor, progress
        self.sampler = plan.sampler
        self.began = time.monotonic()
        self.timings: dict[str, float] = {}
        self.notes: list[str] = []

    @contextmanager
    def _timed(self, name: str, label: str | None = None) -> Iterator[None]:
        if label:
            self.progress.stage(label)
        start = time.monotonic()
        yield
        self.timings[name] = self.timings.get(name, 0) + time.monotonic() - start

    def run(self, simulator: Callable[[], Simulator]) -> Run:
        problem, plan = self.problem, self.plan
        for_prior, for_starts, for_chains, for_results = np.random.default_rng(plan.seed).spawn(4)
        if not plan.draws:
            self.progress.note(
                f"Sampling until R-hat <= {MOST_R_HAT} and ESS >= {LEAST_ESS}, for at most "
                f"{plan.max_draws:,} draws a chain or {plan.max_minutes:g} minutes."
            )
        with self._timed("compile", "Compiling"):
            prior_draws = problem.priors.draw(_PRIOR_DRAWS, for_prior)
            self.density = density = Shared(Density(problem))
            if density.value.no_gradient and self.sampler.uses_gradient:
                raise ModelError(
                    f"NUTS needs a gradient, but there is none ({density.value.no_gradient}). "
                    "Use the sampler 'demetropolisz'."
                )
            softness = np.full(density.value.n_bounds, _FIRST_SOFTNESS)
            self.settings = Settings(problem.control(accuracy.SEARCH_TOLERANCE), softness)
            # One evaluation here fills the cache, so that workers need not compile.
            middle = density.value.unconstrain(np.median(prior_draws, axis=0, keepdims=True))[0]
            for gradient in {False, not density.value.no_gradient}:
                density.value(middle, self.settings, gradient)
        with self._timed("starts", "Finding starting points"):
            starts = find_starts(
                problem, density, prior_draws, self.settings, plan.chains, self.executor, for_starts
            )
            if problem.chooses_tolerance:
                control = accuracy.tighten(
                    density, starts.points, problem.control(accuracy.TOLERANCES[0]), self.executor
                )
                self.settings = self.settings._replace(control=control)
        deadline = np.inf if plan.draws else self.began + 60 * plan.max_minutes
        ensemble = Ensemble(
            density,
            starts.points,
            starts.coordinates,
            self.executor,
            self.progress,
            for_chains,
            deadline,
        )
        sample, error = self._sample(ensemble)
        with self._timed("outputs", "Computing outputs"):
            outputs = Shared(simulator())
            run = collect(
                problem,
                density,
                outputs,
                sample,
                prior_draws,
                self.settings.control,
                self.executor,
                for_results,
            )
        self.timings["first_draw"] = (ensemble.first_draw or self.began) - self.began
        self.timings["total"] = time.monotonic() - self.began
        return self._described(run, sample, starts, error, ensemble.solves)

    def _sample(self, ensemble: Ensemble) -> tuple[Sample, float]:
        """Sample, and start again with safer settings for as long as the draws call for them."""
        plan = self.plan
        thinning = 1 if plan.draws else self.sampler._thinning(ensemble.size)
        while True:
            with self._timed("warm_up"):
                self.settings = ensemble.warm_up(self.sampler, self.settings)
            with self._timed("sampling"):
                ensemble.start_sampling(thinning)
                sample = ensemble.sample_to(
                    min(ensemble.first_draws(), plan.draws or plan.max_draws)
                )
                if self._made_safer(sample, ensemble):
                    continue
                if plan.draws:
                    sample = ensemble.sample_to(plan.draws)
                else:
                    sample = ensemble.sample_until_converged(
                        sample, self.problem.priors.names, plan.max_draws
                    )
                if not self._made_safer(sample, ensemble):
                    return sample, self._solver_error(sample)

    def _solver_error(self, sample: Sample) -> float:
        points, control = accuracy.to_check(sample.columns["point"]), self.settings.control
        return accuracy.likelihood_error(self.density, points, control, self.executor)

    def _made_safer(self, sample: Sample, ensemble: Ensemble) -> bool:
        """Change a setting that the user left open, if the draws show it to be unsafe."""
        if time.monotonic() > ensemble.deadline:
            return False
        problem, counts, control = self.problem, sample.counts, self.settings.control
        reason = None
        if problem.chooses_tolerance and self._solver_error(sample) > accuracy.AT_DRAWS:
            control = accuracy.tighten(
                self.density, accuracy.to_check(sample.columns["point"]), control, self.executor
            )
            reason = (
                f"the solver was not accurate enough; its tolerance is now {control.tolerance:g}"
            )
        elif counts["failed"] > MOST_FAILED * counts["solves"]:
            out_of_steps = sample.failure is not None and sample.failure[0] == Status.TOO_MANY_STEPS
            if out_of_steps and not problem.solver.max_steps:
                control = control._replace(most_steps=10 * problem.control().most_steps)
                reason = (
                    f"many solves ran out of steps; they may now take {control.most_steps:,.0f}"
                )
        elif counts["diverging"] > MOST_DIVERGING * counts["iterations"]:
            assert isinstance(self.sampler, NUTS) and isinstance(self.plan.sampler, NUTS)
            raised = _TARGET_ACCEPTS.get(self.sampler.target_accept)
            if raised and self.plan.sampler.target_accept is None:
                self.sampler = replace(self.sampler, target_accept=raised)
                return self._restart(
                    f"{counts['diverging']} draws diverged; target_accept is now {raised}"
                )
        if reason is None or control == self.settings.control:
            return False
        self.settings = self.settings._replace(control=control)
        return self._restart(reason)

    def _restart(self, reason: str) -> bool:
        self.notes.append(f"Sampling started again because {reason}.")
        self.progress.note(self.notes[-1])
        return True

    def _described(
        self, run: Run, sample: Sample, starts: Starts, error: float, solves: int
    ) -> Run:
        plan, control = self.plan, self.settings.control
        problems, warnings = verdict.judge(self.problem, self.density.value, sample, starts, error)
        draws = sample.columns["lp"].shape[1]
        if problems and not plan.draws:
            if self.timings["total"] > 60 * plan.max_minutes:
                problems.append(
                    f"The budget of {plan.max_minutes:g} minutes is spent (max_minutes)."
                )
            elif draws >= plan.max_draws:
                problems.append(f"The budget of {draws:,} draws a chain is spent (max_draws).")
        sampler = {"name": self.sampler.name, **asdict(self.sampler)}
        if isinstance(self.sampler, NUTS):
            sampler["target_accept"] = self.sampler.target_accept or TARGET_ACCEPT
        sampler |= {
            "tune": self.sampler._warm_up(self.density.value.size),
            "chains": plan.chains,
            "draws": draws,
            "thinning": sample.thinning,
            "budget": None
            if plan.draws
            else {"draws": plan.max_draws, "minutes": plan.max_minutes},
            "iterations": sample.counts["iterations"],
            "divergences": sample.counts["diverging"],
            "cores": self.executor.cores,
        }
        solver = {
            "method": methods.NAMES[control.order],
            "tolerance": control.tolerance or None,
            "steps_per_day": self.problem.solver.steps_per_day,
            "log_likelihood_error": error,
            "solves": solves,
            "failed_after_warm_up": sample.counts["failed"],
        }
        run.record.update(
            seed=int(plan.seed),
            sampler=sampler,
            solver=solver,
            converged=not problems,
            problems=problems,
            warnings=run.record["warnings"] + warnings,
            notes=run.record["notes"] + self.notes,
            timings={name: round(seconds, 2) for name, seconds in self.timings.items()},
        )
        return run
