"""Particle MCMC from starting points to a verdict."""

import time
from copy import copy
from typing import Any

import numpy as np

from calib.errors import ModelError
from calib.inference.config import Config
from calib.inference.context import Context
from calib.inference.mcmc.chains import ChainDraws
from calib.inference.mcmc.sampler import Attempts, MCMCSampler, announce, within_room
from calib.inference.pmmh.chains import ParticleChains
from calib.inference.pmmh.effort import tuned
from calib.inference.pmmh.moves import Effort, FilteredPosterior
from calib.inference.pmmh.starts import FEWEST_PARTICLES, Compiled, particle_starts
from calib.inference.pmmh.terms import one_step_ahead
from calib.inference.protocol import Pilot, Samples
from calib.parallel.executor import Broadcast
from calib.posterior.density import Density
from calib.posterior.particle_filter import FEWEST_EFFECTIVE
from calib.posterior.problem import Problem

_MOST_VARIANCE = 4  # Beyond it, R-hat and ESS can miss that chains stick where it is greatest.


class PMMHSampler(MCMCSampler):
    wants_gradient = False

    def prepare(self, problem: Problem, config: Config, room: int) -> Config:
        if not problem.system.chance:
            raise ModelError(
                "The sampler 'pmmh' is for a stochastic model. Call model.stochastic(), or name "
                "no sampler."
            )
        return within_room(config, room * 3 // 8)  # Each draw also has its terms and its path.

    def compile(self, context: Context) -> None:
        problem, has_open_data = context.problem, bool(context.density.value.data)
        posterior = FilteredPosterior(problem)
        posterior.filter.require_room(context.config.sampler.particles or 1, True)
        of_the_ode = Density(problem.without_chance(), open_data=has_open_data)
        context.prepared = Compiled(Broadcast(posterior), Broadcast(of_the_ode))
        # One evaluation here fills the cache, so that workers need not compile.
        posterior.filtered(
            context.density.value.unconstrain(context.prior_draws[:1])[0], Effort(2), 0
        )

    def sample(self, context: Context) -> Samples:
        config, size = context.config, context.density.value.size
        if data := context.density.value.data:
            posterior, of_the_ode = (copy(own.value) for own in context.prepared)
            posterior.observed = of_the_ode.data = data
            context.prepared = Compiled(Broadcast(posterior), Broadcast(of_the_ode))
        announce(context)
        thinning = context.open_journal(1 if config.draws else config.sampler._thinning(size))
        with context.timed("starts"):
            starts = particle_starts(context)
        return _ParticleAttempts(context, config.sampler, starts).run(thinning)

    def pilot(self, context: Context, seconds_per_solve: float) -> Pilot:
        """From the variance at the starts, and 400 to 2,500 draws a chain."""
        starts, config, size = particle_starts(context), context.config, context.density.value.size
        effort = Effort(config.sampler.particles or FEWEST_PARTICLES)
        for _ in range(3):
            effort = tuned(context, starts.points, effort, context.for_draws)
        began = time.monotonic()
        context.prepared.posterior.value.filtered(starts.points[0], effort, 0)
        each = time.monotonic() - began
        kept = np.array([config.draws] * 2 if config.draws else [400 * size, 2500 * size])
        seconds = config.chains * (config.sampler._warm_up(size) + kept) * each
        return Pilot(seconds, starts.points, 0, {"particles": effort.particles})


class _ParticleAttempts(Attempts):
    chains: ParticleChains
    error = 0.0

    def _chains(self, deadline: float) -> ParticleChains:
        return ParticleChains(self.context, self.starts, deadline)

    def _starts_again(self, sample: ChainDraws, deadline: float) -> bool:
        return False

    def run(self, thinning: int | None = None) -> Samples:
        columns, problems, warnings, about, solver = super().run(thinning)
        context, effort, rng = self.context, self.chains.effort, self.context.for_draws
        own, terms, particles = (
            context.prepared.posterior.value.filter,
            context.problem.terms,
            effort.particles,
        )
        with context.timed("terms", "Scoring each observation"):
            scored = one_step_ahead(context, columns, effort, rng)
        variance, collapsed = scored.variance, scored.collapsed
        fewest, where = own.weakest(terms, scored.effective)
        remedy = "Allow more noise in the likelihood, or in the rates with gamma_noise()"
        if variance > _MOST_VARIANCE or collapsed > 0.5:
            problems.append(
                f"With {particles:,} particles, the log-likelihood's estimate has a variance of "
                f"{variance:.2g}, and {collapsed:.0%} of filters collapse, so the chains stick. It "
                f"is hardest where {where}. {remedy}, or give PMMH more particles."
            )
        elif fewest < FEWEST_EFFECTIVE:
            warnings.append(
                f"The filter usually has only {fewest:.1f} effective particles left where "
                f"{where}. The model can hardly explain that. Check the value. {remedy}."
            )
        about |= {
            "particles": particles,
            "acceptance": float(columns["accepted"].mean()),
            "variance": variance,
            "collapsed": collapsed,
            "guided": effort.guide is not None,
            "total_error": scored.error,
            "errors": dict(zip((term.name for term in terms), scored.errors, strict=True)),
        }
        later = rng.random((*columns["lp"].shape, 1))  # For each draw's steps after the data.
        columns = dict(columns) | {
            "lp": columns["lp"] + columns["log_likelihood"],
            "pointwise": scored.pointwise,
            "path": np.concatenate([columns["path"], later], axis=2),
        }
        del columns["log_likelihood"], solver["log_likelihood_error"]
        return Samples(
            columns, problems, warnings, about | {"description": self._described(about)}, solver
        )

    def _described(self, about: dict[str, Any]) -> str:
        guided = ", guided towards the later data by a function learnt in warm-up" * about["guided"]
        thinned = f", one kept in {about['thinning']}" * (about["thinning"] > 1)
        return (
            "The posterior was sampled by particle marginal Metropolis-Hastings (Andrieu, Doucet "
            f"and Holenstein 2010), with seed {self.config.seed}: {about['chains']} chains of "
            f"{about['tune']:,} warm-up iterations and {about['draws']:,} draws{thinned}. Each "
            f"likelihood was estimated by a filter of {about['particles']:,} particles{guided}, "
            "with systematic resampling, whose logarithm had a variance of "
            f"{about['variance']:.2g}. "
            f"{about['acceptance']:.0%} of proposals were accepted; they were adapted only in "
            "warm-up. Each draw has a trajectory given all the data. Its log-likelihood terms are "
            "those of each observation given the earlier ones."
        )
