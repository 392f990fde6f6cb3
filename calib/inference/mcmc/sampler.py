"""MCMC from starting points to a verdict, beginning again with safer settings where it must."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calib.errors import ModelError
from calib.inference.config import Config
from calib.inference.context import Context
from calib.inference.mcmc.chain import Chain, Phase, advance
from calib.inference.mcmc.chains import ChainDraws, Chains
from calib.inference.mcmc.step_methods import StepMethod
from calib.inference.mcmc.verdict import judge
from calib.inference.optimise.starts import Starts, find_starts
from calib.inference.protocol import Pilot, Samples
from calib.ode.driver import Status
from calib.ode.jumps import explained
from calib.posterior import solver_error
from calib.posterior.problem import Problem
from calib.results.convergence import LEAST_ESS, MOST_DIVERGING, MOST_FAILED, MOST_R_HAT

_SECONDS_FOR_PILOT = 1.5


class MCMCSampler:
    approximate, wants_gradient, detachable = False, True, True

    def workers(self, config: Config) -> int:
        return config.chains

    def prepare(self, problem: Problem, config: Config, room: int) -> Config:
        if problem.system.chance:
            raise ModelError(
                f"The sampler {config.sampler.name!r} needs an exact likelihood, and a stochastic "
                "model's is estimated by a particle filter. Use the sampler 'pmmh'."
            )
        if problem.system.has_simulator:
            raise ModelError(
                f"The sampler {config.sampler.name!r} needs a likelihood, and a stochastic "
                "simulator has none that can be computed. Use the sampler 'abc' or 'abc-smc'."
            )
        return within_room(config, room)

    def draws_made_and_asked(self, config: Config, earlier: Mapping[str, Any]) -> tuple[int, int]:
        return earlier["draws"], config.draws or config.max_draws

    def compile(self, context: Context) -> None:
        """The density is all that it needs."""

    def sample(self, context: Context) -> Samples:
        config, size = context.config, context.density.value.size
        announce(context)
        thinning = context.open_journal(1 if config.draws else config.sampler._thinning(size))
        return Attempts(context, config.sampler, _starts(context)).run(thinning)

    def pilot(self, context: Context, seconds_per_solve: float) -> Pilot:
        """Times a short run of one chain."""
        starts, config, size = _starts(context), context.config, context.density.value.size
        method: StepMethod = config.sampler
        solver = {"log_likelihood_error": context.solver_error(starts.points)}
        history = None if method.uses_gradient else context.for_draws.normal(size=(200, size))
        start = starts.coordinates.locate(starts.points[:1])[0]
        chain = Chain(start, context.for_draws.spawn(1)[0], None, history)
        phase = Phase(method._in_window(0), starts.coordinates, context.settings, tuning=True)
        chain, _ = advance(chain, context.density, phase, 1, 0)
        began = time.monotonic()
        _, segment = advance(chain, context.density, phase, 10_000, _SECONDS_FOR_PILOT)
        each = (time.monotonic() - began) / max(segment.counts["solves"], 1)
        seconds = config.chains * method._solves(size, config.draws) * each
        return Pilot(seconds, starts.points, len(starts.modes) - 1, solver)


def within_room(config: Config, room: int) -> Config:
    room //= config.chains
    if (config.draws or 100) > room:
        raise ModelError(
            f"{config.chains} chains of this study have room for {room:,} draws each in "
            "memory. Ask for fewer draws or chains."
        )
    return replace(config, max_draws=min(config.max_draws, room))


def _starts(context: Context) -> Starts:
    if context.config.sampler.uses_gradient:
        if reason := context.density.value.no_gradient:
            raise ModelError(
                f"NUTS needs a gradient, but there is none ({reason}). "
                "Use the sampler 'demetropolisz' or 'emulated-nuts'."
            )
        if context.jumps:
            context.record["warnings"].append(
                f"{explained(context.jumps)} NUTS still targets the exact posterior, because its "
                "acceptance step uses the true density, but it may mix badly."
            )
    return find_starts(context)


def announce(context: Context) -> None:
    config = context.config
    if not config.draws:
        context.progress.note(
            f"Sampling until R-hat <= {MOST_R_HAT} and ESS >= {LEAST_ESS}, for at most "
            f"{config.max_draws:,} draws a chain or {config.max_minutes:g} minutes."
        )


class Attempts:
    """One fit, which may take several attempts."""

    def __init__(self, context: Context, method: Any, starts: Starts) -> None:
        self.context, self.config, self.starts = context, context.config, starts
        self.method, self.safer = method, method._safer()

    def _chains(self, deadline: float) -> Chains:
        return Chains(self.context, self.starts.points, self.starts.coordinates, deadline)

    def _about(self, sample: ChainDraws) -> dict[str, Any]:
        """What else to record of the sampler."""
        return {"tune": self.method.tune or self.chains.warmed}

    def run(self, thinning: int | None = None) -> Samples:
        context, config, density = self.context, self.config, self.context.density.value
        deadline = np.inf if config.draws else context.began + 60 * config.max_minutes
        chains = self.chains = self._chains(deadline)
        sample = self._sample(chains, thinning or self.method._thinning(density.size))
        context.timings["first_draw"] = (chains.first_draw or context.began) - context.began
        problems, warnings = judge(context.problem, density, sample, self.starts, self.error)
        if trouble := chains.trouble(sample):
            problems.append(f"Time ran out, and {trouble}.")
        draws = sample.columns["lp"].shape[1]
        if problems and not config.draws:
            if time.monotonic() > deadline:
                problems.append(
                    f"The budget of {config.max_minutes:g} minutes is spent (max_minutes)."
                )
            elif draws >= config.max_draws:
                problems.append(f"The budget of {draws:,} draws a chain is spent (max_draws).")
        budget = {"draws": config.max_draws, "minutes": config.max_minutes}
        about = self.method._recorded() | {
            **self._about(sample),
            "chains": config.chains,
            "draws": draws,
            "thinning": sample.thinning,
            "budget": None if config.draws else budget,
            "iterations": sample.counts["iterations"],
            "divergences": sample.counts["diverging"],
        }
        solver = {
            "log_likelihood_error": self.error,
            "solves": chains.solves,
            "failed_after_warm_up": sample.counts["failed"],
        }
        return Samples(sample.columns, problems, warnings, about, solver)

    def _sample(self, chains: Chains, thinning: int) -> ChainDraws:
        context, config = self.context, self.config
        while True:
            with context.timed("warm_up"):
                context.settings = chains.warm_up(self.method, context.settings)
            with context.timed("sampling"):
                chains.start_sampling(thinning)
                first = chains.sample_to(
                    min(chains.first_draws(), config.draws or config.max_draws)
                )
                if self._starts_again(first, chains.deadline):
                    continue
                if config.draws:
                    more = config.draws > first.columns["lp"].shape[1]
                    sample = chains.sample_to(config.draws) if more else first
                else:
                    names = context.problem.priors.names
                    sample = chains.sample_until_converged(first, names, config.max_draws)
                if sample is first or not self._starts_again(sample, chains.deadline):
                    return sample

    def _starts_again(self, sample: ChainDraws, deadline: float) -> bool:
        points = solver_error.to_check(sample.columns["point"])
        self.error = self.context.solver_error(points)
        reason = None if time.monotonic() > deadline else self._made_safer(sample, points)
        if reason:
            note = f"Sampling started again because {reason}."
            self.context.record["notes"].append(note)
            self.context.progress.note(note)
        return bool(reason)

    def _made_safer(self, sample: ChainDraws, points: np.ndarray) -> str | None:
        """Changes a setting that the user left open, if it has proved unsafe, and says why."""
        context, problem, counts = self.context, self.context.problem, sample.counts
        control, reason = context.settings.control, None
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
        elif counts["diverging"] > MOST_DIVERGING * counts["iterations"] and self.safer:
            self.method = safer = self.safer.pop(0)
            return (
                f"{counts['diverging']} draws diverged; target_accept is now {safer.target_accept}"
            )
        if control == context.settings.control:
            return None
        context.use(control)
        return reason
