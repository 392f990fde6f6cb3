"""A fit from start to finish."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace

import numpy as np

from calib.engine.driver import Status
from calib.errors import ModelError
from calib.inference import accuracy, verdict
from calib.inference.approximate import ABC, Approximation
from calib.inference.diagnostics import LEAST_ESS, MOST_DIVERGING, MOST_FAILED, MOST_R_HAT
from calib.inference.executor import Executor
from calib.inference.job import Job, require_fittable
from calib.inference.plan import Plan, workers_of_use
from calib.inference.problem import Problem
from calib.inference.progress import Progress
from calib.inference.run import Run
from calib.inference.samplers import NUTS, TARGET_ACCEPT, Sampler
from calib.inference.sampling import Ensemble, Sample
from calib.inference.scrutiny import scrutinise
from calib.inference.simulation import Simulator

_TARGET_ACCEPTS = {None: 0.96, 0.96: 0.99}  # What each is raised to if draws diverge.
_MOST_VALUES = 2e8  # Draws times values per draw.


def calibrate(
    problem: Problem, simulator: Callable[[], Simulator], sources: Mapping[str, str], plan: Plan
) -> Run:
    require_fittable(problem, plan)
    sampler = plan.sampler
    per_draw = len(problem.priors.names) + 3 * sum(term.observed.size for term in problem.terms)
    if isinstance(sampler, ABC):
        if sampler._kept * per_draw > _MOST_VALUES:
            raise ModelError(
                f"There is room to keep {_MOST_VALUES // per_draw:,.0f} draws at most."
            )
    else:
        room = int(_MOST_VALUES / (plan.chains * per_draw))
        if (plan.draws or 100) > room:
            raise ModelError(
                f"{plan.chains} chains of this study have room for {room:,} draws. Ask for fewer."
            )
        plan = replace(plan, max_draws=min(plan.max_draws, room))
    workers = workers_of_use(sampler, plan.chains)
    with Executor(plan.cores, workers, plan.scheduler) as executor, Progress(plan.progress) as bar:
        job = Job(problem, simulator, sources, plan, executor, bar)
        run = _approximate(job, sampler) if isinstance(sampler, ABC) else Chains(job, sampler).run()
    if run.record["converged"]:
        run.record["warnings"] += scrutinise(run, problem, job.density.value)
    return run


def _approximate(job: Job, sampler: ABC) -> Run:
    problem = job.problem
    job.compile(with_gradient=False)
    job.open_journal()
    density, solved = job.density.value, bool(problem.system.rates)
    if solved and problem.chooses_tolerance:
        loosest = problem.control(accuracy.TOLERANCES[0])
        points = density.unconstrain(job.prior_draws[:8])
        job.use(accuracy.tighten(job.density, points, loosest, job.executor, relative=True))
    control = job.settings.control
    with job.timed("sampling"):
        accepted = Approximation(
            problem,
            density,
            sampler,
            control,
            job.executor,
            job.progress,
            job.for_draws,
            job.journal,
        ).run()
    kept = accepted.particles
    columns = {name: getattr(kept, name)[None] for name in ("point", "seed", "distance")}
    run = job.collect(columns, [term.name for term in problem.terms if term.is_error])
    points = accuracy.to_check(kept.point)
    error = (
        accuracy.error(job.density, points, control, job.executor, relative=True) if solved else 0
    )
    problems, warnings = verdict.judge_approximate(accepted, sampler, error)
    run.record["warnings"] += warnings
    run.record["approximate"] = True
    about = {
        "chains": 1,
        "draws": len(kept.seed),
        "effective_draws": accepted.effective,
        "threshold": accepted.threshold,
        "thresholds": accepted.thresholds,
        "distance": "custom" if sampler.distance else "default",
        "budget": {"draws": sampler.draws},
    }
    solver = {"relative_error": error, "solves": accepted.solves, "failed": accepted.failed}
    job.conclude(about, solver, problems)
    return run


class Chains:
    def __init__(self, job: Job, sampler: Sampler) -> None:
        self.job, self.sampler, self.problem, self.plan = job, sampler, job.problem, job.plan

    def run(self) -> Run:
        job, plan = self.job, self.plan
        if not plan.draws:
            job.progress.note(
                f"Sampling until R-hat <= {MOST_R_HAT} and ESS >= {LEAST_ESS}, for at most "
                f"{plan.max_draws:,} draws a chain or {plan.max_minutes:g} minutes."
            )
        job.compile(with_gradient=True)
        sample, problems, warnings = self.sample()
        run = job.collect(sample.columns)
        run.record["warnings"] += warnings
        solver = {
            "log_likelihood_error": self.error,
            "solves": self.solves,
            "failed_after_warm_up": sample.counts["failed"],
        }
        job.conclude(self._settings(sample), solver, problems)
        return run

    def sample(self) -> tuple[Sample, list[str], list[str]]:
        """From a compiled job to its draws, with any problems and warnings."""
        job, plan = self.job, self.plan
        thinning = 1 if plan.draws else self.sampler._thinning(job.density.value.size)
        if plan.checkpoint and plan.checkpoint.earlier:
            thinning = plan.checkpoint.earlier["thinning"]
        job.open_journal(thinning)
        starts = job.find_starts()
        deadline = np.inf if plan.draws else job.began + 60 * plan.max_minutes
        ensemble = Ensemble(
            job.density,
            starts.points,
            starts.coordinates,
            job.executor,
            job.progress,
            job.for_draws,
            deadline,
            job.journal,
        )
        sample = self._sample(ensemble, thinning)
        self.solves = ensemble.solves
        job.timings["first_draw"] = (ensemble.first_draw or job.began) - job.began
        problems, warnings = verdict.judge(
            self.problem, job.density.value, sample, starts, self.error
        )
        draws = sample.columns["lp"].shape[1]
        if problems and not plan.draws:
            if time.monotonic() > deadline:
                problems.append(
                    f"The budget of {plan.max_minutes:g} minutes is spent (max_minutes)."
                )
            elif draws >= plan.max_draws:
                problems.append(f"The budget of {draws:,} draws a chain is spent (max_draws).")
        return sample, problems, warnings

    def _sample(self, ensemble: Ensemble, thinning: int) -> Sample:
        """Sample, and start again with safer settings for as long as the draws call for them."""
        job, plan = self.job, self.plan
        while True:
            with job.timed("warm_up"):
                job.settings = ensemble.warm_up(self.sampler, job.settings)
            with job.timed("sampling"):
                ensemble.start_sampling(thinning)
                first = ensemble.sample_to(
                    min(ensemble.first_draws(), plan.draws or plan.max_draws)
                )
                if self._made_safer(first, ensemble):
                    continue
                if plan.draws:
                    more = plan.draws > first.columns["lp"].shape[1]
                    sample = ensemble.sample_to(plan.draws) if more else first
                else:
                    names = self.problem.priors.names
                    sample = ensemble.sample_until_converged(first, names, plan.max_draws)
                if sample is first or not self._made_safer(sample, ensemble):
                    return sample

    def _made_safer(self, sample: Sample, ensemble: Ensemble) -> bool:
        """Measure the solver's error. Change a setting that the user left open, if it is unsafe."""
        job, problem, counts = self.job, self.problem, sample.counts
        points, control = accuracy.to_check(sample.columns["point"]), job.settings.control
        self.error = accuracy.error(job.density, points, control, job.executor)
        if time.monotonic() > ensemble.deadline:
            return False
        reason = None
        if problem.chooses_tolerance and self.error > accuracy.AT_DRAWS:
            control = accuracy.tighten(job.density, points, control, job.executor)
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
        if reason is None or control == job.settings.control:
            return False
        job.use(control)
        return self._restart(reason)

    def _restart(self, reason: str) -> bool:
        note = f"Sampling started again because {reason}."
        self.job.record["notes"].append(note)
        self.job.progress.note(note)
        return True

    def _settings(self, sample: Sample) -> dict[str, object]:
        plan, settings = self.plan, asdict(self.sampler)
        if isinstance(self.sampler, NUTS):
            settings["target_accept"] = self.sampler.target_accept or TARGET_ACCEPT
        budget = {"draws": plan.max_draws, "minutes": plan.max_minutes}
        return settings | {
            "tune": self.sampler._warm_up(self.job.density.value.size),
            "chains": plan.chains,
            "draws": sample.columns["lp"].shape[1],
            "thinning": sample.thinning,
            "budget": None if plan.draws else budget,
            "iterations": sample.counts["iterations"],
            "divergences": sample.counts["diverging"],
        }
