"""A fit from start to finish."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace

import numpy as np

from calib.errors import ModelError
from calib.inference.abc.sampler import ABC, Approximation
from calib.inference.config import Config, workers_of_use
from calib.inference.context import Context, require_fittable
from calib.inference.mcmc import verdict
from calib.inference.mcmc.chains import ChainDraws, Chains
from calib.inference.mcmc.step_methods import NUTS, TARGET_ACCEPT, StepMethod
from calib.ode.driver import Status
from calib.parallel.executor import Executor
from calib.parallel.progress import Progress
from calib.posterior import solver_error
from calib.posterior.forward_model import ForwardModel
from calib.posterior.problem import Problem
from calib.results.checks import check_posterior
from calib.results.convergence import LEAST_ESS, MOST_DIVERGING, MOST_FAILED, MOST_R_HAT
from calib.results.trace import Trace

_TARGET_ACCEPTS = {None: 0.96, 0.96: 0.99}  # What each is raised to if draws diverge.
_MOST_VALUES = 2e8  # Draws times values per draw.


def calibrate(
    problem: Problem,
    forward_model: Callable[[], ForwardModel],
    sources: Mapping[str, str],
    config: Config,
) -> Trace:
    require_fittable(problem, config)
    sampler = config.sampler
    per_draw = len(problem.priors.names) + 3 * sum(term.observed.size for term in problem.terms)
    if isinstance(sampler, ABC):
        if sampler._kept * per_draw > _MOST_VALUES:
            raise ModelError(
                f"There is room to keep {_MOST_VALUES // per_draw:,.0f} draws at most."
            )
    else:
        room = int(_MOST_VALUES / (config.chains * per_draw))
        if (config.draws or 100) > room:
            raise ModelError(
                f"{config.chains} chains of this study have room for {room:,} draws. Ask for fewer."
            )
        config = replace(config, max_draws=min(config.max_draws, room))
    workers = workers_of_use(sampler, config.chains)
    with (
        Executor(config.cores, workers, config.scheduler) as executor,
        Progress(config.progress) as bar,
    ):
        context = Context(problem, forward_model, sources, config, executor, bar)
        trace = (
            _approximate(context, sampler)
            if isinstance(sampler, ABC)
            else MCMC(context, sampler).run()
        )
    if trace.record["converged"]:
        trace.record["warnings"] += check_posterior(trace, problem, context.density.value)
    return trace


def _approximate(context: Context, sampler: ABC) -> Trace:
    problem = context.problem
    context.compile(with_gradient=False)
    context.open_journal()
    density, solved = context.density.value, bool(problem.system.rates)
    if solved and problem.chooses_tolerance:
        loosest = problem.control(solver_error.TOLERANCES[0])
        points = density.unconstrain(context.prior_draws[:8])
        context.use(
            solver_error.tighten(context.density, points, loosest, context.executor, relative=True)
        )
    control = context.settings.control
    with context.timed("sampling"):
        accepted = Approximation(
            problem,
            density,
            sampler,
            control,
            context.executor,
            context.progress,
            context.for_draws,
            context.journal,
        ).run()
    kept = accepted.particles
    columns = {name: getattr(kept, name)[None] for name in ("point", "seed", "distance")}
    trace = context.collect(columns, [term.name for term in problem.terms if term.is_error])
    points = solver_error.to_check(kept.point)
    error = (
        solver_error.error(context.density, points, control, context.executor, relative=True)
        if solved
        else 0
    )
    problems, warnings = verdict.judge_approximate(accepted, sampler, error)
    trace.record["warnings"] += warnings
    trace.record["approximate"] = True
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
    context.conclude(about, solver, problems)
    return trace


class MCMC:
    def __init__(self, context: Context, sampler: StepMethod) -> None:
        self.context, self.sampler, self.problem, self.config = (
            context,
            sampler,
            context.problem,
            context.config,
        )

    def run(self) -> Trace:
        context, config = self.context, self.config
        if not config.draws:
            context.progress.note(
                f"Sampling until R-hat <= {MOST_R_HAT} and ESS >= {LEAST_ESS}, for at most "
                f"{config.max_draws:,} draws a chain or {config.max_minutes:g} minutes."
            )
        context.compile(with_gradient=True)
        sample, problems, warnings = self.sample()
        trace = context.collect(sample.columns)
        trace.record["warnings"] += warnings
        solver = {
            "log_likelihood_error": self.error,
            "solves": self.solves,
            "failed_after_warm_up": sample.counts["failed"],
        }
        context.conclude(self._settings(sample), solver, problems)
        return trace

    def sample(self) -> tuple[ChainDraws, list[str], list[str]]:
        """From a compiled job to its draws, with any problems and warnings."""
        context, config = self.context, self.config
        thinning = 1 if config.draws else self.sampler._thinning(context.density.value.size)
        if config.checkpoint and config.checkpoint.earlier:
            thinning = config.checkpoint.earlier["thinning"]
        context.open_journal(thinning)
        starts = context.find_starts()
        deadline = np.inf if config.draws else context.began + 60 * config.max_minutes
        ensemble = Chains(
            context.density,
            starts.points,
            starts.coordinates,
            context.executor,
            context.progress,
            context.for_draws,
            deadline,
            context.journal,
        )
        sample = self._sample(ensemble, thinning)
        self.solves = ensemble.solves
        context.timings["first_draw"] = (ensemble.first_draw or context.began) - context.began
        problems, warnings = verdict.judge(
            self.problem, context.density.value, sample, starts, self.error
        )
        draws = sample.columns["lp"].shape[1]
        if problems and not config.draws:
            if time.monotonic() > deadline:
                problems.append(
                    f"The budget of {config.max_minutes:g} minutes is spent (max_minutes)."
                )
            elif draws >= config.max_draws:
                problems.append(f"The budget of {draws:,} draws a chain is spent (max_draws).")
        return sample, problems, warnings

    def _sample(self, ensemble: Chains, thinning: int) -> ChainDraws:
        """Sample, and start again with safer settings for as long as the draws call for them."""
        context, config = self.context, self.config
        while True:
            with context.timed("warm_up"):
                context.settings = ensemble.warm_up(self.sampler, context.settings)
            with context.timed("sampling"):
                ensemble.start_sampling(thinning)
                first = ensemble.sample_to(
                    min(ensemble.first_draws(), config.draws or config.max_draws)
                )
                if self._made_safer(first, ensemble):
                    continue
                if config.draws:
                    more = config.draws > first.columns["lp"].shape[1]
                    sample = ensemble.sample_to(config.draws) if more else first
                else:
                    names = self.problem.priors.names
                    sample = ensemble.sample_until_converged(first, names, config.max_draws)
                if sample is first or not self._made_safer(sample, ensemble):
                    return sample

    def _made_safer(self, sample: ChainDraws, ensemble: Chains) -> bool:
        """Measure the solver's error. Change a setting that the user left open, if it is unsafe."""
        context, problem, counts = self.context, self.problem, sample.counts
        points, control = solver_error.to_check(sample.columns["point"]), context.settings.control
        self.error = solver_error.error(context.density, points, control, context.executor)
        if time.monotonic() > ensemble.deadline:
            return False
        reason = None
        if problem.chooses_tolerance and self.error > solver_error.AT_DRAWS:
            control = solver_error.tighten(context.density, points, control, context.executor)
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
            assert isinstance(self.sampler, NUTS) and isinstance(self.config.sampler, NUTS)
            raised = _TARGET_ACCEPTS.get(self.sampler.target_accept)
            if raised and self.config.sampler.target_accept is None:
                self.sampler = replace(self.sampler, target_accept=raised)
                return self._restart(
                    f"{counts['diverging']} draws diverged; target_accept is now {raised}"
                )
        if reason is None or control == context.settings.control:
            return False
        context.use(control)
        return self._restart(reason)

    def _restart(self, reason: str) -> bool:
        note = f"Sampling started again because {reason}."
        self.context.record["notes"].append(note)
        self.context.progress.note(note)
        return True

    def _settings(self, sample: ChainDraws) -> dict[str, object]:
        config, settings = self.config, asdict(self.sampler)
        if isinstance(self.sampler, NUTS):
            settings["target_accept"] = self.sampler.target_accept or TARGET_ACCEPT
        budget = {"draws": config.max_draws, "minutes": config.max_minutes}
        return settings | {
            "tune": self.sampler._warm_up(self.context.density.value.size),
            "chains": config.chains,
            "draws": sample.columns["lp"].shape[1],
            "thinning": sample.thinning,
            "budget": None if config.draws else budget,
            "iterations": sample.counts["iterations"],
            "divergences": sample.counts["diverging"],
        }
